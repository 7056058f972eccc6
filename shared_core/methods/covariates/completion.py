"""Give every row with a response a value of every covariate, and take the noise out of some."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.base.schema import Notice, Output
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Covariate, Curves
from shared_core.methods.covariates.mean_curve import mean_basis
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.structures import (
    MAX_SPLINES,
    MIN_FLEXIBLE_NOISE,
    random_coefficients,
    smooth_start,
)
from shared_core.model.covariance.woodbury import EffectRows
from shared_core.model.covariates import depends_on_time_alone
from shared_core.model.fit import fit_model
from shared_core.model.splines import Spline

FIELD = "options.denoise"


class Records(NamedTuple):
    """The rows with a response, followed by those that hold only covariates."""

    curve: Indices
    time: Vector
    response: Vector
    covariates: dict[str, Covariate]


class Denoised(Output):
    """A covariate that was replaced by its smooth curves."""

    column: str
    noise_share: float
    """The share of its variance about its mean curve that was taken as noise."""
    supplied_rows: int
    """The rows with a response at which it had not been recorded."""


@dataclass(frozen=True)
class Completed:
    curves: Curves
    denoised: list[Denoised]
    warnings: list[Notice]


def all_records(curves: Curves) -> Records:
    extra = curves.covariate_rows
    if extra is None:
        return Records(curves.curve, curves.time, curves.response, dict(curves.covariates))
    return Records(
        np.concatenate([curves.curve, extra.curve]),
        np.concatenate([curves.time, extra.time]),
        np.concatenate([curves.response, np.full(len(extra.time), np.nan)]),
        {
            name: Covariate(np.append(column.values, extra.covariates[name].values), column.levels)
            for name, column in curves.covariates.items()
        },
    )


def checked_denoise(curves: Curves, given: Sequence[str] | None, *, every: bool) -> list[str]:
    """Return the columns to denoise: by default the continuous ones with gaps, or `every` one."""
    records = all_records(curves)
    if given is None:
        return [
            name
            for name, column in curves.covariates.items()
            if (every or np.isnan(column.values).any()) and _is_continuous(records, name)
        ]
    for name in given:
        if name not in curves.covariates:
            raise DataError(
                "unknown_term",
                f"denoise lists {quoted(name)}, which is not a column of columns.covariates. "
                f"{suggestion(name, curves.covariates)}",
                FIELD,
            )
        if not _can_be_smoothed(records, name):
            raise DataError(
                "cannot_denoise",
                f"Column {quoted(name)} has no curve of its own for each subject: it is a factor, "
                "is fixed within subjects, or depends on time alone. Take it out of denoise.",
                FIELD,
            )
    return list(dict.fromkeys(given))


def smooth(curves: Curves, records: Records, name: str) -> tuple[Vector, float]:
    """Return the covariate's expectation at the response's rows, and its share of noise."""
    seen = np.flatnonzero(~np.isnan(records.covariates[name].values))
    seen = seen[np.lexsort((records.time[seen], records.curve[seen]))]
    curve, values = records.curve[seen], records.covariates[name].values[seen]
    grid, place = np.unique(records.time[seen], return_inverse=True)
    # The covariate's own range, outside which its curves stay level.
    scaled, wanted = (
        2 * (time - grid[0]) / (np.ptp(grid) or 1.0) - 1 for time in (grid, curves.time)
    )
    basis = mean_basis(scaled, place)
    mean = basis @ (np.bincount(place, values) @ basis)
    spline = Spline.even(max(1, min(MAX_SPLINES, len(grid) - 1)))
    rows = EffectRows(curve, spline.sparse_at(scaled)[place], curves.n_curves, place)
    noise = Noise.constant(curve, MIN_FLEXIBLE_NOISE)
    structure = random_coefficients(rows, noise, smooth_start(spline.size))
    fit = fit_model(values - mean[place], None, structure)
    covariance = fit.structure.effects
    own = np.vecdot(spline.at(wanted), covariance.predict(fit.residuals)[curves.curve, :, 0])
    expected = np.interp(wanted, scaled, mean) + fit.scale * own
    has_records = np.bincount(curve, minlength=curves.n_curves)[curves.curve] > 0
    noise_share = min(1.0, float(covariance.noise[0]))
    return np.where(has_records, expected, np.nan), noise_share


def interpolate(curves: Curves, records: Records, name: str) -> tuple[Vector, float]:
    """Join each subject's records by straight lines, which takes nothing as noise."""
    seen = ~np.isnan(records.covariates[name].values)
    # Spacing the curves far apart on one axis serves them all in one pass.
    position = 3 * records.curve + (records.time - records.time.min()) / np.ptp(records.time)
    first, last = np.full(curves.n_curves, np.inf), np.full(curves.n_curves, -np.inf)
    np.minimum.at(first, records.curve[seen], position[seen])
    np.maximum.at(last, records.curve[seen], position[seen])
    wanted = np.clip(position[: curves.n_rows], first[curves.curve], last[curves.curve])
    order = np.argsort(position[seen], kind="stable")
    values = np.interp(wanted, position[seen][order], records.covariates[name].values[seen][order])
    return np.where(np.isfinite(wanted), values, np.nan), 0.0


