"""The quasi F-statistic and its p-values, for each hypothesis within one full model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from shared_core.base.arrays import Array, Matrix
from shared_core.base.schema import Output
from shared_core.framework.method import Deference
from shared_core.methods.covariates.hypotheses import (
    Hypothesis,
    Model,
    TermOptions,
    TermTest,
)
from shared_core.methods.covariates.quasi_f_law import (
    KnownWeights,
    LowRankLaw,
    Spectrum,
    gap_patterns,
)
from shared_core.methods.covariates.visits import (
    Visits,
    bases_by_time,
    ranks,
    residuals,
)
from shared_core.model.orthonormal import COLLINEAR

INTERCEPT = "(Intercept)"
AUTO_SECONDS = 20.0


class QuasiFOptions(TermOptions):
    """Options of the quasi F-test."""

    missing: Literal["pairwise", "complete"] = "pairwise"
    """Estimate each covariance from the subjects seen at both times, or at every time."""
    p_method: Literal["auto", "exact", "three-moment"] = "auto"
    """`three-moment` is quicker, but poor for small p. `auto` is exact if that takes seconds."""
    bin_width: float | None = Field(default=None, gt=0)
    """Put drifting visit times into bins of this width, in the units of time."""
    calibration: Deference = "robust"


class QuasiFLaw(Output):
    """Both p-values of a quasi F-test, and the law behind the approximate one."""

    p_three_moment: float
    """The p-value by Pearson's three-moment approximation."""
    p_exact: float | None
    """The p-value by numerical inversion, where that was computed."""
    a: float | None
    """The scale of the approximating chi-square, in the response's units squared."""
    d: float | None
    """Its degrees of freedom."""
    q0: float | None
    """The point at which its tail is taken: the upper tail if `a` is positive."""
    df_tested: float
    """The tested columns, averaged over the times."""


class QuasiFTerm(QuasiFLaw, TermTest):
    """A quasi F-test with both of its p-values."""


@dataclass(frozen=True, eq=False)
class FullFit:
    """The full model at every time, which all the hypotheses share."""

    model: Model
    visits: Visits
    options: QuasiFOptions

    @cached_property
    def basis(self) -> Array:
        return bases_by_time(np.concatenate([self.visits.intercept, self.visits.columns], axis=2))

    @cached_property
    def scale(self) -> float:
        """A unit of the response in which sixth powers stay in range."""
        return float(np.abs(residuals(self.visits.response, self.basis)).max()) or 1.0

    @cached_property
    def residuals(self) -> Matrix:
        return residuals(self.visits.response, self.basis) / self.scale

    @cached_property
    def df_residual(self) -> float:
        return float(np.mean(self.visits.seen.sum(axis=1) - ranks(self.basis)))

    @cached_property
    def is_fixed(self) -> bool:
        """Whether every time has the same subjects and the same covariates."""
        visits = self.visits
        return bool(visits.seen.all() and np.all(visits.columns == visits.columns[0]))

    @cached_property
    def spectrum(self) -> Spectrum:
        seen, errors = self.visits.seen, self.residuals
        used = seen.all(axis=0) if self.options.missing == "complete" else slice(None)
        counts = seen[:, used].astype(float) @ seen[:, used].T
        return Spectrum(errors[:, used] @ errors[:, used].T / np.maximum(counts, 1), seen)

    @property
    def has_intercept_row(self) -> bool:
        return len(self.model.table) > 1

    def split(self, hypothesis: Hypothesis | None) -> tuple[Array, int]:
        """Return a basis whose first so many columns span the reduced model; None drops the 1."""
        intercept, columns = self.visits.intercept, self.visits.columns
        if hypothesis is None:
            return bases_by_time(np.concatenate([columns, intercept], axis=2)), columns.shape[2]
        both = columns @ np.hstack([hypothesis.kept, hypothesis.tested])
        if self.model.is_reduced and hypothesis is self.model.hypotheses[0]:
            # Where such a combination of columns vanishes, rounding must not leave a direction.
            sizes = np.abs(both).max(axis=1, keepdims=True)
            both *= sizes > COLLINEAR * sizes.max(axis=0)
        basis = bases_by_time(np.concatenate([intercept, both], axis=2))
        return basis, 1 + hypothesis.kept.shape[1]

    def seconds(self, exact: bool) -> float:
        """Estimate the time of all the tests."""
        times, curves, columns = map(int, self.basis.shape)
        side, tests = times * columns, len(self.model.hypotheses) + self.has_intercept_row
        fitting = 2e-3 + 2e-8 * curves * side * columns
        if self.is_fixed:
            return tests * (fitting + 1e-9 * times * curves * min(times, curves))
        gappy = curves - int(gap_patterns(self.visits.seen)[2].max())
        sandwich = 2e-9 * gappy * times * side + 2e-10 * gappy * times**3 + 5e-9 * side**2
        inversion = 20 * sandwich + 170 * (4e-8 * side**2 + 1e-10 * side**3) if exact else 0.0
        return tests * (fitting + 3 * sandwich + 1e-10 * side**2 * (side + curves) + inversion)

    @cached_property
    def is_exact(self) -> bool:
        if self.options.p_method == "auto":
            return self.is_fixed or self.seconds(exact=True) <= AUTO_SECONDS
        return self.options.p_method == "exact"

    def test(self, hypothesis: Hypothesis | None, tick: Callable[[], None]) -> QuasiFTerm | None:
        """Test one hypothesis. Return None if the two models agree at every time."""
        basis, n_kept = self.split(hypothesis)
        df_tested = float(ranks(basis[:, :, n_kept:]).mean())
        if df_tested == 0:
            return None
        explained = basis[:, :, n_kept:].mT @ self.visits.response[:, :, None] / self.scale
        excess = float(np.square(explained).sum() / np.square(self.residuals).sum())
        law: KnownWeights | LowRankLaw
        if self.is_fixed:
            values = np.linalg.svd(self.residuals, compute_uv=False) ** 2 / basis.shape[1]
            degrees = np.repeat([df_tested, self.df_residual], len(values))
            law = KnownWeights(np.concatenate([values, -excess * values]), degrees)
        else:
            law = LowRankLaw(self.spectrum, basis, n_kept, excess)
        moments, p_exact = law.three_moments(), None
        if self.is_exact:
            p_exact = 1.0 if excess < 1e-24 else _exact_if_possible(law, tick)
        return QuasiFTerm(
            term=INTERCEPT,
            statistic=excess * self.df_residual / df_tested,
            p_value=moments.p_value if p_exact is None else p_exact,
            p_holm=None,
            p_three_moment=moments.p_value,
            p_exact=p_exact,
            a=None if moments.a is None else moments.a * self.scale**2,
            d=moments.d,
            q0=moments.q0,
            df_tested=df_tested,
        )


def _exact_if_possible(law: KnownWeights | LowRankLaw, tick: Callable[[], None]) -> float | None:
    try:
        return law.exact(tick)
    except np.linalg.LinAlgError:
        # A pairwise covariance can be so indefinite that it describes no distribution.
        return None
