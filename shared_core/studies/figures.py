"""How to show a study."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from scipy.stats import binom

from shared_core.base.plots import Figure, Grid, LinePanel, Presentation, Series
from shared_core.catalogue import METHODS
from shared_core.framework.citations import in_short
from shared_core.studies.findings import percent
from shared_core.studies.sample_sizes import line_of
from shared_core.studies.schema import PowerFindings, StudyDetails, StudyRate, StudyResult

T = TypeVar("T")

AXES = {"effect": "effect", "subjects": "subjects", "visits": "visits in a curve"}
MAX_LINES = 6


def present_study(result: StudyResult) -> Presentation:
    details = result.details
    curves, calibration = _power_curves(details), _calibration(details)
    has_effect = any(row.effect for row in details.rates)
    figures = [curves, calibration] if has_effect else [calibration, curves]
    return Presentation(
        figures=[figure for figure in figures if figure is not None],
        tables=study_tables(details),
        methods=_methods(result),
    )


def study_tables(details: StudyDetails) -> list[Grid]:
    """Return the subjects that a power study calls for, if it is one, and the rejection rates."""
    named = ["calibration"] if details.rates[0].calibration else []
    rates = Grid(
        title=f"Rejection rates at alpha = {details.alpha:g}",
        header=[
            "subjects",
            "visits",
            _effect_name(details),
            *named,
            "rate",
            "95% interval",
            "data sets",
            "refused",
        ],
        rows=[
            [
                f"{row.subjects:,}",
                _number(row.visits),
                _effect(row.effect, details),
                *filter(None, [row.calibration]),
                "none" if row.rate is None else f"{row.rate:.1%}",
                f"{row.lower:.1%} to {row.upper:.1%}",
                f"{row.replicates:,}",
                f"{row.refused:,}",
            ]
            for row in details.rates
        ],
    )
    if details.power is None or not details.power.subjects_needed:
        return [rates]
    return [_needed(details, details.power), rates]


def _needed(details: StudyDetails, found: PowerFindings) -> Grid:
    crossings = {line_of(each): each for each in found.sample_sizes}
    by_arm = ["an arm"] * any(each.per_arm for each in found.sample_sizes)
    rows: list[list[str | float | None]] = []
    for line in found.subjects_needed:
        most = max(row.subjects for row in details.rates if line_of(row) == line_of(line))
        subjects = f"at most {line.subjects:,}" if line.subjects else f"over {most:,}"
        each = interval = ""
        if size := crossings.get(line_of(line)):
            subjects, interval = f"{size.subjects:,}", f"{size.lower:,} to {size.upper:,}"
            each = f"{size.per_arm or 0:,}"
        setting = [_number(line.visits), _effect(line.effect, details), line.calibration]
        rows.append([*filter(None, setting), *[each] * len(by_arm), subjects, interval])
    named = ["calibration"] if details.rates[0].calibration else []
    return Grid(
        title=f"Subjects needed for a power of {percent(found.wanted_power)}",
        header=["visits", _effect_name(details), *named, *by_arm, "in all", "95% interval"],
        rows=rows,
        lead=True,
    )


def _effect_name(details: StudyDetails) -> str:
    return "difference" if details.power and details.power.assumed else "effect"


def _effect(multiple: float, details: StudyDetails) -> str:
    """Return an effect in the response's units, if it was stated in them."""
    assumed = details.power.assumed if details.power else None
    return _number(assumed.at(multiple) if assumed else multiple)


def _power_curves(details: StudyDetails) -> Figure | None:
    """Plot along the longest axis of the grid, with a line for each setting of the others."""
    rows = details.rates
    varying = _varying(rows)
    order = ["subjects", "visits", "effect"] if details.power else list(AXES)
    along = max(order, key=lambda name: len({getattr(row, name) for row in rows}))
    label = AXES[along]
    if details.power and "subjects" in varying:
        along, label = "subjects", "subjects in all"
    elif along == "effect" and _effect_name(details) != "effect":
        label = "multiple of the stated difference"
    others = [name for name in varying if name != along]
    lines = [
        Series(
            label=_label(line[0], others, details) or "rejection rate",
            x=[getattr(row, along) for row in line],
            y=[row.rate for row in line],
            lower=[row.lower for row in line],
            upper=[row.upper for row in line],
        )
        for line in _grouped(rows, lambda row: tuple(getattr(row, name) for name in others))
    ]
    if along not in varying and not any(row.effect for row in rows):
        return None
    level = f"alpha = {details.alpha:g}"
    marked = f"the wanted power, {details.power.wanted_power:g}" if details.power else level
    return Figure(
        title="Power" if any(row.effect for row in rows) else "False alarms",
        caption=f"The share of simulated data sets on which the test rejected at {level}, with "
        f"95% binomial intervals. The horizontal line marks {marked}.",
        panels=[
            LinePanel(
                x_label=label,
                y_label="rejection rate",
                series=lines[start : start + MAX_LINES],
                style="line" if along in varying else "points",
                reference=details.power.wanted_power if details.power else details.alpha,
            )
            for start in range(0, len(lines), MAX_LINES)
        ],
    )


