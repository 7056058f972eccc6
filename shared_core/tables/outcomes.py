"""Read a binary or count response and its time at risk, and notice one that was not declared."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Columns, Family, Needs
from shared_core.data.curves import Covariate, Curves
from shared_core.data.families import apparent_family
from shared_core.data.text import MISSING, folded
from shared_core.tables.bounds import split_bounds
from shared_core.tables.cells import Column, as_labels, parse_cells
from shared_core.tables.values import read_values

EXPOSURE = "columns.exposure"
# With fewer events than this, or fewer rows without one, a group's estimate is rough.
FEW_EVENTS = 10
_NO_EVENT = re.compile(
    r"(?i)(?:no|not|non|never|without|kein|keine|sans|sin)\b.*|.*\bfree|none|nein|n|false|"
    r"neg(?:ative)?|absent|normal|healthy|well|alive|censored|control"
)


def check_family(columns: Columns, needs: Needs) -> None:
    """Refuse settings that contradict the family, or a test that has no meaning for it."""
    if columns.exposure and columns.family != "poisson":
        message = 'A time at risk belongs to a count. Set columns.family to "poisson".'
        raise DataError("conflicting_options", message, EXPOSURE)
    if columns.family in (None, "gaussian"):
        return
    if columns.transform:
        raise DataError(
            "conflicting_options",
            f'The family "{columns.family}" has a scale of its own. Leave out columns.transform.',
            "columns.transform",
        )
    for field in ("detection_limit", "upper_limit", "censored", "angle_period"):
        if getattr(columns, field) is not None:
            message = f'The family "{columns.family}" takes no columns.{field}. Leave one out.'
            raise DataError("conflicting_options", message, f"columns.{field}")
    if not needs.families:
        raise DataError(
            "family_unsupported",
            f'This test is for Gaussian responses, not for the family "{columns.family}". Use '
            "mean-plrt or mixed-model to compare groups, covariate-score for covariates, and "
            "mixed-model-cusum or sizer for the trend. Those need no model of the covariance.",
            "columns.family",
        )


def read_response(
    sources: Sequence[Column], family: Family | None
) -> tuple[Vector, Vector | None, str | None]:
    """Return the columns' values one after another, the sides of any bounds, and the event."""
    if family == "binomial":
        values, event = _binary(sources)
        return values, None, event
    plain, sides = zip(*map(split_bounds, sources), strict=True)
    values, side = read_values(plain), None
    if any(each is not None for each in sides):
        size = len(sources[0].cells)
        side = np.concatenate([np.zeros(size) if each is None else each for each in sides])
    if family == "poisson":
        _refuse_cells(
            sources,
            (values < 0) | (values % 1 > 0),
            'must hold counts for the family "poisson", whole numbers from 0 up',
            "For a rate, give the count, and its time at risk as columns.exposure. For other "
            "values, leave out columns.family.",
        )
    return values, side, None


def checked_exposure(name: str, exposure: Covariate, response: Vector) -> Vector:
    """Return the times at risk. No time and no event say nothing, and count as missing."""
    if exposure.levels is not None:
        raise DataError(
            "not_numeric",
            f"Column {quoted(name)} must hold times at risk, but it holds the labels "
            f"{listed(exposure.levels, 4)}. Replace them with numbers.",
            EXPOSURE,
        )
    values = np.where((exposure.values == 0) & ~(response > 0), np.nan, exposure.values)
    if (wrong := (values <= 0) & ~np.isnan(response)).any():
        place = int(wrong.argmax())
        raise DataError(
            "invalid_exposure",
            f"Column {quoted(name)} must be above zero, but a count of {response[place]:g} has the "
            f"time at risk {values[place]:g} ({wrong.sum():,} such rows). Give the time itself, "
            "not its logarithm, or leave those cells empty.",
            EXPOSURE,
        )
    return values


def outcome_notices(curves: Curves) -> Iterator[Notice]:
    names = curves.variables
    if family := apparent_family(curves):
        kind = "has only two values" if family == "binomial" else "looks like small counts"
        yield Notice(
            code="discrete_response",
            message=f"Column {quoted(names.response)} {kind}, and was analysed as Gaussian. Its "
            "spread then changes with its mean, and a steady trend looks bent. If it "
            f"{'marks' if family == 'binomial' else 'counts'} events, set columns.family to "
            f'"{family}".',
        )
    if names.family != "gaussian":
        yield from _few_events(curves)


