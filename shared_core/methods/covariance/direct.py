"""`covariance-direct`: the restricted likelihood ratio for an added random t² term."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.plots import Histogram
from shared_core.base.schema import Notice
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.citations import CHEN_XIAO_STAICU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.framework.surfaces import pair_counts, spaced_places, surfaces_at
from shared_core.inference.likelihood_ratio import LikelihoodRatio
from shared_core.inference.p_values import monte_carlo_se, resampling_p_value
from shared_core.methods.covariance.direct_report import conclusion, mean_notice, present
from shared_core.methods.covariance.null_report import polynomial_report
from shared_core.methods.covariance.schema import (
    CovarianceDirectDetails,
    CovarianceDirectOptions,
)
from shared_core.methods.covariance.score_checks import (
    ASSUMPTIONS,
    check_leftovers,
    few_subjects_notices,
    heavy_tails_notices,
)
from shared_core.methods.covariance.score_null import mean_span, unit_response
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.structures import polynomial
from shared_core.model.fit import EXACT, Fit, fit_model
from shared_core.model.span import Span
from shared_core.model.splines import polynomial_columns
from shared_core.model.thin_plate import ThinPlateSmoother

# The null law has all but reached its limit by this many subjects, and each costs a draw.
MAX_SUBJECTS = 1000
# Two fits that agree to the optimiser's accuracy both lie on the boundary.
NO_GAIN = 1e-6
# A second look only has to tell whether a rejection stands.
ROUGH = 0.01


@dataclass(frozen=True)
class DirectFit:
    """Both models, fitted to the residuals in multiples of `unit`."""

    curves: Curves
    unit: float
    null: Fit[MixedCovariance]
    alternative: Fit[MixedCovariance]
    law: LikelihoodRatio

    @property
    def statistic(self) -> float:
        return _ratio(self.null, self.alternative)


def check(curves: Curves, options: CovarianceDirectOptions) -> CovarianceDirectOptions:
    check_leftovers(curves, 2)
    return options


def prepare(curves: Curves, options: CovarianceDirectOptions) -> DirectFit:
    response, unit = unit_response(curves)
    residuals = ThinPlateSmoother(curves.scaled_grid, curves.grid_index).residuals(response)
    null, richer = _fits(curves, residuals, Span.of(np.ones((curves.n_rows, 1))), EXACT)
    return DirectFit(curves, unit * null.scale, null, richer, null_law(curves))


def null_law(curves: Curves) -> LikelihoodRatio:
    """Return the ratio's law in the model with a fixed intercept and the random t² term alone."""
    terms = curves.sum_by_curve(polynomial_columns(curves.scaled_time**2, 3))
    if len(terms) > MAX_SUBJECTS:
        ranks = (2 * np.arange(MAX_SUBJECTS) + 1) * len(terms) // (2 * MAX_SUBJECTS)
        terms = terms[np.argsort(terms[:, 2], kind="stable")[ranks]]
    sizes, squares, fourth_powers = terms.T
    rows = round(sizes.sum())
    zeta = np.linalg.eigvalsh(np.diag(fourth_powers) - np.outer(squares, squares) / rows)
    # Thinning can leave only curves of one row, and the noise needs a degree of freedom.
    return LikelihoodRatio.restricted(zeta[zeta > 1e-10 * zeta[-1]][-(rows - 2) :], rows - 1)


def resample(fit: DirectFit, rng: np.random.Generator, size: int) -> Matrix:
    return fit.law.simulate(rng, size)[:, None]


def finish(fit: DirectFit, draws: Matrix, alpha: float) -> Finding[CovarianceDirectDetails]:
    p_value = resampling_p_value(fit.statistic, draws[:, 0])
    return Finding(
        statistic=fit.statistic,
        p_value=p_value,
        p_value_se=monte_carlo_se(p_value, len(draws)),
        conclusion=conclusion(fit.curves.variables, p_value, alpha),
        details=_details(fit, draws[:, 0]),
        warnings=[
            *few_subjects_notices(fit.curves, 2),
            *heavy_tails_notices(fit.null.structure.effects.studentised(fit.null.residuals)),
            *(_mean_notices(fit.curves, draws[:, 0], alpha) if p_value <= alpha else ()),
        ],
    )


def _fits(
    curves: Curves, response: Vector, mean: Span, within: float
) -> list[Fit[MixedCovariance]]:
    models = polynomial(curves, 2), polynomial(curves, 3, blocks=(2, 1))
    return [fit_model(response, mean, model, reml=True, tolerance=within) for model in models]


def _ratio(null: Fit[MixedCovariance], alternative: Fit[MixedCovariance]) -> float:
    gain = null.deviance - alternative.deviance
    return gain if gain > NO_GAIN else 0.0


def _mean_notices(curves: Curves, draws: Vector, alpha: float) -> Iterator[Notice]:
    """Check a rejection with the mean estimated inside both models.

    The paper's smoother takes the rows as independent. Where subjects are seen at different times,
    their effects leak into it. All the residuals then share a bend, which passes for a random one.
    """
    null, richer = _fits(curves, curves.response, mean_span(curves, 2), ROUGH)
    if (p_value := resampling_p_value(_ratio(null, richer), draws)) > alpha:
        yield mean_notice(p_value)


def _details(fit: DirectFit, draws: Vector) -> CovarianceDirectDetails:
    curves, square = fit.curves, fit.unit**2
    fitted = [each.structure.effects for each in (fit.null, fit.alternative)]
    null, alternative = (square * each.loadings @ each.loadings.T for each in fitted)
    places = spaced_places(curves)
    powers = polynomial_columns(curves.scaled_grid[places], 3)
    added = float(alternative[2, 2]) if fit.statistic else 0.0
    return CovarianceDirectDetails(
        null_model=polynomial_report(curves, "linear", null, fitted[0].noise[0] * square),
        alternative_model=polynomial_report(
            curves, "quadratic", alternative, fitted[1].noise[0] * square
        ),
        quadratic_variance=added / curves.time_half_range**4,
        bend=np.sqrt(added),
        surfaces=surfaces_at(
            curves.grid[places],
            powers[:, :2] @ null @ powers[:, :2].T,
            powers @ alternative @ powers.T,
            pair_counts(curves, curves.scaled_grid[places]),
        ),
        null_statistics=Histogram.of(draws),
    )


def cost(curves: Curves, options: CovarianceDirectOptions) -> float:
    each = 3e-6 + 3e-8 * min(curves.n_curves, MAX_SUBJECTS)
    smoother = 1e-8 * len(curves.grid) * min(len(curves.grid), 2000)
    return 0.02 + 4e-6 * curves.n_rows + smoother + options.n_resamples * each


METHOD = Method(
    name="covariance-direct",
    question="Does a random quadratic term improve on a random intercept and slope?",
    citations=(CHEN_XIAO_STAICU,),
    needs=Needs(min_times=3),
    options=CovarianceDirectOptions,
    details=CovarianceDirectDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=lambda curves: 1000),
    cost=cost,
    present=present,
    assumes=lambda _: ASSUMPTIONS,
)
