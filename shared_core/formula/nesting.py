"""Arrange the rows in the units that a formula groups them by."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, determines
from shared_core.base.errors import listed, quoted
from shared_core.data.assemble import assemble_curves
from shared_core.data.curves import Curves
from shared_core.formula.default import is_crossover
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import Formula, Grouping, formula_error


@dataclass(frozen=True, eq=False)
class Nesting:
    """`units` holds the rows in `order`, with the formula's finest grouping as its curves.

    Its clusters are independent under the formula and the user's columns alike. It has no groups
    or covariates. `outer` lists the groupings that mean the units of `outer_of_curve`.
    """

    units: Curves
    order: Indices
    outer: tuple[Grouping, ...]
    outer_of_curve: Indices | None

    @classmethod
    def of(cls, frame: Frame, formula: Formula) -> Self:
        curves = frame.curves
        codes = {grouping: _codes(frame, grouping) for grouping in formula.groupings}
        ranked = sorted(codes, key=lambda grouping: -codes[grouping].max())
        _refuse_crossed(ranked, codes)
        subject = curves.subject_of_curve[curves.curve]
        inner = codes[ranked[0]] if ranked else subject
        if curves.variables.link and not ranked and not is_crossover(curves):
            # The flexible working covariance then has a part for the curve and one for the subject.
            inner = curves.curve
        if not formula.errors and inner.max() < subject.max() and determines(subject, inner):
            inner = subject
        outer = tuple(grouping for grouping in ranked if codes[grouping].max() < inner.max())
        if outer and codes[outer[0]].max() > codes[outer[-1]].max():
            raise formula_error(
                "unsupported_formula",
                f"The formula has three levels, counting the subject's: {_listed(ranked)}. One "
                "level above the subject is the limit. Make the highest a fixed effect.",
            )
        if formula.errors and formula.errors.grouping in outer:
            raise formula_error(
                "invalid_grouping",
                f"The errors {quoted(formula.errors.text)} must lie within the finest grouping, "
                f"which is {_listed(ranked[:1])}.",
            )
        top = codes[outer[0]] if outer else inner
        cluster = curves.cluster if determines(top, curves.cluster) else top
        if curves.variables.cluster and not determines(curves.cluster, cluster):
            raise _crossed([ranked[-1], (curves.variables.cluster,)])
        order = np.lexsort((curves.time, inner, top, cluster))
        curve = _counted(inner[order])
        heads = order[np.flatnonzero(np.diff(curve, prepend=-1))]
        units = Curves(
            time=curves.time[order],
            response=curves.response[order],
            curve=curve,
            subject_of_curve=np.arange(len(heads)),
            cluster_of_curve=_counted(cluster[heads]),
            group_of_curve=np.zeros(len(heads), np.intp),
            variables=curves.variables,
            exposure=None if curves.exposure is None else curves.exposure[order],
            censoring=None if curves.censoring is None else curves.censoring[order],
        )
        return cls(units, order, outer, _counted(top[heads]) if outer else None)


def with_cluster(curves: Curves, formula: Formula) -> Curves:
    """Take the site of `(1 | site/id)` as the cluster, which tells apart labels that restart."""
    frame, names = Frame(curves), curves.variables
    spelt = [tuple(map(frame.resolved, grouping)) for grouping in formula.groupings]
    sites = [each[0] for each in spelt if (*each, names.subject) in spelt]
    if names.cluster or not sites or sites[0] not in curves.covariates:
        return curves
    nested = assemble_curves(
        curves.subject_of_curve[curves.curve],
        curves.time,
        curves.response,
        cluster=frame.units(sites[0]),
        group=curves.group,
        group_labels=curves.group_labels,
        covariates=curves.covariates,
        exposure=curves.exposure,
        censoring=curves.censoring,
        annotations=curves.annotations,
        like=curves,
    )
    if names.time_origin and nested.n_subjects > curves.n_subjects:
        raise formula_error(
            "invalid_grouping",
            f"The labels of {quoted(names.subject)} restart within {quoted(sites[0])}, and time "
            "was counted from each label's own start. Give that column as columns.cluster.",
        )
    settled = () if len(nested.repeats_a_time) else ("reused_ids", "pooled_measures")
    return replace(
        nested,
        variables=names.model_copy(update={"cluster": sites[0]}),
        dropped_rows=curves.dropped_rows,
        warnings=tuple(each for each in curves.warnings if each.code not in settled),
    )


def _codes(frame: Frame, grouping: Grouping) -> Indices:
    """Number the combinations in the order of their first rows, which no label can change."""
    codes = np.zeros(frame.curves.n_rows, np.intp)
    for name in grouping:
        keys = codes * len(codes) + frame.units(name)
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        codes = np.argsort(np.argsort(first))[index]
    if not codes.any():
        raise formula_error(
            "unidentified_model",
            f"{_listed([grouping])} has one level, so its variance cannot be estimated. Remove "
            "that part of the formula.",
        )
    return codes


def _counted(codes: Indices) -> Indices:
    return np.cumsum(np.diff(codes, prepend=codes[0]) != 0)


def _refuse_crossed(ranked: list[Grouping], codes: dict[Grouping, Indices]) -> None:
    for fine, coarse in pairwise(ranked):
        if not determines(codes[fine], codes[coarse]):
            raise _crossed([fine, coarse])


def _crossed(pair: list[Grouping]) -> Exception:
    fine, coarse = (":".join(grouping) for grouping in pair)
    return formula_error(
        "crossed_effects",
        f"{quoted(fine)} and {quoted(coarse)} are crossed: a level of one meets several of the "
        "other. Only nested random effects can be fitted. Make one of them a fixed effect or, if "
        f"the labels of one restart within the other, write {quoted(f'(1 | {coarse}/{fine})')}.",
    )


def _listed(groupings: list[Grouping]) -> str:
    return listed(":".join(grouping) for grouping in groupings)
