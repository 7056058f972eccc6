"""What to fit, and which variance to take, where the data contradicts a model.

| The data shows | The repair |
| --- | --- |
| Groups with different covariances | A covariance for each group |
| A trend that does not fit | The usual trend for the design |
| A covariance that does not fit | The sandwich and, under dropout or censoring, the usual one |
| Dropout after earlier values | The observed information |

A repair replaces the model's own answer only where it matters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import fdtrc, stdtrit

from shared_core.base.errors import DataError, quoted
from shared_core.base.words import joined
from shared_core.data.terms import label_of
from shared_core.formula.default import (
    MAX_COMPARED_VISITS,
    as_factor,
    carries_unstructured,
    has_visits,
    is_crossover,
    usual_outer,
    usual_trend,
    usual_within,
)
from shared_core.formula.design import Design
from shared_core.formula.grammar import backticked, error_term, random_term, spelt
from shared_core.inference.contrasts import Comparisons, Contrasts
from shared_core.inference.effects import AnyEffect, Effect, determined
from shared_core.inference.fitted import FittedModel, fit_formula
from shared_core.inference.flexible import covariances_differ
from shared_core.inference.vcov import ObservedInformation

Variance = Literal["satterthwaite", "kenward-roger", "observed-information", "sandwich"]
# A repair matters if it moves a standard error by this share, or an estimate by this share of it.
SE_MOVED, ESTIMATE_MOVED = 0.1, 0.25
# The observed information only ever widens, so a smaller share of that already costs coverage.
SE_WIDENED = 0.03
SHARED_LEVEL = 0.05
OBSERVED = "standard errors from the observed information"
DROPOUT = "dropout follows earlier values"
FAILED = "the model's covariance does not fit"


@dataclass(frozen=True, eq=False)
class Repair:
    """`changes` and `causes` are phrases, which say what was done and why."""

    model: FittedModel
    contrasts: Contrasts
    variance: Variance
    changes: list[str]
    causes: list[str]

    @property
    def in_words(self) -> str:
        return f"with {joined(self.changes)}, since {joined(self.causes)}"

    def matters(self, own: Sequence[AnyEffect], repaired: Sequence[AnyEffect]) -> bool:
        """Whether it moves any of the effects that both give."""
        before = {each.label: each for each in own if isinstance(each, Effect)}
        limit = SE_WIDENED if self.changes == [OBSERVED] else SE_MOVED
        return any(
            abs(new.linear - old.linear) > ESTIMATE_MOVED * new.se
            or max(abs(new.se / old.se - 1), _margin(new) / _margin(old) - 1) > limit
            for new in determined(repaired)
            if (old := before.get(new.label)) and old.se
        )


def repairs(model: FittedModel, *, covariance_failed: bool, trend_failed: bool) -> Iterator[Repair]:
    """Yield the repair that the checks and diagnostics call for, and then any lesser one."""
    if not model.converged:
        return
    design, names = model.design, model.design.curves.variables
    has_dropout = model.is_gaussian and model.diagnostics.informative_dropout
    causes, doubts = [], list(_covariance_doubts(model, covariance_failed))
    if differs := _groups_differ(model):
        causes.append("the groups' covariances differ")
    elif model.is_gaussian and not design.strata and model.diagnostics.spread_differs_by_terms():
        doubts.append("the spread differs with the group or a covariate")
    richer = _richer_mean(design) if trend_failed and not is_crossover(design.curves) else None
    causes += ["the model's trend does not fit"] * bool(richer)
    # The means then rest on the covariance, so no sandwich can make up for a wrong one.
    is_incomplete = has_dropout or design.curves.censoring is not None
    is_enriched = is_incomplete and (covariance_failed or ignored_unit(design) == names.subject)
    refit, is_wanted = _refit(model, richer, is_enriched, names.group if differs else None)

    changes = [] if refit is model else _changes(design, refit.design)
    causes += doubts + [DROPOUT] * has_dropout
    errors = refit.design.formula.errors
    is_mended = doubts == [FAILED] and errors and errors.kind == "us" and refit is not model
    if refit.is_gaussian and refit.sandwich and ((doubts and not is_mended) or not is_wanted):
        yield Repair(refit, refit.sandwich, "sandwich", [*changes, "sandwich errors"], causes)
    elif changes and is_incomplete:
        yield _with_observed_information(refit, changes, causes)
    elif changes:
        variance: Variance = "satterthwaite" if refit.is_gaussian else "sandwich"
        yield Repair(refit, refit.contrasts, variance, changes, causes)
    if has_dropout:
        yield _with_observed_information(model, [], [DROPOUT])


def _margin(effect: Effect) -> float:
    """A repair with the same standard error may yet have far fewer degrees of freedom."""
    return float(stdtrit(effect.df, 0.975)) * effect.se


def _with_observed_information(model: FittedModel, changes: list[str], causes: list[str]) -> Repair:
    contrasts = replace(model.contrasts, vcov=ObservedInformation(model.design.units, model.fit))
    return Repair(model, contrasts, "observed-information", [*changes, OBSERVED], causes)


def ignored_unit(design: Design) -> str | None:
    """Return the subject's or the cluster's column, if nothing in the model links its rows."""
    units, names, formula = design.units, design.curves.variables, design.formula
    outer = design.nesting.outer_of_curve
    linked = units.n_curves if outer is None else int(outer[-1]) + 1
    unit = names.cluster or names.subject if linked > units.n_clusters else None
    if set(formula.groupings) <= set(design.nesting.outer) and units.sizes.max() > 1:
        unit = names.subject
    is_fixed = unit in {design.frame.resolved(each.column) for each in formula.fixed.variables}
    return None if is_fixed or names.link else unit


def _covariance_doubts(model: FittedModel, has_failed: bool) -> Iterator[str]:
    if unit := ignored_unit(model.design):
        yield f"the model takes the rows of one {quoted(unit)} as unrelated"
    elif has_failed:
        yield FAILED
    elif model.is_gaussian and _clusters_move_by_visit(model):
        names = model.design.curves.variables
        yield f"the rows of one {quoted(names.cluster or names.subject)} move together by visit"


def _clusters_move_by_visit(model: FittedModel) -> bool:
    """Whether a cluster's curves share more at each visit than the model allows.

    That is the rule in stepped-wedge trials, and the check of a covariance looks only within
    curves. It is a one-way analysis of variance of the normalised residuals.
    """
    units, fit = model.design.units, model.fit
    if units.n_clusters == units.n_curves or not has_visits(units, MAX_COMPARED_VISITS):
        return False
    cell = np.unique(units.cluster * len(units.grid) + units.grid_index, return_inverse=True)[1]
    white, counts = fit.structure.whiten(fit.residuals), np.bincount(cell)
    between = float(np.bincount(cell, white) ** 2 @ (1 / counts))
    df = max(len(counts) - fit.mean.size, 1), units.n_rows - len(counts)
    within = max(float(white @ white) - between, 1e-300)
    return df[1] > 0 and bool(fdtrc(*df, between * df[1] / (within * df[0])) < SHARED_LEVEL)


def _groups_differ(model: FittedModel) -> bool:
    if not model.is_gaussian or model.design.strata or is_crossover(model.design.curves):
        return False
    model = model.without_outliers
    units, group = model.design.units, model.design.group
    strata = group[units.starts]
    is_nested = np.array_equal(strata[units.curve], group)
    return is_nested and covariances_differ(units, model.fit, strata)


def _refit(
    model: FittedModel, richer: str | None, is_enriched: bool, by: str | None
) -> tuple[FittedModel, bool]:
    """Return the first formula that can be fitted, and whether it is the one that was wanted."""
    design, curves = model.design, model.design.curves
    if not (richer or is_enriched or by):
        return model, True
    mean = richer or spelt(design.formula.fixed)
    outer = [
        random_term(spelt(p.terms), p.grouping) for p, _ in design.random if design.is_outer(p)
    ]
    if is_enriched and not outer:
        outer = usual_outer(curves)
    own = _within(design, by)
    tries = [usual_within(curves, by) if is_enriched else own]
    if by:
        tries += [usual_within(curves, by), usual_within(curves, by, simple=True)]
        tries += [usual_within(curves)] * is_enriched
    tries += [_within(design, None)] * bool(richer)
    response = design.formula.response
    left = response.label if response else backticked(curves.variables.response)
    for index, within in enumerate(tries):
        if within in tries[:index] or (by and not within):
            continue
        try:
            refit = fit_formula(curves, f"{left} ~ {' + '.join([mean, *outer, *within])}")
        except (DataError, np.linalg.LinAlgError):
            continue
        if refit.converged:
            return refit, index == 0
    return model, False


def _within(design: Design, by: str | None) -> list[str]:
    """Return the model's own covariance within its finest units, perhaps `by` a column."""
    formula, own = design.formula, (p for p, _ in design.random if not design.is_outer(p))
    terms = [random_term(spelt(part.terms), part.grouping, by or part.by) for part in own]
    if errors := formula.errors:
        if by and errors.kind == "us" and not carries_unstructured(design.curves, by_group=True):
            return []
        terms.append(error_term(errors.kind, errors.over.label, errors.grouping, by or errors.by))
    return terms


