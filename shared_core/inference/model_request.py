"""What a request asks of the curves: the model, and the times at which to compare."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.caching import kept_on_first
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.base.schema import Input, Notice
from shared_core.data.attendance import is_seen
from shared_core.data.curves import Curves, Variables
from shared_core.data.text import folded
from shared_core.formula.default import is_crossover, is_dense, usual_formula, usual_times
from shared_core.formula.design import Design
from shared_core.formula.grammar import OWN_VARIANCES, formula_error, parse_formula
from shared_core.formula.identification import refuse_unidentified
from shared_core.formula.visits import empty_visit_notices
from shared_core.inference.baseline import (
    copied_covariate,
    with_fixed_baseline,
    without_fixed_baseline,
)
from shared_core.inference.contrasts import Comparisons
from shared_core.inference.effects import UNDETERMINED, time_in_words
from shared_core.inference.fitted import FittedModel, fit_design
from shared_core.inference.reference_grid import ReferenceGrid

MAX_GROUPS, MAX_CONTRASTS = 50, 5000
AVERAGE = "average"


class ModelOptions(Input):
    """The options of every test that fits a formula and compares the groups at one time."""

    formula: str | None = None
    """The model in R's notation, such as `y ~ arm * visit + us(visit | id)` or
    `y ~ arm * week + (week | id)`. By default, the usual model for the design."""
    at: float | str | None = None
    """The time, or the visit's label, at which the p-value compares the groups, or `average` for
    the mean difference over the visits. By default the last time at which they are well seen, and
    the average for a crossover or, with no formula, for dense curves."""

    @property
    def extra_terms(self) -> list[str]:
        return parse_formula(self.formula).columns if self.formula else []

    def request(self, curves: Curves) -> "ModelRequest":
        return ModelRequest.of(curves, self)


@dataclass(frozen=True, eq=False)
class ModelRequest:
    """`at` is one of the `times`, or None for the average over the visits.

    If `is_default_time`, the headline compares only the groups that are well seen then.
    `formulas` holds the one that was asked for, and then its fallbacks. `design` is that of the
    first which the data can identify.
    """

    design: Design
    times: list[float]
    at: float | None
    is_default_time: bool
    formulas: list[str]
    is_usual: bool

    @classmethod
    def of(
        cls,
        curves: Curves,
        options: ModelOptions,
        wanted: Sequence[float | str] | None = None,
        drop_baseline: bool | None = None,
        fallback: Sequence[str] = (),
    ) -> Self:
        """Raise `DataError` for whatever shows without a fit. `wanted` are the times."""
        curves, formulas, design = _laid_out(curves, options.formula, drop_baseline, *fallback)
        by_visit = ReferenceGrid.of(design).by_visit
        times = curves.grid.tolist() if by_visit else usual_times(curves)
        if wanted:
            times = [read_time(curves, each, by_visit, "options.times") for each in wanted]
        at: float | None = None
        if options.at is not None and options.at != AVERAGE:
            at = read_time(curves, options.at, by_visit, "options.at")
            times.append(at)
        elif options.at is None and (wanted or not _is_averaged(curves, options)):
            at = _last_well_seen(design, times)
        times, groups = sorted(set(times)), len(curves.group_labels)
        if (count := len(times) * groups * (groups - 1) // 2) > MAX_CONTRASTS:
            raise DataError(
                "too_many_groups",
                f"{groups} groups at {len(times)} times make {count:,} comparisons, and the limit "
                f"is {MAX_CONTRASTS:,}. Name fewer times, or merge groups.",
                "options.times",
            )
        request = cls(design, times, at, options.at is None, formulas, not options.formula)
        request._refuse_undetermined()
        return request

    def fitted(self) -> tuple[Self, FittedModel]:
        """Fit each of the formulas in turn, until one converges, or raise `DataError`.

        The usual model may also give way to a random line. Estimating equations without a root
        keep their first round, which is still consistent.
        """
        first, curves = FittedModel.of(self.design), self.design.curves
        if first.converged:
            return self, first
        later = self.formulas[self.formulas.index(self.design.formula.text) + 1 :]
        for text in [*later, *([usual_formula(curves, simple=True)] if self.is_usual else [])]:
            with suppress(DataError):
                if (model := fit_design(Design.of(curves, text, like=self.design))).converged:
                    formulas = self.formulas if text in later else [text]
                    return replace(self, design=model.design, formulas=formulas), model
        if first.is_gaussian:
            raise formula_error(
                "not_converged",
                f"The model {quoted(self.design.formula.text)} does not converge: the data is too "
                f"thin or too exact for it. Try {first.simpler()}.",
            )
        return self, first

    @property
    def is_early(self) -> bool:
        """Whether the default time is not the last, since too few are seen by then."""
        return self.is_default_time and self.at is not None and self.at < self.times[-1]

    @cached_property
    def needs_well_seen(self) -> bool:
        return self.is_default_time and _is_well_seen(self.design, self.at)

    def _refuse_undetermined(self) -> None:
        design, names = self.design, self.design.curves.variables
        pairs = list(Comparisons(design).pairs(None if self.at is None else [self.at]))
        if not pairs or np.isfinite(design.fixed.weights(np.array([r for r, _ in pairs]))).any():
            return
        when = "" if self.at is None else f" at {time_in_words(names, self.at)}"
        columns = np.array(design.fixed.matrix.names)[~design.fixed.kept].tolist()
        cause = (
            f"It cannot identify {listed(columns, 3)}, which no row has or other terms determine."
        )
        if pairs[0][1].reason != UNDETERMINED:
            cause = pairs[0][1].reason
        raise formula_error(
            "unidentified_model",
            f"The data determines no difference between the groups of {quoted(names.group)}{when}. "
            f"{cause} Choose another time with the option at, or leave such terms out.",
        )

    def notices(self) -> Iterator[Notice]:
        frame, curves = self.design.frame, self.design.curves
        yield from empty_visit_notices(self.design.formula.errors, frame)
        asked, errors = parse_formula(self.formulas[0]).errors, self.design.formula.errors
        if asked and errors and asked != errors:
            yield Notice(
                code="fallback_used",
                message=f"{quoted(asked.text)} cannot be fitted to this data, so the model has "
                f"{quoted(errors.text)}, the first of the option fallback that can.",
            )
        used = set(map(frame.resolved, self.design.formula.columns))
        if unused := [term.label for term in curves.terms if not used.issuperset(term.columns)]:
            yield Notice(
                code="covariates_unused",
                message=f"The formula leaves out {listed(unused)} of columns.covariates, so the "
                "model does not adjust for that. Add it to the formula.",
            )
        if visit := ReferenceGrid.of(self.design).averaged_visits:
            yield Notice(
                code="visits_averaged",
                message=f"{quoted(curves.variables.time)} does not settle {quoted(visit.column)}, "
                "so the means and differences at each time are averages over that column. To "
                "compare the groups at each of its values, give it as columns.time.",
            )


@kept_on_first
def _laid_out(
    curves: Curves, text: str | None, drop_baseline: bool | None, *fallback: str
) -> tuple[Curves, list[str], Design]:
    """A job's check and its run share this. It refers to a copy of the curves."""
    curves = _with_baseline_settled(replace(curves), text, drop_baseline)
    _check_groups(curves)
    formulas = _with_fallbacks(text or usual_formula(curves), fallback)
    return curves, formulas, _design(curves, formulas, is_usual=not text)


