"""What to fit, and which variance to take, where the data contradicts a model.

| The data shows | The repair |
| --- | --- |
| Groups with different covariances | A covariance for each group |
| A trend that does not fit | The usual trend for the design |
| A confounder whose effect changes | A trend for that covariate |
| A covariance that does not fit | The sandwich and, under dropout or censoring, the usual one |
| Dropout after earlier values | The observed information; for GEE also a flexible covariance |

A repair replaces the model's own answer only where it matters.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import chdtrc, fdtrc, stdtrit

from shared_core.base.errors import DataError, quoted
from shared_core.base.words import joined
from shared_core.formula.default import (
    MAX_COMPARED_VISITS,
    has_visits,
    is_crossover,
)
from shared_core.formula.design import Design
from shared_core.formula.grammar import spelt
from shared_core.formula.richer import richer_formulas, richer_mean, steady_confounders
from shared_core.inference.contrasts import Contrasts
from shared_core.inference.effects import AnyEffect, Effect, determined
from shared_core.inference.fitted import FittedModel, fit_design
from shared_core.inference.flexible import covariances_differ
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.inference.vcov import ObservedInformation, Sandwich

Variance = Literal["satterthwaite", "kenward-roger", "observed-information", "sandwich"]
# A repair matters if it moves a standard error by this share, or an estimate by this share of it.
SE_MOVED, ESTIMATE_MOVED = 0.1, 0.25
# What the observed information adds is a bias, so a smaller share of that already costs coverage.
SE_WIDENED = 0.03
SHARED_LEVEL, CHANGE_LEVEL = 0.05, 0.1
DROPOUT = "dropout follows earlier values"


@dataclass(frozen=True, eq=False)
class Repair:
    """`model` takes the place of that of `original`. `causes` are clauses that say why."""

    original: Design
    model: FittedModel
    contrasts: Contrasts
    causes: list[str]

    @property
    def variance(self) -> Variance:
        if isinstance(self.contrasts.vcov, Sandwich):
            return "sandwich"
        return "observed-information" if self._is_observed else "satterthwaite"

    @property
    def in_words(self) -> str:
        changes = _changes(self.original, self.model.design)
        if self._is_observed:
            changes.append("standard errors from the observed information")
        elif self.model.is_gaussian and self.variance == "sandwich":
            changes.append("sandwich errors")
        return f"with {joined(changes)}, since {joined(self.causes)}"

    @property
    def _is_observed(self) -> bool:
        if isinstance(vcov := self.contrasts.vcov, Sandwich):
            return vcov.is_joint and not self.model.is_gaussian
        return isinstance(vcov, ObservedInformation)

    def matters(self, own: Sequence[AnyEffect], repaired: Sequence[AnyEffect]) -> bool:
        """Whether it moves any of the effects that both give."""
        before = {each.key: each for each in own if isinstance(each, Effect)}
        only_errors = self._is_observed and self.model.design is self.original
        limit = SE_WIDENED if only_errors else SE_MOVED
        return any(
            abs(new.linear - old.linear) > ESTIMATE_MOVED * new.se
            or max(new.se / old.se, _margin(new) / _margin(old)) > 1 + limit
            or new.se / old.se < 1 - SE_MOVED
            for new in determined(repaired)
            if (old := before.get(new.key)) and old.se
        )


def repairs(model: FittedModel, *, covariance_failed: bool, trend_failed: bool) -> Iterator[Repair]:
    """Yield the repair that the checks and diagnostics call for, and then any lesser one."""
    if not model.converged:
        return
    original, names = model.design, model.design.curves.variables
    has_dropout = model.diagnostics.informative_dropout
    # A confounder's misfit would pass for other faults, so those are looked for without it.
    adjusted, causes = _with_changing_confounders(model)
    design = adjusted.design
    differs, unit = _groups_differ(adjusted), ignored_unit(design)
    richer = _richer_mean(design) if trend_failed and not is_crossover(design.curves) else None
    # The means then rest on the covariance, so no sandwich can make up for a wrong one.
    is_incomplete = has_dropout or design.curves.censoring is not None
    # No check looks at a working covariance, so only one that assumes nothing is trusted.
    is_assumed = not model.is_gaussian and not _is_free(design) and bool(design.formula.errors)
    takes_usual = is_incomplete and (covariance_failed or is_assumed or unit == names.subject)
    refit, is_wanted = _refit(adjusted, richer, takes_usual, names.group if differs else None)

    misfit = ["the model's covariance does not fit"] * (covariance_failed and not unit)
    doubts = list(_doubts(adjusted, has_failed=covariance_failed, groups_differ=differs))
    causes += ["the groups' covariances differ"] * differs
    causes += ["the model's trend does not fit"] * bool(richer)
    causes += [*misfit, *doubts, *[DROPOUT] * has_dropout]
    is_free = refit is not adjusted and _is_free(refit.design)
    is_doubted = doubts or (misfit and not is_free) or not is_wanted
    if refit.is_gaussian and is_doubted and refit.sandwich:
        yield Repair(original, refit, refit.sandwich, causes)
    elif _changes(original, refit.design):
        contrasts = _observed(refit) if is_incomplete else refit.contrasts
        yield Repair(original, refit, contrasts, causes)
    if has_dropout:
        yield Repair(original, model, _observed(model), [DROPOUT])


def _margin(effect: Effect) -> float:
    """A repair with the same standard error may yet have far fewer degrees of freedom."""
    return float(stdtrit(effect.df, 0.975)) * effect.se


def _is_free(design: Design) -> bool:
    return design.formula.errors is not None and design.formula.errors.kind == "us"


def _observed(model: FittedModel) -> Contrasts:
    if not model.is_gaussian:
        return model.sandwich or model.contrasts
    return replace(model.contrasts, vcov=ObservedInformation(model.design.units, model.fit))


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


def _doubts(model: FittedModel, *, has_failed: bool, groups_differ: bool) -> Iterator[str]:
    """Yield what no refit mends, and so calls for the sandwich."""
    design, names = model.design, model.design.curves.variables
    if unit := ignored_unit(design):
        yield f"the model takes the rows of one {quoted(unit)} as unrelated"
    if not model.is_gaussian:
        return
    if not (unit or has_failed) and _clusters_move_by_visit(model):
        yield f"the rows of one {quoted(names.cluster or names.subject)} move together by visit"
    if not (groups_differ or design.strata) and model.diagnostics.spread_differs_by_terms():
        yield "the spread differs with the group or a covariate"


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
    model: FittedModel, mean: str | None, takes_usual: bool, by: str | None
) -> tuple[FittedModel, bool]:
    """Return the first formula that can be fitted, and whether it is the one that was wanted."""
    if not (mean or takes_usual or by):
        return model, True
    for text, is_wanted in richer_formulas(model.design, mean, by, takes_usual=takes_usual):
        with suppress(DataError, np.linalg.LinAlgError):
            refit = fit_design(Design.of(model.design.curves, text, like=model.design))
            if refit.converged:
                return refit, is_wanted
    return model, False


def _with_changing_confounders(model: FittedModel) -> tuple[FittedModel, list[str]]:
    """Give a trend to the `steady_confounders` that a score test of a parabola calls for."""
    design, found = model.design, {}
    for variable, terms in steady_confounders(design, ReferenceGrid.of(design).determined).items():
        coding, time = design.fixed.matrix.codings[variable], design.units.scaled_time[:, None]
        own = coding.at(coding.source[design.nesting.order])
        own = own - own.mean(axis=0)
        wider = design.mean.extended(np.hstack([own * time, own * time**2]))
        with suppress(np.linalg.LinAlgError):
            total = model.fit.scores(design.units, wider).total
            if len(total) and chdtrc(len(total), total @ total) < CHANGE_LEVEL:
                found[terms] = f"the effect of the confounder {quoted(variable.column)} changes"
    mean = " + ".join([spelt(design.formula.fixed), *found]) if found else None
    refit = _refit(model, mean, takes_usual=False, by=None)[0]
    return refit, [] if refit is model else [*dict.fromkeys(found.values())]


def _richer_mean(design: Design) -> str | None:
    """Return None if the usual trend adds nothing to the model's."""
    text = richer_mean(design, ReferenceGrid.of(design).determined)
    with suppress(DataError):
        if Design.of(design.curves, f"~ {text}").mean.size > design.mean.size:
            return text
    return None


def _changes(old: Design, new: Design) -> list[str]:
    changes = ["a richer trend"] * (old.mean.size != new.mean.size)
    if new.strata and not old.strata:
        return [*changes, "a covariance for each group"]
    is_richer = old.structure.n_parameters != new.structure.n_parameters
    return changes + ["a richer covariance"] * is_richer
