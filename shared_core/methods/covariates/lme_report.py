"""The words and figures of `covariate-lme`."""

from collections.abc import Iterator

from shared_core.base.plots import Grid, Presentation, Series
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.results import Result
from shared_core.methods.covariates.figures import effects_figure, holm_sentence, terms_tables
from shared_core.methods.covariates.schema import (
    CovariateLmeDetails,
    CovariateLmeOptions,
)

ENOUGH_SUBJECTS = 30


def notices(curves: Curves) -> Iterator[Notice]:
    yield Notice(
        code="random_intercept_assumed",
        message="This comparator assumes a straight mean, constant effects, and subjects that "
        "differ only in level. Where that fails it can reject true hypotheses far too often. "
        "Confirm the result with covariate-score.",
    )
    if curves.n_subjects < ENOUGH_SUBJECTS:
        yield Notice(
            code="few_subjects",
            message=f"With {curves.n_subjects} subjects the Wald test's p-value is too small, most "
            "of all for covariates that are fixed within subjects. Compare with covariate-score.",
        )


def present(result: Result[CovariateLmeDetails], options: CovariateLmeOptions) -> Presentation:
    details = result.details
    effects = [
        Series(
            label=row.label,
            x=list(details.time_range),
            y=[row.estimate] * 2,
            lower=[row.lower] * 2,
            upper=[row.upper] * 2,
        )
        for row in details.coefficients[2:]
    ]
    estimates = Grid(
        title="Fixed effects",
        header=["Column", "Estimate", "Standard error", "Lower", "Upper"],
        rows=[
            [c.label, c.estimate, c.standard_error, c.lower, c.upper] for c in details.coefficients
        ],
    )
    return Presentation(
        figures=[effects_figure(result, effects, details.level)],
        tables=[estimates, *terms_tables(details.terms, "Wald chi-square")],
        methods=f"We fitted a linear mixed model of {result.variables.response_label} by "
        "restricted maximum likelihood, with a random intercept for each subject, a line in "
        f"{result.variables.time_label} and constant effects of the covariates. The p-value is "
        f"that of a Wald chi-square test (df = {details.df}).{holm_sentence(details.terms)}",
    )
