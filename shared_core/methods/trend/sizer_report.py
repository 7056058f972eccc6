"""The words and figures of `sizer`."""

import math
from collections.abc import Iterator

from shared_core.base.arrays import Mask
from shared_core.base.errors import quoted
from shared_core.base.plots import Figure, Grid, LinePanel, MapPanel, Presentation
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    few_clusters_notices,
    fit_in_words,
    flips_in_words,
    published_notice,
)
from shared_core.framework.results import Result
from shared_core.methods.trend import reporting
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.scale_space import ScaleSpace, stretches
from shared_core.methods.trend.schema import Kind, SizerDetails, SizerFeature, SizerOptions

# For each map, what a negative and a positive estimate mean.
KINDS: tuple[tuple[Kind, Kind], ...] = (("falling", "rising"), ("concave", "convex"))
WORDING = {
    "rising": "rise",
    "falling": "fall",
    "convex": "bend upwards, as in a valley,",
    "concave": "bend downwards, as at a peak,",
}


def notices(trend: TrendFit, options: SizerOptions, alpha: float) -> list[Notice]:
    found = [*reporting.trend_notices(trend, options), *few_clusters_notices(trend.curves, alpha)]
    is_published = options.calibration == "published"
    return [*found, published_notice(reporting.RAW_RESIDUALS)] if is_published else found


def conclusion(curves: Curves, options: SizerOptions, features: list[SizerFeature]) -> str:
    departs = reporting.departure_phrase(curves, options)
    firm = [feature.description for feature in features if feature.firm]
    if firm:
        more = f" The details list {len(firm) - 3} more." if len(firm) > 3 else ""
        return f"The {departs}. {' '.join(firm[:3])}{more}"
    weak = " Some cells are significant at their own scale, as often happens by chance."
    return f"The maps give no clear evidence that the {departs}." + (weak if features else "")


def present(result: Result[SizerDetails], options: SizerOptions) -> Presentation:
    details, names = result.details, result.variables
    family = LinePanel(
        title="Family of smooths",
        series=[details.family[len(details.family) // 2]],
        background=details.family,
        reference=0.0,
        x_label=names.time_label,
        y_label=f"standardised residual of {names.linear_label}",
    )
    maps = [
        MapPanel(
            title=title,
            x=details.locations,
            y=details.bandwidths,
            values=values,
            scale="signs",
            sign_labels=(negative, "not significant", positive),
            gap_label="too few rows",
            log_y=True,
            x_label=names.time_label,
            y_label=f"bandwidth in {names.time_label}",
        )
        for title, values, (negative, positive) in zip(
            ("Slope", "Curvature"), (details.slope, details.curvature), KINDS, strict=True
        )
    ]
    figure = Figure(
        title="Where the residuals depart from zero",
        caption="Each row of a map smooths the residuals at one bandwidth. Where they rise, the "
        "data climbs faster than the fitted trend; where they fall, more slowly. A right trend "
        "leaves the maps nearly blank.",
        panels=[family, *maps],
    )
    features = Grid(
        title="Significant features",
        header=["residuals", "from", "to", "clearest at", "holds across both maps"],
        rows=[
            [each.kind, each.start, each.end, each.peak, "yes" if each.firm else "no"]
            for each in details.features
        ],
    )
    what = (
        f"{fit_in_words(names)} The departure from the trend that this fit's scores estimate was"
        if details.calibration == "robust"
        else "Its standardised marginal residuals were"
    )
    methods = (
        f"{reporting.model_sentence(names, options, details)} {what} "
        "explored with SiZer maps (Chaudhuri and Marron 1999; González-Manteiga, "
        "Martínez-Miranda and Van Keilegom 2012) of local linear slopes and local quadratic "
        f"curvatures at {options.n_bandwidths} Gaussian bandwidths. Standard errors were clustered "
        f"by {names.cluster or names.subject}, and quantiles simultaneous over {names.time} came "
        f"from {flips_in_words(result, options.n_resamples, 'share')}."
    )
    tables = [*([features] if details.features else []), reporting.coefficient_table(details)]
    return Presentation(figures=[figure], tables=tables, methods=methods)


def features_of(
    curves: Curves, space: ScaleSpace, index: int, significant: Mask, overall: float
) -> Iterator[SizerFeature]:
    z = space.z[index] * significant
    # Enough digits to tell neighbouring locations apart, whatever the origin of time.
    decimals = 1 - math.floor(math.log10(curves.time_half_range))
    # Rounding error would otherwise report zero as 4e-15.
    times = curves.user_time(space.locations).round(decimals + 10)

    def at(column: int) -> str:
        return f"{round(times[column], decimals) + 0.0:.15g}"

    for run, row, peak, is_usual in stretches(z, space.bandwidths * (len(times) - 1) / 2, overall):
        kind, firm = KINDS[index][int(z[row, peak] > 0)], bool(abs(z[row, peak]) > overall)
        bandwidth = space.bandwidths[row] * curves.time_half_range
        where = (
            f"from {at(run[0])} to {at(run[-1])}, most clearly near {at(peak)}"
            if len(run) > 1
            else f"near {at(peak)}"
        )
        where += "" if is_usual else f", but only at bandwidths near {bandwidth:.3g}"
        yield SizerFeature(
            kind=kind,
            start=times[run[0]],
            end=times[run[-1]],
            peak=times[peak],
            bandwidth=bandwidth,
            firm=firm,
            description=f"The residuals {WORDING[kind]} at {quoted(curves.variables.time)} {where}"
            + ("." if firm else ", though chance could explain this among so many scales."),
        )
