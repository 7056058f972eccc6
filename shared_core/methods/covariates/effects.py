"""How large the covariates' effects are: their curves over time, and one number for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from shared_core.base.plots import Series
from shared_core.data.curves import Curves
from shared_core.inference.coefficient_curves import CoefficientCurves, coefficient_curves
from shared_core.inference.curve_effects import average_effects, column_weights, contrast_scale
from shared_core.inference.effects import AnyEffect
from shared_core.inference.flexible import strata_of
from shared_core.methods.covariates.hypotheses import Model
from shared_core.model.fit import Fit


@dataclass(frozen=True, eq=False)
class TermEffects:
    """The `model`'s columns are on the rows of `curves`. `warm_start` is a flexible fit."""

    curves: Curves
    model: Model
    warm_start: Fit[Any] | None = None

    @cached_property
    def estimator(self) -> CoefficientCurves:
        strata = strata_of(self.curves, self.model.columns_of(self.model.hypotheses[0]))
        return coefficient_curves(self.curves, self.model.columns, strata, self.warm_start)

    def averages(self, alpha: float) -> list[AnyEffect]:
        return average_effects(self.estimator, self.model.contrasts, alpha)

    def series(self, alpha: float) -> list[Series]:
        """Return each column's curve with a pointwise band, and a gap where it is undetermined."""
        columns, shown = self.model.columns, contrast_scale(self.curves.variables)
        return [
            self.estimator.curve(weights).series(label, alpha, shown)
            for label, weights in zip(columns.labels, column_weights(columns), strict=True)
        ]