def complete_covariates(
    curves: Curves,
    denoise: Sequence[str],
    fill: Callable[[Curves, Records, str], tuple[Vector, float]] = smooth,
) -> Completed:
    """Return curves whose covariates have no gaps.

    A covariate that never changes within a subject is carried to all the subject's rows. One in
    `denoise` is replaced by `fill`. Rows that still lack a value are dropped.
    """
    records = all_records(curves)
    covariates, denoised, warnings = dict(curves.covariates), [], []
    for name, column in curves.covariates.items():
        gaps = np.isnan(column.values)
        if name in denoise:
            values, noise_share = fill(curves, records, name)
            supplied = int(np.sum(gaps & ~np.isnan(values)))
            covariates[name] = Covariate(values)
            denoised.append(Denoised(column=name, noise_share=noise_share, supplied_rows=supplied))
            warnings.append(_denoised_notice(denoised[-1]))
        elif gaps.any() and (own := _fixed_values(records, name)) is not None:
            covariates[name] = Covariate(own[curves.curve], column.levels)
            if carried := int(np.sum(gaps & ~np.isnan(covariates[name].values))):
                warnings.append(_carried_notice(name, carried))
    lacking = {name: np.isnan(column.values) for name, column in covariates.items()}
    completed = replace(curves, covariates=covariates, covariate_rows=None)
    if names := [name for name, gaps in lacking.items() if gaps.any()]:
        keep = ~np.logical_or.reduce(list(lacking.values()))
        if len(np.unique(curves.cluster[keep])) < 3 or len(np.unique(curves.time[keep])) < 2:
            raise DataError(
                "too_few_complete",
                f"Too few rows hold both the response and {listed(names)}. A numeric covariate "
                "that was recorded at other times can be supplied by listing it in denoise.",
                FIELD,
            )
        completed = select_rows(completed, keep)
        warnings.append(_lacking_notice(names, int(np.sum(~keep))))
    return Completed(completed, denoised, warnings)


def _fixed_values(records: Records, name: str) -> Vector | None:
    """Return each curve's value, NaN if it has none; or None if some curve has two."""
    values = records.covariates[name].values
    seen = ~np.isnan(values)
    own = np.full(int(records.curve.max()) + 1, np.nan)
    own[records.curve[seen]] = values[seen]
    return own if np.array_equal(own[records.curve[seen]], values[seen]) else None


def _can_be_smoothed(records: Records, name: str) -> bool:
    column = records.covariates[name]
    if column.levels is not None or _fixed_values(records, name) is not None:
        return False
    seen = ~np.isnan(column.values)
    return not depends_on_time_alone(records.time[seen], column.values[seen])


def _is_continuous(records: Records, name: str) -> bool:
    values = records.covariates[name].values
    return _can_be_smoothed(records, name) and len(np.unique(values[~np.isnan(values)])) > 2


def _denoised_notice(denoised: Denoised) -> Notice:
    supplied = denoised.supplied_rows
    filled = f", which also supplied it in {supplied:,} rows" if supplied else ""
    return Notice(
        code="covariate_denoised",
        message=f"Column {quoted(denoised.column)} was replaced by a smooth curve for each "
        f"subject{filled}. That treats {denoised.noise_share:.0%} of its variance as noise. If "
        "its changes from visit to visit are real, take it out of denoise ([] for none).",
    )


def _carried_notice(name: str, rows: int) -> Notice:
    return Notice(
        code="covariate_carried",
        message=f"Column {quoted(name)} never changes within a subject, so each subject's value "
        f"was carried to the {rows:,} rows that lack it. If it does change, record it more often.",
    )


def _lacking_notice(names: Sequence[str], rows: int) -> Notice:
    return Notice(
        code="covariate_missing",
        message=f"{rows:,} rows with a response lack {listed(names)} and were left out. The "
        "result assumes that whether a value is missing does not depend on the response.",
    )
