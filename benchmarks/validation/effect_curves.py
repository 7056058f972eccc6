"""`effect-curves` on real curves: against its plain twin, planted effects, and spm1d."""

import numpy as np
import pandas as pd

import curvecheck
from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.rates import outcomes
from benchmarks.validation.planted import FILES, SHAPES, Planted, curves_in
from shared_core.analysis import run_test

REPLICATES, RESAMPLES = 1000, 199
# The curve, the time, the response, the terms, and the cluster.
TWINS = {
    "knee.csv": ("subject", "pct", "knee", ["sex", "pain"], None),
    "gait.csv": ("subject", "cycle", "knee", ["hip"], None),
    "dti.csv": ("subject", "position", "fa", ["group", "sex"], None),
    "weather.csv": ("station", "day", "temp", ["region"], None),
    "ground_force.csv": ("subj", "pct", "y", ["speed"], None),
    "dti_visits.csv": ("subject", "position", "fa", ["visit"], None),
    "lick.csv": ("curve", "time", "signal", ["lick_rate", "trial", "session"], "mouse"),
}


def long_table(file):
    frame = real_data.read(file)
    if file == "lick.csv":
        frame = pd.wide_to_long(frame, "signal", "curve", "time", sep="_").reset_index()
    return frame.dropna()


def twin_row(file):
    """Return the largest gap from least squares at each time, in residual deviations."""
    subject, time, response, terms, cluster = TWINS[file]
    frame = long_table(file)
    names = {"subject": subject, "time": time, "response": response, "cluster": cluster}
    design = pd.get_dummies(frame[terms], drop_first=True).assign(one=1).to_numpy(float)
    at = [(frame[time] == each).to_numpy() for each in np.unique(frame[time])]
    fits = [np.linalg.lstsq(design[rows], frame[response][rows]) for rows in at]
    twin = np.transpose([fit[0][:-1] for fit in fits])
    deviation = np.sqrt(sum(fit[1][0] for fit in fits) / len(frame))
    found = run_test("effect-curves", frame, covariates=terms, seed=1, **names).details.curves
    first = {each.term: each.reference for each in reversed(found)}
    ours = {
        each.term + (f"_{each.group}" if each.group else ""): each.curve.y
        for each in found
        if each.reference == first[each.term]
    }
    labels = pd.get_dummies(frame[terms], drop_first=True).columns
    gap = np.abs([ours[label] for label in labels] - twin).max() / deviation
    return [f"`{file}`", ", ".join(terms), f"{gap:.0e}"]


def coverage(planted):
    def covers(result):
        band, effect = result.details.curves[0].curve, result.effects[0]
        lower, upper = np.array([band.lower, band.upper], float)
        known = ~np.isnan(lower)
        times, truth = np.array(band.x)[known], planted.truth(np.array(band.x))[known]
        average = truth.mean()
        if result.sample.design == "irregular":
            seen = curves_in(planted.file)[1]
            average = planted.truth(seen[(seen >= times[0]) & (seen <= times[-1])]).mean()
        is_inside = np.all((lower[known] <= truth) & (truth <= upper[known]))
        return [float(is_inside), float(effect.lower <= average <= effect.upper)]

    found = outcomes(
        planted.source, "effect-curves", replicates=REPLICATES, read=covers, n_resamples=RESAMPLES
    )
    return [f"{100 * share:.1f}" for share in np.nanmean(found, axis=0)]


def planted_rows():
    """On shared times the errors do not depend on the effect, so one shape stands for all."""
    for file in FILES:
        is_sparse = file == "bone.csv"
        cases = [(shape, "all", {}) for shape in (SHAPES if is_sparse else ["bump"])]
        cases.append(("wave" if is_sparse else "bump", "dropout", {"dropout": True}))
        cases += [("bump", "8 subjects", {"subjects": 8})] * (not is_sparse)
        for shape, label, settings in cases:
            yield [f"`{file}`", shape, label, *coverage(Planted(file, shape, **settings))]


def width_row(file, splits=20):
    """Return the band's mean half-width over that of spm1d's threshold, in 20 against 20."""
    import spm1d

    planted, ratios = Planted(file, "shift", subjects=40), []
    for seed in range(splits):
        curves = planted.draw(np.random.default_rng(seed))
        values = curves.as_matrix(curves.response)
        is_whole = ~np.isnan(values).any(axis=1)
        values, half = values[is_whole], curves.group_of_curve[is_whole]
        field = spm1d.stats.ttest2(values[half == 1], values[half == 0], equal_var=True)
        gap = values[half == 1].mean(axis=0) - values[half == 0].mean(axis=0)
        theirs = field.inference(0.05, two_tailed=True).zstar * gap / field.z
        band = curvecheck.effect_curves(values, group=half, seed=seed).details.curves[0].curve
        ratios.append(np.mean(np.subtract(band.upper, band.y)) / theirs.mean())
    return [f"`{file}`", f"{np.mean(ratios):.2f}"]


def section() -> str:
    header = ["Data", "Effect", "Curves", "Band covers, %", "Average covers, %"]
    widths = map(width_row, ["knee.csv", "gait.csv", "dti.csv", "weather.csv"])
    return f"""## Effect curves on real data

The largest gap between any curve and least squares at each time, in residual deviations:

{table(["Data", "Terms", "Largest gap"], map(twin_row, TWINS))}

The curves are split at random, and one half gets an effect of one residual deviation: a shift, a
wave, or a bump an eighth of the range wide. On shared times the errors do not depend on the effect,
so the bump stands for all three. Under dropout, a quarter of the curves stop halfway, and in the
planted half the high ones most. Each row has {REPLICATES:,} splits, with {RESAMPLES} draws each.
The nominal level is 95%.

{table(header, planted_rows())}

The simultaneous band's width over that of spm1d's threshold, for two groups of about 20:

{table(["Data", "Ratio"], widths)}
"""
