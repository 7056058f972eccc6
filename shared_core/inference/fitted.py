"""A formula fitted to curves: by REML or, for a binary or count response, by its equations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.caching import kept_on_first
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Curves
from shared_core.formula.design import Design
from shared_core.formula.grammar import backticked
from shared_core.formula.identification import refuse_unidentified
from shared_core.inference.contrasts import Comparisons, Contrasts
from shared_core.inference.diagnostics import Diagnostics
from shared_core.inference.vcov import ObservedInformation, Sandwich, Satterthwaite
from shared_core.model.censored import added_log_likelihood, fit_gaussian, latent_structure
from shared_core.model.covariance.errors import MIN_NOISE
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stratified import Stratified
from shared_core.model.covariance.visit_errors import VisitErrors
from shared_core.model.family import fit_linked, fit_mean
from shared_core.model.fit import MIN_DAMPING, Fit

# In deviance: the gain at which a fit stops, and the most that may be left in one that converged.
TOLERANCE, LINKED_TOLERANCE, LEFT_OVER = 1e-8, 1e-4, 1e-3
REFITTED = 1e-5
# The errors are on their boundary if the data holds less than this information on a coordinate.
FLAT = 1e-3
# A matrix of correlations with a smaller eigenvalue has run away towards an endless likelihood.
SINGULAR = 1e-9
# Log odds beyond this are a risk within 1 in 10,000 of none or all.
CERTAIN = 9.2
MIN_CLUSTERS = 3
SIMPLER = {"us": "ar1h", "ar1h": "ar1", "csh": "cs"}
SIMPLER |= {"toeph": "ar1h", "adh": "ar1h", "toep": "ar1", "ad": "ar1"}


def fit_formula(curves: Curves, formula: str) -> "FittedModel":
    """Fit a formula that names the curves' own columns and covariates, or raise `DataError`."""
    return fit_design(Design.of(curves, formula))


def fit_design(design: Design, tolerance: float = TOLERANCE) -> "FittedModel":
    refuse_unidentified(design)
    return FittedModel.of(design, tolerance)


def _fit(design: Design, tolerance: float) -> Fit[Any]:
    units, mean, structure = design.units, design.mean, design.structure
    if not units.variables.link:
        return fit_gaussian(units, mean, structure, reml=True, tolerance=tolerance, starts_far=True)
    if design.formula.errors is None:
        return fit_mean(units, mean)
    return fit_linked(units, mean, structure, reml=True, tolerance=LINKED_TOLERANCE)


def _refitted(units: Curves, fit: Fit[MixedCovariance]) -> Fit[MixedCovariance]:
    structure = fit.structure.uncached()
    return fit_gaussian(units, fit.mean, structure, reml=True, tolerance=REFITTED, start=fit)


@kept_on_first
def _diagnostics(curves: Curves, used: frozenset[str]) -> Diagnostics:
    kept = {name: each for name, each in curves.covariates.items() if name in used}
    return Diagnostics(replace(curves, covariates=kept))


def _is_singular(covariance: Matrix) -> bool:
    deviations = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(deviations, deviations)
    return bool(min(np.linalg.eigvalsh(correlations)[0], 1e3 * deviations.min() ** 2) < SINGULAR)