def _with_baseline_settled(curves: Curves, text: str | None, drop: bool | None) -> Curves:
    if curves.variables.link:
        return without_fixed_baseline(curves) if drop or (drop is None and not text) else curves
    formula = parse_formula(text) if text else None
    errors = formula.errors if formula else None
    has_own_variances = not formula or (errors is not None and errors.kind in OWN_VARIANCES)
    if drop or (drop is None and has_own_variances):
        return without_fixed_baseline(curves)
    if errors and has_own_variances and (name := copied_covariate(curves)):
        names = curves.variables
        raise formula_error(
            "unidentified_model",
            f"{quoted(names.response)} equals the covariate {quoted(name)} at "
            f"{time_in_words(names, curves.grid[0])}, so {quoted(errors.text)} has no variance to "
            "find there, and cannot converge. Leave those rows out with drop_fixed_baseline.",
        )
    return with_fixed_baseline(curves)


def _is_averaged(curves: Curves, options: ModelOptions) -> bool:
    """Neither a crossover's last period nor a profile's last point means more than the others."""
    return curves.n_groups > 1 and (
        is_crossover(curves) or (is_dense(curves) and not options.formula)
    )


def _last_well_seen(design: Design, times: list[float]) -> float:
    """Return the last time at which the reference and another group are, or else the last."""
    return next((t for t in sorted(times)[::-1] if _is_well_seen(design, t)), max(times))


