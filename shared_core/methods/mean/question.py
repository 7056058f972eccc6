"""What the tests of a mean ask: their shared options, their checks of the design, their wording."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from pydantic import Field

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.base.schema import Input, Notice
from shared_core.data.curves import Curves, Variables
from shared_core.framework.results import conclude
from shared_core.inference.flips import clusters_by_group
from shared_core.methods.mean.model import MeanModel
from shared_core.model.covariates import (
    ModelColumns,
    collinear_error,
    model_columns,
    refuse_collinear,
)
from shared_core.model.fit import least_squares

Shape: TypeAlias = Literal["zero", "constant", "linear", "quadratic", "cubic"]
NULL_TERMS: dict[Shape, int] = {"zero": 0, "constant": 1, "linear": 2, "quadratic": 3, "cubic": 4}

MAX_GROUPS = 12
# Some arrays hold about a hundred numbers for each cluster and group.
MAX_CLUSTERS_BY_GROUPS = 500_000


class MeanOptions(Input):
    n_knots: int | None = Field(default=None, ge=0, le=100)
    """The knots of `mean-plrt`'s statistic: by default 20 to 35, or as many as the distinct times
    allow. More than the default also enrich the estimated curves on irregular times."""
    reference: str | None = Field(default=None, max_length=1000, coerce_numbers_to_str=True)
    """The group that is subtracted from the others. By default the first."""


class ShapeOptions(MeanOptions):
    null: Shape | None = None
    """The shape of the mean (by default `constant`) or, with a group column, of the difference
    between groups (by default `zero`)."""


def null_shape(curves: Curves, options: ShapeOptions) -> Shape:
    return options.null or ("zero" if curves.group_labels else "constant")


def reference_group(curves: Curves, options: MeanOptions) -> int:
    """Return the index of the group that the others are compared with."""
    if options.reference is None:
        return 0
    if options.reference not in curves.group_labels:
        advice = (
            suggestion(options.reference, curves.group_labels)
            if curves.group_labels
            else "Set columns.group, or leave the reference out."
        )
        message = f"There is no group {quoted(options.reference)}. {advice}"
        raise DataError("unknown_group", message, "options.reference")
    return curves.group_labels.index(options.reference)


def checked_model(
    curves: Curves, options: MeanOptions, shape: Shape
) -> tuple[MeanModel, dict[str, object]]:
    """Refuse a design that cannot answer the question. Return the model and options to fill in."""
    check_groups(curves)
    reference = reference_group(curves, options)
    terms = NULL_TERMS[shape]
    if len(curves.grid) <= terms:
        raise DataError(
            "too_few_times",
            f"A {shape} curve fits any {terms} times exactly, and column "
            f"{quoted(curves.variables.time)} has only {len(curves.grid)}. Test a simpler shape.",
            "options.null",
        )
    model = mean_model(curves, options, shape)
    plain = mean_model(replace(curves, terms=()), options, shape) if curves.terms else model
    if curves.terms:
        _refuse_absorbed(plain, model_columns(curves))
    least_squares(curves.response, model.span)
    return model, {
        "n_knots": len(model.knots) if options.n_knots is None else options.n_knots,
        "reference": curves.group_labels[reference] if curves.group_labels else None,
    }


def mean_model(curves: Curves, options: MeanOptions, shape: Shape) -> MeanModel:
    return MeanModel.of(curves, max(1, NULL_TERMS[shape] - 1), options.n_knots)


def group_ranges(curves: Curves) -> tuple[Vector, Vector]:
    """Return each group's first and last time."""
    first, last = np.full(curves.n_groups, np.inf), np.full(curves.n_groups, -np.inf)
    np.minimum.at(first, curves.group_of_curve, curves.time[curves.starts])
    np.maximum.at(last, curves.group_of_curve, curves.time[curves.starts + curves.sizes - 1])
    return first, last


def knots_notices(model: MeanModel, options: MeanOptions) -> list[Notice]:
    if options.n_knots is None or len(model.knots) >= options.n_knots:
        return []
    message = (
        f"The data has times and rows for only {len(model.knots)} knots, so that many were "
        f"used in place of {options.n_knots}."
    )
    return [Notice(code="fewer_knots", message=message)]


def overlap_notices(curves: Curves) -> list[Notice]:
    first, last = group_ranges(curves)
    if last.min() - first.max() >= curves.time_half_range:
        return []
    message = (
        f"The groups are all observed only from {first.max():g} to {last.min():g}, under half "
        f"of the range of {quoted(curves.variables.time)}. The result says nothing "
        "about times at which there is no group to compare with."
    )
    return [Notice(code="little_overlap", message=message)]