@dataclass(frozen=True, eq=False)
class FittedModel:
    design: Design
    _make: Callable[[], Fit[Any]]

    @classmethod
    def of(cls, design: Design, tolerance: float = TOLERANCE) -> Self:
        fit = _fit(design, tolerance)
        return cls(design, lambda: fit)

    @classmethod
    def on_demand(cls, design: Design) -> Self:
        """Fit it only if it must be. The check of a trend needs nothing but the design."""
        return cls(design, partial(_fit, design, TOLERANCE))

    @cached_property
    def fit(self) -> Fit[Any]:
        """On the rows of `design.units`."""
        return self._make()

    def uncached(self) -> Self:
        """Return the same model without the factorisations, which fill much memory."""
        if not self.is_gaussian:
            return self
        fit = replace(self.fit, structure=self.fit.structure.uncached())
        return type(self)(self.design, lambda: fit)

    @cached_property
    def refitted(self) -> Self:
        """The fit taken on from a loose tolerance, until its effects hold to about four digits."""
        if not self.is_gaussian:
            return self
        return type(self)(self.design, partial(_refitted, self.design.units, self.fit))

    @property
    def is_gaussian(self) -> bool:
        return not self.design.units.variables.link

    @property
    def log_likelihood(self) -> float:
        """The restricted log likelihood of a Gaussian response, on lme4's and SAS's scale."""
        factor = self.design.fixed.factor
        free = self.design.units.n_rows - len(factor)
        constant = free * (np.log(2 * np.pi) / 2 + np.log(self.fit.scale))
        constant -= added_log_likelihood(self.fit)
        return -float(self.fit.deviance / 2 + constant + np.log(np.abs(np.diag(factor))).sum())

    @property
    def n_covariance_parameters(self) -> int:
        return int(self.fit.structure.n_parameters)

    @cached_property
    def converged(self) -> bool:
        if not self.is_gaussian or (self.fit.bounds and not self.fit.converged):
            return self.fit.converged
        (gradient, hessian), structure = self._newton_system, latent_structure(self.fit)
        if isinstance(structure.errors, Noise) and structure.noise.variances.max() < 2 * MIN_NOISE:
            return False
        errors = structure.errors
        for part in errors.parts if isinstance(errors, Stratified) else [errors]:
            if isinstance(part, VisitErrors) and not structure.random and _is_singular(part.matrix):
                return False
        damped = hessian + MIN_DAMPING * np.eye(len(gradient))
        return bool(abs(gradient @ np.linalg.solve(damped, gradient)) < LEFT_OVER)

    @property
    def on_boundary(self) -> bool:
        return bool(self._at_boundary)

    @cached_property
    def contrasts(self) -> Contrasts:
        """With the model's own variance or, for a binary or count response, the sandwich."""
        own = ObservedInformation if self.fit.bounds else Satterthwaite
        kind = own if self.is_gaussian else Sandwich
        return Contrasts(Comparisons(self.design), kind(self.design.units, self.fit))

    @cached_property
    def sandwich(self) -> Contrasts | None:
        """The same with the sandwich, if there are enough independent units for one."""
        units = self.design.units
        if units.n_clusters < MIN_CLUSTERS:
            return None
        vcov = Sandwich(units, self.fit, is_joint=self.diagnostics.informative_dropout)
        return replace(self.contrasts, vcov=vcov)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """They know only of the covariates that the formula adjusts for."""
        curves, frame = self.design.curves, self.design.frame
        used = {frame.resolved(each.column) for each in self.design.formula.fixed.variables}
        used -= {curves.variables.time, curves.variables.group}
        return _diagnostics(curves, frozenset(used))

    @property
    def without_outliers(self) -> "FittedModel":
        """The same formula on all but the few values far from the rest, if it can be fitted.

        One such value sways every variance, and with them the sign of every other unit's score.
        """
        return self._trimmed or self

    def notices(self) -> Iterator[Notice]:
        if not self.converged:
            yield Notice(
                code="not_converged",
                message="The fit did not converge, so its estimates, intervals and p-values cannot "
                f"be trusted. The data is too thin or too exact for it. Try {self.simpler()}.",
            )
        elif self._is_separated:
            yield Notice(
                code="boundary_fit",
                message="Some fitted risks are all but 0 or 1, as when the terms tell the events "
                "from the rest. Such ratios give a direction, not a size. Use fewer terms.",
            )
        elif self.on_boundary:
            yield Notice(
                code="boundary_fit",
                message=f"The fit lies on the boundary: in {' and '.join(self._at_boundary)}, a "
                "variance is zero or a correlation is at its limit. The estimates stand, but the "
                "data does not support that much structure, and a simpler one would fit as well.",
            )

    @cached_property
    def _trimmed(self) -> "FittedModel | None":
        """Never the model itself, which would then wait for the garbage collector."""
        curves = self.design.curves
        if not self.is_gaussian or not len(far := self.diagnostics.outliers()[0]):
            return None
        try:
            kept = select_rows(curves, ~np.isin(np.arange(curves.n_rows), far))
            model = fit_formula(kept, self.design.formula.text)
        except DataError:
            return None
        return model if model.converged else None

    @property
    def _is_separated(self) -> bool:
        is_binary = self.design.units.variables.family == "binomial"
        return is_binary and float(np.abs(self.fit.fitted).max()) > CERTAIN

    @cached_property
    def _newton_system(self) -> tuple[Vector, Matrix]:
        """The deviance's gradient and curvature."""
        system = self.fit.structure.newton_system(self.fit.weighted_columns)
        return system.gradient, system.hessian

    @cached_property
    def _at_boundary(self) -> list[str]:
        if not self.is_gaussian:
            return []
        structure, errors = self.fit.structure, self.design.formula.errors
        pairs = zip(self.design.blocks, structure.singular_blocks(), strict=True)
        texts = [quoted(part.text) for (_, part, _), is_singular in pairs if is_singular]
        count = structure.errors.n_parameters
        own = self._newton_system[1][:count, :count]
        if np.linalg.eigvalsh(own)[0] < FLAT:
            texts.append(quoted(errors.text) if errors else "the noise")
        return list(dict.fromkeys(texts))

    def simpler(self) -> str:
        formula = self.design.formula
        subject = backticked(self.design.curves.variables.subject)
        if (errors := formula.errors) and errors.kind in SIMPLER:
            return f"{quoted(errors.as_kind(SIMPLER[errors.kind]))} for the errors"
        if not self.is_gaussian:
            return "fewer terms, or merge visits or groups that have few events"
        if errors and formula.random:
            return f"the model without {quoted(errors.text)}"
        if len(formula.random) == 1 and not formula.random[0].terms.products:
            return "fewer terms, and check that the response holds measurements, not fitted values"
        return f"{quoted(f'(1 | {subject})')} as the only random or error term"
