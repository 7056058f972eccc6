"""What the checks of a trend report alike: the fitted model, its wording and its warnings."""

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import listed, quoted
from shared_core.base.plots import Grid
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves, Variables
from shared_core.methods.trend.families import FAMILIES
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.options import TrendOptions
from shared_core.methods.trend.schema import TrendDetails

PLOT_POINTS = 100
RAW_RESIDUALS = "that whether and when a subject is seen has nothing to do with the response"


def trend_details(fit: TrendFit, options: TrendOptions) -> TrendDetails:
    noise = fit.scale * float(np.sqrt(fit.noise_variance))
    loadings = np.zeros((1, 1)) if fit.curves.variables.link else fit.covariance.loadings
    effects = fit.scale * fit.fit.scale * np.linalg.norm(loadings, axis=1)
    powers = ["b0", "b1 * t", *(f"b{k} * t^{k}" for k in range(2, options.n_parameters))]
    formula = (
        FAMILIES[options.curve].formula.replace("first t", f"{fit.curves.grid[0]:.12g}")
        if options.curve
        else " + ".join(powers[: options.n_parameters])
    )
    return TrendDetails(
        coefficients=fit.coefficients,
        coefficient_names=fit.coefficient_names,
        formula=formula.replace("- -", "+ "),
        noise_sd=noise,
        intercept_sd=effects[0],
        slope_sd=effects[1] / fit.curves.time_half_range if len(effects) > 1 else None,
    )


def model_phrase(curves: Curves, options: TrendOptions) -> str:
    """Return the null hypothesis in words, such as `the linear trend in "day"`."""
    terms = f" plus {listed((term.label for term in curves.terms), 4)}" if curves.terms else ""
    return f"the {options.trend_name} in {quoted(curves.variables.time)}{terms}"


def departure_phrase(curves: Curves, options: TrendOptions) -> str:
    """Return the alternative as a clause, without its article."""
    names = curves.variables
    mean = f"{names.link or 'mean'} of {quoted(names.response_label)}"
    return f"{mean} departs from {model_phrase(curves, options)}"


def model_sentence(variables: Variables, options: TrendOptions, details: TrendDetails) -> str:
    """Return the opening of a methods paragraph."""
    terms = details.coefficient_names[options.n_parameters :]
    article = "an" if options.trend_name[0] in "eE" else "a"
    model = (
        f"model of {variables.linear_label} with {article} {options.trend_name} in "
        f"{variables.time}{', fixed effects of ' + ', '.join(terms) if terms else ''}"
    )
    if variables.link:
        return f"We checked a marginal {model}."
    return (
        f"A mixed {model} and a random "
        f"{'intercept' if options.random == 'intercept' else 'intercept and slope'} for each "
        f"{variables.subject} was fitted by maximum likelihood."
    )


def coefficient_table(details: TrendDetails) -> Grid:
    pairs = zip(details.coefficient_names, details.coefficients, strict=True)
    return Grid(
        title=f"The fitted trend, {details.formula}",
        header=["coefficient", "estimate"],
        rows=[[name, value] for name, value in pairs],
    )


def trend_notices(fit: TrendFit, options: TrendOptions) -> list[Notice]:
    names, notices = fit.curves.variables, []
    if fit.curves.sizes.max() == 1:
        message = (
            f"Every {quoted(names.subject)} has one row, so the model has no random effects. "
            "Check that this column identifies each curve."
        )
        notices.append(Notice(code="no_repeated_rows", message=message))
    if options.curve == "emax" and fit.coefficients[2] <= 0:
        message = (
            f"The fitted ed50 is not positive, so the curve is no dose response that starts where "
            f"{quoted(names.time)} is zero. The test holds; to read the coefficients, move the "
            "column's origin."
        )
        notices.append(Notice(code="emax_origin", message=message))
    return notices


def time_bins(curves: Curves, most: int) -> Indices:
    """Number each row's bin from zero: its own time if times are few, else a slice of the range."""
    if len(curves.grid) <= most:
        return curves.grid_index
    # The shift keeps round times, which lie on the bins' edges, from moving with their units.
    slices = np.minimum(np.floor((curves.scaled_grid + 1) / 2 * most + 1e-6), most - 1)
    return np.unique(slices, return_inverse=True)[1][curves.grid_index]


def bin_means(bins: Indices, values: Vector) -> Vector:
    return np.asarray(np.bincount(bins, values) / np.bincount(bins), dtype=float)