def _richer_mean(design: Design) -> str | None:
    """Put a richer trend in the place of the model's, if there is one, for each group."""
    curves, grid = design.curves, Comparisons(design).grid
    sizes = [v.size for v in design.formula.fixed.variables if design.frame.is_time(v.column)]
    trend, labels = usual_trend(curves, least=2 * max(sizes, default=0)), []
    if curves.n_groups > 1:
        labels.append(f"{as_factor(design.frame, str(curves.variables.group))} * {trend}")
    for product in design.formula.fixed.products:
        if others := tuple(each for each in product if each not in grid.determined):
            held = (design.frame.resolved(each.column) for each in product if each not in others)
            kept = [
                as_factor(design.frame, name) if name == curves.variables.group else trend
                for name in held
            ]
            labels.append(":".join(dict.fromkeys([label_of(others), *kept])))
    text = " + ".join(dict.fromkeys([*labels, *[trend] * (curves.n_groups == 1)]))
    try:
        return text if Design.of(curves, f"~ {text}").mean.size > design.mean.size else None
    except DataError:
        return None


def _changes(old: Design, new: Design) -> list[str]:
    changes = ["a richer trend"] * (old.mean.size != new.mean.size)
    if new.strata and not old.strata:
        return [*changes, "a covariance for each group"]
    is_richer = old.structure.n_parameters != new.structure.n_parameters
    return changes + ["a richer covariance"] * is_richer