def _few_events(curves: Curves) -> Iterator[Notice]:
    """Warn of the first level of the group, or else of a factor, that has too few to go by."""
    names = curves.variables
    holders = [f"Group {quoted(label)}" for label in curves.group_labels] or ["The data"]
    splits = [(curves.group, holders, True)]
    for name, column in curves.covariates.items():
        if column.levels:
            holders = [f"Level {quoted(level)} of {quoted(name)}" for level in column.levels]
            splits.append((np.nan_to_num(column.values, nan=-1).astype(np.intp), holders, False))
    kinds = {"events": curves.response}
    if names.family == "binomial":
        kinds["rows without an event"] = 1 - curves.response
    for kind, marks in kinds.items():
        if found := next(filter(None, (_scarce(curves, kind, marks, *s) for s in splits)), None):
            yield Notice(
                code="few_events",
                message=f"{found}. Estimates there were kept finite by adding a fraction of an "
                "event, so they and their intervals are rough. Merge visits or groups, or read "
                "the ratio as a direction only.",
            )


def _scarce(
    curves: Curves, kind: str, marks: Vector, level: Indices, holders: list[str], by_visit: bool
) -> str | None:
    known, n_times = level >= 0, len(curves.grid)
    totals = np.bincount(level[known], marks[known], len(holders))
    if (count := int(totals.min())) < FEW_EVENTS:
        return f"{holders[int(totals.argmin())]} has {f'only {count}' if count else 'no'} {kind}"
    if by_visit:
        cell = level * n_times + curves.grid_index
        empty = np.flatnonzero((np.bincount(cell, marks) == 0) & (np.bincount(cell) >= FEW_EVENTS))
        if len(empty):
            holder, time = holders[empty[0] // n_times], curves.grid[empty[0] % n_times]
            return f"{holder} has no {kind} at {quoted(curves.variables.time)} = {time:g}"
    return None


def _binary(sources: Sequence[Column]) -> tuple[Vector, str | None]:
    is_numbers = not any(parse_cells(column)[1].any() for column in sources)
    numbers = read_values(sources) if is_numbers else None
    is_plain = numbers is not None and sources[0].note.levels is None
    if is_plain and numbers is not None and np.all(np.isnan(numbers) | np.isin(numbers, (0, 1))):
        return numbers, None
    codes, labels = _pooled_labels(sources)
    if numbers is not None:
        codes[np.isnan(numbers)] = np.nan
    used, counts = np.unique(codes[~np.isnan(codes)].astype(np.intp), return_counts=True)
    if len(used) > 2:
        usual = np.sort(used[np.argsort(-counts, kind="stable")[:2]])
        _refuse_cells(
            sources,
            ~np.isnan(codes) & ~np.isin(codes, usual),
            f'must have two values for the family "binomial", such as '
            f"{listed(labels[code] for code in usual)}",
            "Merge the other values into those, name them in the parameter missing when the "
            "file is read, or choose another family.",
        )
    event = int(used[-1]) if len(used) else 0
    if len(used) == 2 and sources[0].note.levels is None:
        first, second = (labels[code] for code in used)
        event = int(used[0]) if _denies(second, first) and not _denies(first, second) else event
    return np.where(np.isnan(codes), np.nan, codes == event), labels[event] if len(used) else None


def _denies(label: str, other: str) -> bool:
    """Whether the label says that nothing happened, as "No event" and "unimproved" do."""
    negated = {prefix + folded(other) for prefix in ("no", "non", "not", "un")}
    return bool(_NO_EVENT.fullmatch(label.replace("_", " "))) or folded(label) in negated


def _pooled_labels(sources: Sequence[Column]) -> tuple[Vector, list[str]]:
    """Give the columns' labels one numbering, in the order of the column that has most."""
    read = [as_labels(column) for column in sources]
    shown: dict[str, str] = {}
    for _, labels in sorted(read, key=lambda each: (-len(each[1]), each[1])):
        for label in labels:
            if label not in MISSING:
                shown.setdefault(folded(label), label)
    place = {key: float(index) for index, key in enumerate(shown)}
    parts = [
        np.array([*(place.get(folded(label), np.nan) for label in labels), np.nan])[codes]
        for codes, labels in read
    ]
    return np.concatenate(parts), list(shown.values())


def _refuse_cells(sources: Sequence[Column], marked: Mask, rule: str, advice: str) -> None:
    for column, own in zip(sources, np.split(marked, len(sources)), strict=True):
        if own.any():
            raise column.error("invalid_response", f"{rule}, but {column.first_of(own)}. {advice}")
