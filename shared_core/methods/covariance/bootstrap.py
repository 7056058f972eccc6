"""`covariance-bootstrap`: the distance between a parametric and a smooth covariance."""

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.citations import CHEN_XIAO_STAICU
from shared_core.framework.method import Method, Resampling, StandIn
from shared_core.framework.results import Finding
from shared_core.inference.p_values import monte_carlo_se, resampling_p_value
from shared_core.methods.covariance.bootstrap_fit import BootstrapFit, basis_size, no_variation
from shared_core.methods.covariance.bootstrap_report import details_of, notices, present
from shared_core.methods.covariance.null_report import verdict
from shared_core.methods.covariance.pair_smoother import PairSmoother
from shared_core.methods.covariance.schema import (
    DESCRIPTIONS,
    EFFECTS,
    CovarianceBootstrapDetails,
    CovarianceBootstrapOptions,
)
from shared_core.methods.covariance.score_checks import ASSUMPTIONS, check_schedules, correlations

NEEDS = Needs(min_times=3)


def check(curves: Curves, options: CovarianceBootstrapOptions) -> CovarianceBootstrapOptions:
    _check_basis(curves, options)
    _check_pairs(curves, options)
    _check_variation(curves)
    check_schedules(curves, options.null)
    return options.model_copy(update={"n_basis": options.n_basis or basis_size(curves, options)})


def resample(fit: BootstrapFit, rng: np.random.Generator, size: int) -> Matrix:
    return fit.resample(rng, size)[:, None]


def finish(fit: BootstrapFit, draws: Matrix, alpha: float) -> Finding[CovarianceBootstrapDetails]:
    p_value = resampling_p_value(fit.statistic, draws[:, 0])
    return Finding(
        statistic=fit.statistic * fit.scale**2,
        p_value=p_value,
        p_value_se=monte_carlo_se(p_value, len(draws)),
        conclusion=verdict(fit.curves, DESCRIPTIONS[fit.options.null], p_value, alpha),
        details=details_of(fit, draws[:, 0]),
        warnings=list(notices(fit, rejected=p_value <= alpha)),
    )


def block_size(curves: Curves) -> int:
    """Refitting the null pays for wide blocks: about 8 MB of rows, and at most 16 MB."""
    height = max(curves.n_rows, 10 * curves.n_curves)
    return max(2, min(250, max(2**20 // height, min(32, 2**21 // height))))


def cost(curves: Curves, options: CovarianceBootstrapOptions) -> float:
    each = 2e-8 * curves.n_rows + 2e-5
    if options.null in EFFECTS:
        each += 5e-8 * curves.n_curves * EFFECTS[options.null] ** 2
        return 0.02 + 1e-4 * curves.n_curves + options.n_resamples * each
    each += 1e-7 * curves.n_rows + 1e-9 * float(curves.sizes @ curves.sizes)
    decompositions = 3e-6 * correlations(curves, 2) + 5e-9 * correlations(curves, 3)
    return 0.05 + decompositions + options.n_resamples * each


def _effects(options: CovarianceBootstrapOptions) -> int:
    """The null's random effects. A stationary null asks as much of the design as a line does."""
    return EFFECTS.get(options.null, 2)


def _check_basis(curves: Curves, options: CovarianceBootstrapOptions) -> None:
    least, model = _effects(options) + 1, DESCRIPTIONS[options.null]
    if len(curves.grid) <= least:
        raise DataError(
            "too_few_times",
            f"Testing {model} needs at least {least + 1} distinct times, but column "
            f"{quoted(curves.variables.time)} has {len(curves.grid)}. Choose a simpler null, "
            'such as "intercept", or add times.',
            "columns.time",
        )
    if basis_size(curves, options) < least:
        raise DataError(
            "basis_too_small",
            f"With n_basis = {options.n_basis} the smooth covariance is no richer than {model}. "
            f"Raise it to at least {least}.",
            "options.n_basis",
        )


def _check_pairs(curves: Curves, options: CovarianceBootstrapOptions) -> None:
    names, q = curves.variables, _effects(options)
    times = curves.sizes - np.bincount(
        curves.curve[curves.repeats_a_time], minlength=curves.n_curves
    )
    if (repeated := np.count_nonzero(times > 1)) < NEEDS.min_subjects:
        raise DataError(
            "too_few_pairs",
            f"A covariance needs at least {NEEDS.min_subjects} subjects that were seen at two or "
            f"more times, but column {quoted(names.subject)} has {repeated}. Check that it "
            "identifies the subject, and not the row or the visit.",
            "columns.subject",
        )
    # One long curve gives pairs enough, and spares the work of counting.
    if (
        times.max() < q + 2
        and PairSmoother(curves, basis_size(curves, options)).rank <= q * (q + 1) // 2
    ):
        raise DataError(
            "too_few_pairs",
            f"Subjects were seen at so few different pairs of {quoted(names.time)} that "
            f"{DESCRIPTIONS[options.null]} could fit any covariance among them. Choose a simpler "
            "null, or add visits.",
            "columns.time",
        )


def _check_variation(curves: Curves) -> None:
    """Refuse copies of one curve, whose residuals would be the mean smoother's error alone."""
    if curves.n_rows >= 2 * len(curves.grid):
        one_at_each_time = np.empty(len(curves.grid))
        one_at_each_time[curves.grid_index] = curves.response
        gaps = np.abs(curves.response - one_at_each_time[curves.grid_index])
        if gaps.max() <= 1e-12 * np.ptp(curves.response):
            raise no_variation(curves)


METHOD = Method(
    name="covariance-bootstrap",
    question="Is a random intercept and slope, or another parametric covariance, enough?",
    citations=(CHEN_XIAO_STAICU,),
    needs=NEEDS,
    options=CovarianceBootstrapOptions,
    details=CovarianceBootstrapDetails,
    check=check,
    compute=Resampling(BootstrapFit, resample, finish, block_size=block_size),
    cost=cost,
    present=present,
    assumes=lambda _: ASSUMPTIONS,
    stand_in=StandIn(
        "covariance-score",
        "the likelihood's score test for the same smooth alternative, with resamples that keep "
        "each subject's own effects and spread",
        lambda _, options: options.model_dump(include={"null", "n_resamples"}) | {"suggest": False},
        {"rough_mean": "the mean has features too sharp for the smoother"},
    ),
)
