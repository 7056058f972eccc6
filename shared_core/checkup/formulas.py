"""The models that a checkup chooses among, as formulas of `mixed-model`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.errors import DataError
from shared_core.checkup.component_tests import Answer
from shared_core.checkup.effects import Asked, ModelEffects
from shared_core.checkup.roles import HIGHEST_DEGREE, Roles
from shared_core.checkup.schema import DEGREES, ErrorShape, RandomShape, TrendShape
from shared_core.data.terms import Term
from shared_core.formula.default import ENOUGH_UNITS, as_number
from shared_core.formula.design import Design
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import Grouping, backticked, error_term, parse_formula, random_term
from shared_core.inference.fitted import FittedModel, fit_design
from shared_core.methods.covariance.schema import DESCRIPTIONS

# The columns of a smooth random curve, beside its intercept.
RANDOM_SPLINES = 5
# A fit that stops at this gain in deviance is close enough to rank models by their AIC.
ROUGH = 0.05
# Of the model matrices that stay while another is fitted. A fit holds several times as many.
KEPT_CELLS = 12_000_000
OWN_EFFECTS = {**DESCRIPTIONS, "none": "no random effect", "smooth": "a random spline"}


@dataclass(frozen=True)
class Mean:
    """`size` counts a smooth trend's columns. The `crossed` terms get a trend of their own."""

    trend: TrendShape
    crossed: tuple[Term, ...] = ()
    size: int = 0

    @property
    def crossed_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.crossed for name in term.columns))

    @property
    def name(self) -> str:
        if self.trend == "smooth":
            return f"a spline with {self.size} degrees of freedom"
        return "a mean for each visit" if self.trend == "visits" else f"a {self.trend} trend"


@dataclass(frozen=True)
class CovarianceShape:
    """`size` counts a smooth random curve's columns. `by_group` gives each group its own."""

    random: RandomShape
    errors: ErrorShape = "independent"
    size: int = RANDOM_SPLINES
    by_group: bool = False

    @classmethod
    def of(cls, text: str, n_outer: int) -> Self:
        """Read it from a repair's formula, whose first `n_outer` random terms are a cluster's."""
        formula = parse_formula(text)
        errors: ErrorShape = "independent"
        if formula.errors:
            errors = "unstructured" if formula.errors.kind == "us" else "serial"
        shape = cls("none", errors, by_group=any(part.by for part in formula.parts))
        if not (own := formula.random[n_outer:]):
            return shape
        if not (variables := own[0].terms.variables):
            return replace(shape, random="intercept")
        if (trend := variables[0]).function == "ns":
            return replace(shape, random="smooth", size=trend.size)
        degrees: dict[int, RandomShape] = {2: "quadratic", 3: "cubic"}
        return replace(shape, random=degrees[trend.size] if trend.function == "poly" else "linear")

    @property
    def name(self) -> str:
        if self.errors == "unstructured":
            return "an unstructured covariance"
        serial = " with serial correlation" if self.errors == "serial" else ""
        return OWN_EFFECTS[self.random] + serial


@dataclass(frozen=True)
class Rank:
    """What is kept of a candidate's fit."""

    log_likelihood: float
    aic: float

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        return cls(model.log_likelihood, 2 * (model.n_covariance_parameters - model.log_likelihood))


