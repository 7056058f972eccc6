"""The words and figures of `covariate-quasi-f`."""

from collections.abc import Iterator

from shared_core.base.plots import Grid, Presentation
from shared_core.base.schema import Notice
from shared_core.framework.cautions import published_notice
from shared_core.framework.results import Result
from shared_core.methods.covariates.figures import effects_figure, holm_sentence
from shared_core.methods.covariates.quasi_f_fit import FullFit, QuasiFOptions, QuasiFTerm
from shared_core.methods.covariates.schema import QuasiFDetails

# The paper asks for this many residual degrees of freedom to estimate the covariance.
ENOUGH_DEGREES = 30


def notices(fit: FullFit, tests: list[QuasiFTerm]) -> Iterator[Notice]:
    if fit.options.calibration == "published":
        yield published_notice("one covariance for all subjects, and gaps that fall by chance")
    degrees = fit.df_residual
    if fit.options.missing == "complete":
        degrees = min(degrees, int(fit.visits.seen.all(axis=0).sum()))
    if degrees < ENOUGH_DEGREES and len(fit.visits.times) > 1:
        yield Notice(
            code="few_subjects",
            message=f"The covariance rests on about {degrees:.0f} degrees of freedom, and the "
            f"test needs about {ENOUGH_DEGREES} to be accurate. Compare with covariate-score.",
        )
    approximate = [test.p_value for test in tests if test.p_exact is None]
    if approximate and (fit.is_exact or min(approximate) < 0.01):
        cause = (
            "The exact p-value could not be computed from this covariance; compare with "
            "covariate-score."
            if fit.is_exact
            else 'Set p_method to "exact" for a figure to quote.'
        )
        yield Notice(
            code="approximate_p_value",
            message="The three-moment approximation was used, which can be wrong by orders of "
            f"magnitude below 0.01. {cause}",
        )


def present(result: Result[QuasiFDetails], options: QuasiFOptions) -> Presentation:
    details = result.details
    table = Grid(
        title="Each term, given the others (a, d and q0 give the three-moment p)",
        header=["Term", "QF", "a", "d", "q0", "p (three-moment)", "p (exact)", "p (Holm)"],
        rows=[
            [t.term, t.statistic, t.a, t.d, t.q0, t.p_three_moment, t.p_exact, t.p_holm]
            for t in details.terms
        ],
    )
    subjects = "at both times" if options.missing == "pairwise" else "at every time"
    how = "numerical inversion" if details.p_method == "exact" else "three-moment approximation"
    binned = (
        f" Times were put into bins of width {options.bin_width:g}." if options.bin_width else ""
    )
    return Presentation(
        figures=[effects_figure(result, details.effects, details.level)],
        tables=[table] if details.terms else [],
        methods=f"We fitted a concurrent linear model of {result.variables.response_label} by "
        f"least squares at each of {details.times} times, and compared nested models with the "
        "quasi F-test of Xu, Shen, Yang and Shoptaw (2011). Each covariance of the errors was "
        f"estimated from the subjects seen {subjects}, and the p-value came from {how} of the "
        f"statistic's law under normal errors.{binned}{holm_sentence(details.terms)}",
    )