def shape_conclusion(names: Variables, shape: Shape, p_value: float, alpha: float) -> str:
    mean = f"{names.link or 'mean'} of {quoted(names.response_label)} over {quoted(names.time)}"
    if names.group is None:
        claim = f"{mean} is not {shape}"
    else:
        beyond = {"zero": "", "constant": " by more than a constant"}.get(
            shape, f" by more than a {shape} trend"
        )
        claim = f"{mean} differs between the levels of {quoted(names.group)}{beyond}"
    return conclude(
        p_value, alpha, rejected=f"The {claim}", retained=f"The data does not show that the {claim}"
    )


def null_in_words(names: Variables, shape: Shape) -> str:
    """Return the null hypothesis as a clause."""
    mean = f"the {names.link or 'mean'} of {names.response_label} over {names.time}"
    if names.group is None:
        return f"{mean} is {shape}"
    return f"the difference in {mean} between the levels of {names.group} is {shape}"


def check_groups(curves: Curves) -> None:
    """Refuse groups that are too few, too many, too small, or seen at separate times."""
    names, labels = curves.variables, curves.group_labels
    if len(labels) == 1:
        raise DataError(
            "single_group",
            f"Column {quoted(names.group)} holds only {quoted(labels[0])} in the usable rows, so "
            "there is nothing to compare. Leave out columns.group, and mean-plrt tests the shape "
            "of the one mean curve.",
            "columns.group",
        )
    if len(labels) > MAX_GROUPS:
        raise DataError(
            "too_many_groups",
            f"Column {quoted(names.group)} has {len(labels):,} levels, and at most {MAX_GROUPS} "
            "can be compared. Merge some or, if it is a measurement, use it as a covariate in "
            "covariate-score.",
            "columns.group",
        )
    if curves.n_clusters * curves.n_groups > MAX_CLUSTERS_BY_GROUPS:
        raise DataError(
            "too_large",
            f"Independent subjects times groups may be at most {MAX_CLUSTERS_BY_GROUPS:,}, but "
            f"there are {curves.n_clusters:,} subjects. Analyse a random sample of them.",
            "columns.subject",
        )
    if not labels:
        return
    lone = [name for name, n in zip(labels, clusters_by_group(curves), strict=True) if n < 2]
    if lone:
        raise DataError(
            "group_too_small",
            f"In column {quoted(names.group)}, there is only one "
            f"{'cluster' if names.cluster else 'subject'} in {listed(lone)}, which cannot show "
            "how much a group's curves vary. Merge it with another group, or remove its rows.",
            "columns.group",
        )
    first, last = group_ranges(curves)
    late, early = int(first.argmax()), int(last.argmin())
    if first[late] >= last[early]:
        cause = (
            f"{quoted(labels[late])} is seen only at {first[late]:g}"
            if late == early
            else f"{quoted(labels[early])} ends at {last[early]:g}, and {quoted(labels[late])} "
            f"starts at {first[late]:g}"
        )
        raise DataError(
            "groups_do_not_overlap",
            f"The groups' ranges of {quoted(names.time)} do not overlap: {cause}. No test can "
            "tell a difference between them from a change over time. Measure time from an origin "
            "that they share, or leave out columns.group to test one mean curve with mean-plrt.",
            "columns.group",
        )


def _refuse_absorbed(plain: MeanModel, columns: ModelColumns) -> None:
    refuse_collinear(columns)
    span = plain.span
    for index, term in enumerate(columns.terms):
        own = columns.values[:, columns.of_terms([index])]
        known, span = span.size, span.extended(own - own.mean(axis=0))
        if span.size - known < own.shape[1]:
            raise collinear_error(term, "the groups' mean curves and the terms before it")


def refuse_nothing_to_test(model: MeanModel, shape: Shape) -> None:
    split = model.split(NULL_TERMS[shape])
    if split.n_null < split.span.size:
        return
    if len(model.knots):
        raise DataError(
            "no_shared_times",
            f"The groups share too few values of {quoted(model.curves.variables.time)} to tell "
            f"their difference from a common curve with {len(model.knots)} knots. Lower n_knots, "
            "or round the times to shared visits.",
            "options.n_knots",
        )
    raise DataError(
        "nothing_to_test",
        f"With no knots the spline is itself {shape}, so there is nothing to test it against. "
        "Raise n_knots, which takes more rows if they are few, or test a simpler shape.",
        "options.null",
    )