@dataclass(frozen=True)
class Known:
    """What the fits gave, by formula, here or in another process. Those in `effects` converged.

    `trends` holds the checks of the splines.
    """

    ranks: dict[str, Rank] = field(default_factory=dict)
    effects: dict[str, ModelEffects] = field(default_factory=dict)
    trends: dict[str, Answer] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Formulas:
    roles: Roles
    known: Known = field(default_factory=Known)
    _fits: dict[str, FittedModel | DataError] = field(default_factory=dict)

    @property
    def usual_covariance(self) -> CovarianceShape:
        """The one that a checkup starts from."""
        return CovarianceShape("linear" if self.roles.has_slopes else "intercept")

    @property
    def wide_mean(self) -> Mean:
        """A mean for the covariance's check, which adds a curve for each group by itself."""
        roles = self.roles
        degree = min(HIGHEST_DEGREE, len(roles.modelled.grid) - 1)
        if degree < 2 or all(term is roles.group for term in roles.crossed):
            return Mean("linear", roles.crossed)
        return Mean("quadratic" if degree == 2 else "cubic", roles.crossed)

    @cached_property
    def outer(self) -> str | None:
        """The column whose levels hold several curves. A formula has room for only one."""
        curves, names = self.roles.modelled, self.roles.modelled.variables
        if curves.n_subjects < curves.n_curves:
            return names.subject
        return names.cluster if curves.n_clusters < curves.n_curves else None

    @property
    def has_outer_slopes(self) -> bool:
        curves = self.roles.modelled
        units = curves.n_subjects if self.outer == curves.variables.subject else curves.n_clusters
        return self.roles.has_slopes and units >= ENOUGH_UNITS

    def fit(self, text: str) -> FittedModel:
        """Return a rough fit, or raise `DataError` for a model that the data cannot carry."""
        if text not in self._fits:
            try:
                model = fit_design(self._design(text), ROUGH)
                if model.is_gaussian:
                    self.known.ranks[text] = Rank.of(model)
                self._fits[text] = model.uncached()
            except DataError as error:
                self._fits[text] = error
            except np.linalg.LinAlgError:
                message = "The data leaves part of the model undetermined."
                self._fits[text] = DataError("degenerate_data", message)
        if isinstance(found := self._fits[text], DataError):
            raise found
        return found

    def unfitted(self, text: str) -> FittedModel:
        """Return a model for the check of its trend, which makes a fit of its own."""
        return FittedModel.on_demand(self._design(text))

    def rank(self, text: str) -> Rank:
        if text not in self.known.ranks:
            self.fit(text)
        return self.known.ranks[text]

    def effects(self, text: str, asked: Asked) -> ModelEffects:
        """Raise `DataError` if the fit does not converge."""
        found = self.known.effects.get(text)
        if not found or found.asked != asked:
            model = self.converged(text)
            if curves := self.roles.by_treatment:
                model = fit_design(Design.of(curves, text))
            found = self.known.effects[text] = ModelEffects.of(self.roles, model, asked)
        return found

    def converged(self, text: str) -> FittedModel:
        if not (model := self.fit(text).refitted).converged:
            raise DataError("not_converged", "The fit did not converge.")
        return model

    def text(self, mean: Mean, covariance: CovarianceShape) -> str:
        names = self.roles.modelled.variables
        response = backticked(names.response)
        left = f"{names.transform}({response})" if names.transform else response
        random = [] if names.link else self._random(covariance)
        return f"{left} ~ {' + '.join([*self._fixed(mean), *random]) or '1'}"

    def _design(self, text: str) -> Design:
        """Borrow from the latest fit, and then make room for the next."""
        held = [each.design for each in self._fits.values() if isinstance(each, FittedModel)]
        design = Design.of(self.roles.modelled, text, *held[-1:])
        self._make_room()
        return design

    def _make_room(self) -> None:
        """Forget the oldest fits of a large table. They are fitted again if wanted."""
        cells = {k: v.design.n_cells for k, v in self._fits.items() if isinstance(v, FittedModel)}
        for text in list(cells):
            if sum(cells.values()) > KEPT_CELLS:
                del self._fits[text], cells[text]

    def _fixed(self, mean: Mean) -> list[str]:
        if len(self.roles.modelled.grid) == 1:
            return [*map(self._term, self.roles.terms)]
        trend, crossed = self._in_time(mean.trend, mean.size), [*map(self._term, mean.crossed)]
        if crossed:
            trend = f"{bracketed(crossed)} * {trend}"
        return [trend, *(self._term(t) for t in self.roles.terms if t not in mean.crossed)]

    def _random(self, covariance: CovarianceShape) -> list[str]:
        names, parts = self.roles.modelled.variables, []
        unit: Grouping = (names.subject,)
        by = names.group if covariance.by_group else None
        if self.outer == names.subject:
            unit += (str(names.group),)
        elif self.outer:
            # The subjects' labels may restart in each cluster.
            unit = (self.outer, *unit)
        if self.outer:
            shape = "linear" if self.has_outer_slopes else "intercept"
            parts.append(random_term(self._in_time(shape), (self.outer,)))
        if covariance.random != "none":
            parts.append(random_term(self._in_time(covariance.random, covariance.size), unit, by))
        if covariance.errors != "independent":
            kind = "sp_exp" if covariance.errors == "serial" else "us"
            parts.append(error_term(kind, backticked(names.time), unit, by))
        return parts

    def _in_time(self, shape: str, size: int = 0) -> str:
        name = self.roles.modelled.variables.time
        time = backticked(name)
        if shape == "visits":
            return time if self._frame.time_labels else f"factor({time})"
        if shape == "smooth":
            return f"ns({time}, {size})"
        degree = DEGREES[shape]
        return (
            ("1", as_number(self._frame, name))[degree] if degree < 2 else f"poly({time}, {degree})"
        )

    def _term(self, term: Term) -> str:
        return ":".join(self._part(*part) for part in term.parts)

    def _part(self, name: str, power: int) -> str:
        """Levels that are coded as numbers would be read back as one number."""
        column = backticked(name)
        if levels := self.roles.curves.covariates[name].levels:
            return f"factor({column})" if all(map(_is_number, levels)) else column
        return column if power == 1 else f"I({column}^{power})"

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self.roles.modelled)


def bracketed(terms: list[str]) -> str:
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True
