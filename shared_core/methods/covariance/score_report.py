"""The score test's details, and how a report shows them."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.plots import (
    Figure,
    Grid,
    Histogram,
    HistogramPanel,
    LinePanel,
    Presentation,
    Series,
)
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.results import Result
from shared_core.framework.surfaces import (
    pair_counts,
    spaced_places,
    surfaces_at,
    surfaces_figure,
    time_map,
    where_seen,
)
from shared_core.methods.covariance.null_report import null_table, polynomial_report
from shared_core.methods.covariance.schema import DESCRIPTIONS, EFFECTS, CovarianceNullFit
from shared_core.methods.covariance.score_checks import (
    few_subjects_notices,
    longer_than,
)
from shared_core.methods.covariance.score_null import ScoreNull
from shared_core.methods.covariance.score_schema import (
    CovarianceDeparture,
    CovarianceScoreDetails,
    CovarianceScoreOptions,
    CovarianceScorePart,
    RicherCovariance,
    Suggestion,
)
from shared_core.methods.covariance.score_statistic import ScoreTest
from shared_core.model.splines import polynomial_columns

CURVE_POINTS = 100
# The colours of the z map span at least this, so that chance alone looks pale.
MIN_Z_RANGE = 4.0


def details_of(
    test: ScoreTest,
    draws: Matrix,
    p_values: Vector,
    richer: list[RicherCovariance],
    suggested: Suggestion | None,
) -> CovarianceScoreDetails:
    null, curves, observed = test.null, test.null.curves, test.observed()
    df = np.array([score.df for score in test.scores])
    # Wilson and Hilferty's normal scores compare the bases without depending on the seed.
    leading = int(np.argmax((np.cbrt(observed / df) - 1 + 2 / (9 * df)) * np.sqrt(df)))

    places = spaced_places(curves)
    pairs = pair_counts(curves, curves.scaled_grid[places])
    weighed, variance = null.observed()
    loadings = test.scores[leading].surface_loadings(places)
    departure = loadings @ test.parts(weighed, variance)[leading][0]
    z = departure / np.maximum(np.linalg.norm(loadings, axis=2), 1e-300)
    difference = departure * np.sqrt(2) * variance[0] * null.fit.scale**2
    null_model, surface = _fitted(null, places)

    times = curves.grid[places]
    strength = np.triu(np.where(pairs > 0, 1 + np.abs(z), 0.0))
    row, column = np.unravel_index(np.argmax(strength.round(8)), z.shape)
    total = np.mean(null.fit.residuals**2) * null.fit.scale**2
    spread, shown = np.empty(len(curves.grid)), spaced_places(curves, CURVE_POINTS)
    spread[curves.grid_index] = null.fit.scale * np.sqrt(null.noise.variances)
    return CovarianceScoreDetails(
        null_model=null_model,
        noise=Series.of("noise", curves.grid[shown], spread[shown]),
        parts=[
            CovarianceScorePart(
                n_basis=score.n_basis,
                statistic=observed[index],
                df=score.df,
                p_value=p_values[index],
                null_statistics=Histogram.of(draws[:, index]),
            )
            for index, score in enumerate(test.scores)
        ],
        n_basis=test.scores[leading].n_basis,
        surfaces=surfaces_at(times, surface, surface + difference, pairs),
        z=where_seen(z, pairs),
        largest_departure=CovarianceDeparture(
            times=(times[row], times[column]), difference=difference[row, column], z=z[row, column]
        ),
        relative_distance=np.sqrt(np.average((difference / total) ** 2, weights=pairs)),
        richer_models=richer,
        suggested_model=suggested,
    )


def _fitted(null: ScoreNull, places: Indices) -> tuple[CovarianceNullFit, Matrix]:
    """Return the null's estimates, and its covariance at these distinct times without the noise."""
    curves, structure, square = null.curves, null.fit.structure, null.fit.scale**2
    times, noise = curves.scaled_grid[places], square * float(null.noise.variances.mean())
    if process := null.process:
        estimates = CovarianceNullFit(
            name=null.name,
            process_variance=square * np.exp(process.log_variance),
            correlation_range=np.exp(process.log_range) * curves.time_half_range,
            noise_variance=noise,
        )
        return estimates, square * process.surface(times)
    effects = square * structure.loadings[0] @ structure.loadings[0].T
    powers = polynomial_columns(times, len(effects))
    return polynomial_report(curves, null.name, effects, noise), powers @ effects @ powers.T