def _calibration(details: StudyDetails) -> Figure | None:
    counted = [
        (row, shares)
        for row, shares in zip(details.rates, details.rates_by_level, strict=True)
        if row.rate is not None
    ]
    nulls = [(row, shares) for row, shares in counted if row.effect == 0]
    if not (shown := nulls or counted):
        return None
    names, levels = _varying([row for row, _ in shown]), [0.0, *details.levels]
    lines = [
        Series(label=_label(row, names, details) or "this test", x=levels, y=[0.0, *shares])
        for row, shares in shown
    ]
    count = min(row.replicates for row, _ in shown)
    lower, upper = np.asarray(binom.ppf([[0.025], [0.975]], count, details.levels)) / count
    ideal = Series(
        label="uniform p-values",
        x=levels,
        y=list(levels),
        lower=[0.0, *lower.tolist()],
        upper=[0.0, *upper.tolist()],
    )
    reading = (
        "The null hypothesis is true here, so a calibrated test follows the diagonal, at each "
        "level within its band 19 times in 20. Above it the test raises too many false alarms; "
        "below it, the test is cautious."
        if nulls
        else "An effect is present in every setting, so each curve is the power at that level. "
        "Add an effect of 0 to check the calibration against the diagonal."
    )
    return Figure(
        title="Calibration of the p-values" if nulls else "The p-values",
        caption=f"The share of p-values at or below each level. {reading}",
        panels=[
            LinePanel(
                x_label="level",
                y_label="share of p-values at or below it",
                series=[*lines[start : start + MAX_LINES], ideal],
            )
            for start in range(0, len(lines), MAX_LINES)
        ],
    )


def _methods(result: StudyResult) -> str:
    details, first = result.details, result.details.rates[0]
    sample = f"{result.sample.subjects:,} subjects, {result.sample.observations:,} observations"
    scale = (
        ""
        if details.power and details.power.assumed
        else ". An effect of 1 is the pilot's estimated departure from the null hypothesis, and 0 "
        "is none"
    )
    origin = {
        "scenario": f'were simulated from the scenario "{details.source}"',
        "power": f"were simulated from a model of the pilot data ({sample}), after section 7.3 of "
        f"Chen, Xiao and Staicu (2019){scale}",
        "placebo": f"were made from the observed data ({sample}) by the placebo "
        f'"{details.source}", under which the null hypothesis is true',
    }[details.kind]
    resamples = f", with {details.n_resamples:,} resamples" if details.n_resamples else ""
    made = details.description
    if details.power:
        size = details.power.covariance_basis
        made += f" The covariance was fitted by likelihood on {size} B-splines."
    crossed = (
        " The number of subjects is where a probit line in its square root, fitted to the nearest "
        "sizes, reaches the wanted power."
        if details.power and details.power.sample_sizes
        else ""
    )
    papers = "".join(f" ({in_short(paper)})" for paper in METHODS[result.test].citations[:1])
    return (
        f"For each setting, {first.replicates + first.refused:,} data sets {origin}. {made} Each "
        f"data set was tested by {result.test}{papers}{resamples}, and a p-value of at most "
        f"{details.alpha:g} counted as a rejection. Intervals are exact 95% binomial intervals "
        f"(Clopper and Pearson 1934).{crossed}"
    )


def _varying(rows: Sequence[StudyRate]) -> list[str]:
    return [name for name in (*AXES, "calibration") if len({getattr(r, name) for r in rows}) > 1]


def _label(row: StudyRate, names: Iterable[str], details: StudyDetails) -> str:
    words = {
        "effect": f"{_effect_name(details)} {_effect(row.effect, details)}",
        "subjects": f"{row.subjects:,} subjects",
        "visits": f"{_number(row.visits)} visits",
        "calibration": row.calibration or "",
    }
    return ", ".join(words[name] for name in names)


def _number(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1000 else f"{value:,.0f}"


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> Iterable[list[T]]:
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups.values()
