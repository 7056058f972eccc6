"""Size of `mean-plrt` on real curves whose null hypothesis has been made true."""

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.rates import percent, placebo
from benchmarks.validation.mean_cells import RESAMPLES, plrt_p_values
from shared_core.analysis import run_test

DTI = {"subject": "subject", "time": "position", "response": "fa"}
COLUMNS = {
    "dti.csv": DTI,
    "cd4.csv": {"subject": "subject", "time": "month", "response": "log_count"},
    "child_growth.csv": {"subject": "subject", "time": "day", "response": "height"},
    "progesterone.csv": {
        "subject": "cycle",
        "time": "day",
        "response": "log_progesterone",
        "cluster": "woman",
    },
}
CONTRASTS = {"dti.csv": "group", "progesterone.csv": "group", "child_growth.csv": "sex"}


def placebo_table():
    cases = [
        (file, name, columns, {})
        for file, columns in COLUMNS.items()
        for name in ("random-groups", "random-unequal-groups")
    ]
    cases += [
        ("dti_visits.csv", "swapped-labels", DTI | {"group": "visit"}, {}),
        ("dti_ms.csv", "centred-curves", DTI, {"null": "constant"}),
    ]
    rows = []
    for file, name, columns, options in cases:
        source = placebo(name, file, **columns)
        robust = plrt_p_values(source, **options)
        published = plrt_p_values(source, replicates=200, calibration="published", **options)
        rows.append([f"`{file}`", f"`{name}`", percent(robust), percent(published)])
    return table(["Data", "Placebo", "`robust`", "`published`"], rows)


def contrast_table():
    rows = []
    for file, group in CONTRASTS.items():
        frame, columns = real_data.read(file), COLUMNS[file] | {"group": group}
        test = run_test("mean-plrt", frame, seed=1, **columns)
        bands = run_test("mean-bands", frame, seed=1, **columns)
        where = ", ".join(f"{start:g} to {end:g}" for start, end in bands.details.intervals)
        contrast = f"{columns['response']} by {group}"
        rows.append(
            [
                f"`{file}`",
                contrast,
                f"{test.p_value:.4f}",
                f"{test.details.p_ratio:.4f}",
                f"{columns['time']} {where}",
            ]
        )
    return table(
        ["Data", "Contrast", "`mean-plrt` p", "The ratio alone", "`mean-bands` excludes zero at"],
        rows,
    )


def section() -> str:
    return f"""## Mean curves: real data

Each cell is the percentage of placebos that `mean-plrt` rejects at 5%, with {RESAMPLES}
resamples each: 1,000 placebos for `robust`, and the first 200 of them for `published`. The groups
are equal, or one to three. The progesterone cycles are assigned and resampled by woman.
The last row tests one sample for a constant mean.

{placebo_table()}

`published` takes a smooth, truncated covariance for the truth. Real curves also vary in the
directions that it leaves out, and the test reads that variation as signal.

The real contrasts, with the default options:

{contrast_table()}
"""