def present(
    result: Result[CovarianceScoreDetails], options: CovarianceScoreOptions
) -> Presentation:
    details, names = result.details, result.variables
    reach = max(MIN_Z_RANGE, abs(details.largest_departure.z))
    evidence = time_map(
        "",
        details.surfaces.times,
        details.z,
        names,
        limits=(-reach, reach),
        signed=True,
        label="standard errors",
    )
    histograms = [
        HistogramPanel(
            title=f"{part.n_basis} B-splines",
            histogram=part.null_statistics,
            observed=part.statistic,
            x_label="score statistic",
            y_label="resamples",
        )
        for part in details.parts
    ]
    noise = LinePanel(
        series=[details.noise],
        x_label=names.time_label,
        y_label=f"standard deviation of {names.response_label}",
        reference=0.0,
    )
    figures = [
        surfaces_figure(details.surfaces, names),
        Figure(
            title="The difference in standard errors",
            caption="The difference over its standard error. Chance alone gives values up to about "
            "3 somewhere on the map. A positive value means that a subject's values at those two "
            "times go together more than the model allows.",
            panels=[evidence],
        ),
        Figure(
            title="The statistics under the null hypothesis",
            caption="The bars show the values that chance alone gives, for each size of basis. "
            "The test's p-value allows for having looked at them all.",
            panels=list(histograms),
        ),
        Figure(
            title="The noise over time",
            caption="The test allows the noise to change smoothly over time. If this curve is far "
            "from flat, the mixed model needs a variance function too.",
            panels=[noise],
        ),
    ]
    return Presentation(figures=figures, tables=_tables(details), methods=_methods(result, options))


def _tables(details: CovarianceScoreDetails) -> list[Grid]:
    parts = Grid(
        title="The test on each size of basis",
        header=["B-splines", "statistic", "df", "p-value"],
        rows=[[part.n_basis, part.statistic, part.df, part.p_value] for part in details.parts],
    )
    richer = Grid(
        title="Would a richer model do?",
        header=["model", "p-value"],
        rows=[
            [DESCRIPTIONS[model.null], model.p_value or "too few times to test"]
            for model in details.richer_models
        ],
    )
    return [*([richer] if richer.rows else []), parts, null_table(details.null_model)]


def _methods(result: Result[CovarianceScoreDetails], options: CovarianceScoreOptions) -> str:
    sizes = ", ".join(str(part.n_basis) for part in result.details.parts)
    return (
        f"We tested whether {DESCRIPTIONS[options.null]}, with independent noise whose variance "
        "may change smoothly over time, describes the covariance within subjects. A B-spline mean "
        "and the null model were fitted together by "
        "restricted maximum likelihood. As in Chen, Xiao and Staicu (2019), the alternative was a "
        f"smooth covariance on a tensor product of B-splines ({sizes} an axis). We computed its "
        "efficient score statistic on each basis, and combined them by the smallest p-value. That "
        f"was calibrated on {options.n_resamples} resamples, which kept each subject's own "
        f"{'polynomial' if options.null in EFFECTS else 'level'} and residual sum of squares, "
        "rotated the residuals at random, and refitted the mean."
    )


def advice(details: CovarianceScoreDetails) -> str:
    if details.suggested_model is None:
        return ""
    if details.suggested_model == "smooth":
        return (
            " No random polynomial up to a cubic describes it: give each subject a smooth curve, "
            "or model serial correlation."
        )
    model = DESCRIPTIONS[details.suggested_model]
    if details.richer_models[-1].p_value is None:
        return f" Try {model}; subjects have too few times to test that model in turn."
    return f" Try {model}, which the same test does not reject."


def notices(curves: Curves, n_effects: int) -> Iterator[Notice]:
    yield from few_subjects_notices(curves, n_effects)
    if 2 * longer_than(curves, n_effects + 1) < curves.n_curves:
        yield Notice(
            code="short_curves",
            message=f"Most subjects were seen at {n_effects + 1} times or fewer. A bend in so "
            "short a curve looks much like noise, so the test can miss large departures.",
        )
