"""Put arrays of rows into the canonical order of `Curves`.

Random draws are handed to curves by position. So that one seed gives one result, the order must
not depend on the rows' order, on labels, or on units. It comes from a hash of the ranks of each
curve's values.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.data.curves import Covariate, CovariateRows, Curves

Hashes = NDArray[np.uint64]

# Times this close, as a share of the range, differ by rounding alone (0.1 + 0.2 and 0.3).
SAME_TIME = 1e-10


def assemble_curves(
    subject: Indices,
    time: Vector,
    response: Vector,
    *,
    cluster: Indices | None = None,
    group: Indices | None = None,
    group_labels: tuple[str, ...] = (),
    covariates: Mapping[str, Covariate] | None = None,
    exposure: Vector | None = None,
    censoring: Vector | None = None,
    annotations: Mapping[str, Covariate] | None = None,
    like: Curves | None = None,
) -> Curves:
    """Return curves from arrays with one entry a row, in any order.

    `subject` and `cluster` are any integers; a subject is told apart within its cluster. `group`
    indexes `group_labels`. Rows whose response is NaN become `covariate_rows`. `like` lends its
    column names and terms. Nothing is validated here: see `build_curves` and `check_curves`.
    """
    assert censoring is not None or like is None or like.censoring is None, "bounds stay bounds"
    covariates = covariates or {}
    time = _merge_rounded_times(time)
    unit = _dense(subject if cluster is None else cluster)
    subject = _dense(unit * len(time) + _dense(subject))
    group = np.zeros(len(time), np.intp) if group is None else group
    curve = _dense(subject * (int(group.max()) + 1) + group)

    if censoring is not None and not censoring[~np.isnan(response)].any():
        censoring = None
    others = [covariates[name].values for name in sorted(covariates)]
    others += [values for values in (exposure, censoring) if values is not None]
    order = _canonical_order([time, response, *others], curve, unit, group)

    measured: Mask = ~np.isnan(response[order])
    rows, extra = order[measured], order[~measured]
    is_first = np.diff(curve[rows], prepend=-1) != 0
    heads = rows[is_first]
    position = np.full(curve.max() + 1, -1, np.intp)
    position[curve[heads]] = np.arange(len(heads))
    extra = extra[position[curve[extra]] >= 0]

    curves = Curves(
        time=time[rows],
        response=response[rows],
        curve=position[curve[rows]],
        subject_of_curve=_in_order_of_appearance(subject[heads]),
        cluster_of_curve=_in_order_of_appearance(unit[heads]),
        group_of_curve=group[heads],
        group_labels=group_labels,
        covariates={name: column.take(rows) for name, column in covariates.items()},
        covariate_rows=CovariateRows(
            position[curve[extra]],
            time[extra],
            {name: column.take(extra) for name, column in covariates.items()},
        )
        if len(extra)
        else None,
        exposure=None if exposure is None else exposure[rows],
        censoring=None if censoring is None else censoring[rows],
        annotations={name: column.take(rows) for name, column in (annotations or {}).items()},
    )
    if like is None:
        return curves
    assert (exposure is None) == (like.exposure is None), "counts need their time at risk"
    return replace(curves, variables=like.variables, terms=like.terms, extra_terms=like.extra_terms)


def select_rows(curves: Curves, keep: Mask) -> Curves:
    """Return the curves with only the marked rows, the rest counted as dropped."""
    rows = np.flatnonzero(keep)
    kept = assemble_curves(
        curves.subject_of_curve[curves.curve[rows]],
        curves.time[rows],
        curves.response[rows],
        cluster=curves.cluster[rows],
        group=curves.group[rows],
        group_labels=curves.group_labels,
        covariates={name: column.take(rows) for name, column in curves.covariates.items()},
        exposure=None if curves.exposure is None else curves.exposure[rows],
        censoring=None if curves.censoring is None else curves.censoring[rows],
        annotations={name: column.take(rows) for name, column in curves.annotations.items()},
        like=curves,
    )
    dropped = curves.dropped_rows + curves.n_rows - len(rows)
    return replace(kept, dropped_rows=dropped, warnings=curves.warnings)


def _canonical_order(
    columns: list[Vector], curve: Indices, unit: Indices, group: Indices
) -> Indices:
    """The first of the `columns` is the time."""
    row_hash = _hash_of_ranks(columns)
    curve_hash = _hash_by(curve, row_hash)
    unit_hash = _hash_by(unit, curve_hash)
    # Groups only break ties, so that renaming them moves nothing.
    unit_ties = _hash_by(unit, _mix(curve_hash + group.astype(np.uint64)))
    first = np.unique(curve, return_index=True)[1]
    keys = (group, curve_hash, unit, unit_ties, unit_hash)
    place = np.argsort(np.lexsort([key[first] for key in keys]))
    return np.lexsort((row_hash, columns[0], place[curve]))


def _merge_rounded_times(time: Vector) -> Vector:
    distinct, index = np.unique(time, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_TIME * (distinct[-1] - distinct[0])
    merged: Vector = distinct[is_new][np.cumsum(is_new) - 1]
    return merged[index]


def _dense(values: Indices | Vector) -> Indices:
    return np.unique(values, return_inverse=True)[1]


def _in_order_of_appearance(labels: Indices) -> Indices:
    _, first, index = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[index]


def _hash_of_ranks(columns: list[Vector]) -> Hashes:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = _mix(hashes + _dense(column).astype(np.uint64))
    return hashes


def _hash_by(owner: Indices, hashes: Hashes) -> Hashes:
    """Return, for each row, a hash of all its owner's rows that ignores their order."""
    totals = np.zeros(int(owner.max()) + 1, np.uint64)
    np.add.at(totals, owner, hashes)
    return _mix(totals)[owner]


def _mix(values: Hashes) -> Hashes:
    """Scramble 64-bit words with SplitMix64's constants."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))