@kept_on_first
def _is_well_seen(design: Design, time: float | None) -> bool:
    curves = design.curves
    if time is None:
        return False
    if curves.n_groups == 1:
        return bool(is_seen(curves, np.array([time]), well=True).all())
    pairs = Comparisons(design, well_seen=True).pairs([time])
    rows = [row for row, n in pairs if n.levels and n.levels[1] == curves.group_labels[0]]
    return not rows or bool(np.isfinite(design.fixed.weights(np.array(rows))).any())


def _with_fallbacks(text: str, kinds: Sequence[str]) -> list[str]:
    if not kinds:
        return [text]
    if not (errors := parse_formula(text).errors):
        raise DataError(
            "conflicting_options",
            f'fallback replaces an error term such as "us(visit | id)", and the model '
            f"{quoted(text)} has none. Write one, or leave fallback out.",
            "options.fallback",
        )
    others = (text.replace(errors.text, errors.as_kind(kind)) for kind in kinds)
    return list(dict.fromkeys([text, *others]))


def _design(curves: Curves, formulas: list[str], *, is_usual: bool) -> Design:
    refusals = []
    for text in formulas:
        try:
            design = Design.of(curves, text)
            refuse_unidentified(design)
        except DataError as error:
            refusals.append(error)
        else:
            return design
    first = refusals[0]
    message = first.message + " No structure of the option fallback can be fitted either." * (
        len(formulas) > 1
    )
    message += f" With no formula given, the model was {quoted(formulas[0])}." * is_usual
    raise DataError(first.code, message, first.field)


def _check_groups(curves: Curves) -> None:
    name, labels = quoted(curves.variables.group), curves.group_labels
    if len(labels) > MAX_GROUPS:
        raise DataError(
            "too_many_groups",
            f"Column {name} has {len(labels):,} groups, and the limit is {MAX_GROUPS}. Merge "
            "groups, or leave out columns.group.",
            "columns.group",
        )
    if empty := [label for k, label in enumerate(labels) if k not in curves.group_of_curve]:
        raise DataError(
            "too_few_rows",
            f"Group {quoted(empty[0])} of column {name} has no rows after its fixed baseline. "
            "Leave that group out with columns.where.",
            "columns.group",
        )


def read_group(curves: Curves, given: str, field: str) -> int:
    labels = curves.group_labels
    fits = [k for k, label in enumerate(labels) if folded(label) == folded(given)]
    if given in labels or len(fits) == 1:
        return labels.index(given) if given in labels else fits[0]
    way = suggestion(given, labels) if labels else "Give columns.group."
    raise DataError("unknown_level", f"{field} names no group: {quoted(given)}. {way}", field)


def time_of(names: Variables, given: float | str) -> float:
    """Return the time that a label or a number stands for, or NaN."""
    time = {folded(k): time for k, time in (names.time_values or {}).items()}.get(
        folded(str(given))
    )
    try:
        return float(given) if time is None or not isinstance(given, str) else time
    except ValueError:
        return np.nan


def read_time(curves: Curves, given: float | str, by_visit: bool, field: str) -> float:
    """Read a label or a number. It must lie within the data's times or, `by_visit`, be one."""
    names, grid, time = curves.variables, curves.grid, time_of(curves.variables, given)
    labels = {k: time for k, time in (names.time_values or {}).items() if time is not None}
    nearest = float(grid[np.abs(grid - time).argmin()])
    if abs(nearest - time) <= 1e-5 * curves.time_half_range:
        return nearest
    if not by_visit and grid[0] < time < grid[-1]:
        return time
    known = f"runs from {grid[0]:g} to {grid[-1]:g}"
    if by_visit or labels or len(grid) == 1:
        known = (
            f"has {listed([k for k in labels if labels[k] in grid] or [f'{t:g}' for t in grid])}"
        )
    shown = quoted(given) if isinstance(given, str) else f"{given:g}"
    raise DataError(
        "invalid_time",
        f"The model has no mean at {shown}: column {quoted(names.time)} {known}. For {field}, "
        "choose among those times.",
        field,
    )
