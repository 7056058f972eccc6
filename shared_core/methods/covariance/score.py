"""`covariance-score`: the likelihood's score for a smooth covariance beyond a parametric one."""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.citations import CHEN_XIAO_STAICU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.framework.runner import split_evenly
from shared_core.inference.p_values import combined_p_value, monte_carlo_se
from shared_core.methods.covariance.null_report import verdict
from shared_core.methods.covariance.schema import DESCRIPTIONS, EFFECTS
from shared_core.methods.covariance.score_checks import (
    check_leftovers,
    check_long_curves,
    check_schedules,
    correlations,
)
from shared_core.methods.covariance.score_null import ScoreNull, kept_effects
from shared_core.methods.covariance.score_report import advice, details_of, notices, present
from shared_core.methods.covariance.score_schema import (
    CovarianceScoreDetails,
    CovarianceScoreOptions,
    RicherCovariance,
    Suggestion,
)
from shared_core.methods.covariance.score_statistic import ScoreTest, basis_sizes

RICHER_RESAMPLES = 199
# The largest sums that a resample keeps for each curve.
SUMS_PER_CURVE = 10


@dataclass(frozen=True)
class Prepared:
    test: ScoreTest
    options: CovarianceScoreOptions


def check(curves: Curves, options: CovarianceScoreOptions) -> CovarianceScoreOptions:
    _check_design(curves, options)
    check_leftovers(curves, kept_effects(options.null))
    return options


def _check_design(curves: Curves, options: CovarianceScoreOptions) -> None:
    n_effects = EFFECTS.get(options.null, 2)
    if not basis_sizes(len(curves.grid), n_effects):
        raise DataError(
            "too_few_times",
            f"Testing {DESCRIPTIONS[options.null]} needs at least {n_effects + 2} distinct times, "
            f"but column {quoted(curves.variables.time)} has {len(curves.grid)}. Choose a simpler "
            'null, such as "intercept", or add times.',
            "columns.time",
        )
    if options.null not in EFFECTS and curves.n_clusters < curves.n_curves:
        raise DataError(
            "cluster_unsupported",
            f"The {options.null} null takes every curve as independent, so it cannot honour "
            "clusters or pairs. Test a polynomial null, or one curve from each cluster.",
            "options.null",
        )
    check_schedules(curves, options.null)


def prepare(curves: Curves, options: CovarianceScoreOptions) -> Prepared:
    test = ScoreTest.of(ScoreNull.of(curves, options.null))
    if not test.scores:
        raise DataError(
            "too_few_pairs",
            f"Subjects were seen at so few different pairs of {quoted(curves.variables.time)} that "
            f"{DESCRIPTIONS[options.null]} could fit any covariance among them. Choose a simpler "
            "null, or add visits.",
            "columns.time",
        )
    return Prepared(test, options)


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    """Return the statistics, and a last column from which `finish` seeds the richer tests."""
    return np.column_stack([prepared.test.resample(rng, size), rng.integers(2**32, size=size)])


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[CovarianceScoreDetails]:
    test, options, curves = prepared.test, prepared.options, prepared.test.null.curves
    p_value, p_values = combined_p_value(test.observed(), draws[:, :-1])
    richer: list[RicherCovariance] = []
    suggested = None
    if p_value <= alpha and options.suggest:
        rng = np.random.default_rng(int(draws[0, -1]))
        richer, suggested = _try_richer(curves, options, rng, alpha)
    details = details_of(test, draws[:, :-1], p_values, richer, suggested)
    conclusion = verdict(curves, DESCRIPTIONS[options.null], p_value, alpha)
    return Finding(
        statistic=next(part.statistic for part in details.parts if part.n_basis == details.n_basis),
        p_value=p_value,
        p_value_se=monte_carlo_se(p_value, len(draws)),
        conclusion=conclusion + advice(details),
        details=details,
        warnings=list(notices(curves, kept_effects(options.null))),
    )


def block_size(curves: Curves) -> int:
    """Stay near the processor's cache where possible, and under about 64 MB an array.

    Each block reads all of the bases and the mean's columns, so narrow blocks cost far more.
    """
    numbers = max(curves.n_rows, SUMS_PER_CURVE * curves.n_curves)
    return max(2, min(250, max(2**17 // numbers, min(32, 2**23 // numbers))))


def cost(curves: Curves, options: CovarianceScoreOptions) -> float:
    each = 3e-8 * curves.n_rows + 1e-7 * curves.n_curves + 1e-5
    if options.null not in EFFECTS:
        each += 1e-7 * curves.n_rows + 2e-9 * float(curves.sizes @ curves.sizes)
        each += 5e-9 * correlations(curves, 3) / options.n_resamples
    return 0.02 + 8e-6 * curves.n_rows + options.n_resamples * each


def _try_richer(
    curves: Curves, options: CovarianceScoreOptions, rng: np.random.Generator, alpha: float
) -> tuple[list[RicherCovariance], Suggestion]:
    """Test polynomials of rising degree, up to the first that stands or cannot be tested."""
    count = min(options.n_resamples, max(RICHER_RESAMPLES, int(5 / alpha)))
    tried = []
    for name in ("linear", "quadratic", "cubic"):
        if EFFECTS[name] <= kept_effects(options.null):
            continue
        richer = CovarianceScoreOptions(null=name)
        try:
            _check_design(curves, richer)
            check_long_curves(curves, EFFECTS[name])
            test = prepare(curves, richer).test
        except DataError:
            p_value = None
        else:
            blocks = [test.resample(rng, size) for size in split_evenly(count, block_size(curves))]
            p_value = combined_p_value(test.observed(), np.vstack(blocks))[0]
        tried.append(RicherCovariance(null=name, p_value=p_value))
        if p_value is None or p_value > alpha:
            return tried, name
    return tried, "smooth"


METHOD = Method(
    name="covariance-score",
    question="Is a random intercept and slope enough, and if not, where does it fail?",
    citations=(CHEN_XIAO_STAICU,),
    needs=Needs(group="optional", cluster="optional", covariates="optional", min_times=3),
    options=CovarianceScoreOptions,
    details=CovarianceScoreDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=block_size),
    cost=cost,
    present=present,
)
