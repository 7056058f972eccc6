"""How a checkup is shown."""

from collections.abc import Iterator

from shared_core.base.plots import Grid, Presentation
from shared_core.checkup.schema import CheckupDetails, CheckupModel, CheckupOptions
from shared_core.data.curves import Variables
from shared_core.framework.cautions import curves_in_words, fit_in_words
from shared_core.framework.results import Result

METHOD_SENTENCES = {
    "mean-plrt": "The groups' mean curves were compared by the pseudo likelihood ratio test of "
    "Staicu et al. (2012).",
    "covariate-score": "Each covariate was tested, given the other terms, by the score test of "
    "Ghosal and Maity (2018).",
    "mixed-model-gof": "Polynomial trends of rising degree were tested against a kernel estimate "
    "(González-Manteiga, Martínez-Miranda and Van Keilegom 2012).",
    "mixed-model-cusum": "Polynomial trends of rising degree were tested by their running sums "
    "(Pan and Lin 2005).",
    "sizer": "Each trend's residuals were tested by the largest value on their SiZer maps of slope "
    "and curvature (Chaudhuri and Marron 1999).",
    "covariance-score": "Random effects were tested against the smooth covariance of Chen, Xiao "
    "and Staicu (2019) by a score test.",
    "mixed-model": "The fitted model was checked by its scores against B-spline alternatives.",
}
TOPICS = ("group", "covariate", "trend", "covariance", None)
# A bare "failed" beside the groups would read as a failed trial.
MEANINGS = {"failed": "effect found", "passed": "none found"}
NOT_TESTED = "not tested"


def present(result: Result[CheckupDetails], options: CheckupOptions) -> Presentation:
    details = result.details
    tables = [_findings(details), *_model_tables(details.model)]
    return Presentation(
        figures=details.figures,
        tables=[table for table in tables if table.rows],
        methods=" ".join(_methods(details, result.variables, options)),
    )


def _findings(details: CheckupDetails) -> Grid:
    """Early results have no topics or statuses."""
    rows: list[tuple[str | None, list[str | float | None]]] = []
    for row in details.findings:
        status = "failed" if row.p_adjusted <= details.alpha else "passed"
        status += f" ({MEANINGS[status]})" * (row.topic in ("group", "covariate"))
        status += ", a close call" * bool(row.borderline)
        cells = row.question, status, row.conclusion, row.test, row.p_value, row.p_adjusted
        rows.append((row.topic, list(cells)))
    for skip in details.skipped:
        rows.append((skip.topic, [skip.question, NOT_TESTED, skip.reason, skip.test, None, None]))
    ordered = [cells for _, cells in sorted(rows, key=lambda row: TOPICS.index(row[0]))]
    return Grid(
        title="Findings",
        header=["Question", "Result", "Answer", "Test", "p-value", "Adjusted p"],
        rows=ordered,
        strong=[k for k, cells in enumerate(ordered) if str(cells[1]).startswith("failed")],
        note="Each row tests the simpler account: no difference, no link, or a plain shape. It has "
        "failed where the data rejects that account, and a pass is no proof of it."
        + " Advice in a row that was not tested is for running that test alone."
        * bool(details.skipped),
        lead=True,
    )


def _model_tables(model: CheckupModel) -> Iterator[Grid]:
    again = [
        [name, str(value).lower() if value is True else str(value)]
        for name, value in model.options.items()
    ]
    yield Grid(
        title="To fit this model again, run mixed-model with",
        header=["Option", "Value"],
        rows=[[*row] for row in again],
        lead=True,
        code=True,
    )
    yield Grid(
        title="How the model was chosen",
        header=["Part", "Candidate", "Result", "Adjusted p", "AIC", "Note"],
        rows=[
            [
                each.topic,
                each.name,
                each.status.replace("_", " ") + ", a close call" * each.borderline,
                each.p_value,
                None if each.aic is None else f"{each.aic:,.1f}",
                f"{'Chosen. ' * each.chosen}{each.note}".strip(),
            ]
            for each in model.candidates
        ],
        strong=[k for k, each in enumerate(model.candidates) if each.chosen],
        note="The trend is the first that stands. The covariance is the one of least AIC that "
        "stands. P-values are adjusted as in the findings, or else for a model's two checks.",
    )
    yield Grid(
        title="Code that fits the model",
        header=["Package", "Code"],
        rows=[[model.r_package, model.r], ["statsmodels", model.statsmodels]] * bool(model.r),
        code=True,
    )
    yield Grid(title="About the code", header=["Note"], rows=[[note] for note in model.notes])


def _methods(details: CheckupDetails, names: Variables, options: CheckupOptions) -> Iterator[str]:
    model = details.model
    kind = "marginal model" if names.link else "linear mixed model"
    yield f"We checked a {kind} of {names.linear_label} over {names.time}."
    if options.formula:
        yield f"Its formula was {options.formula}."
    ran = dict.fromkeys(finding.test for finding in details.findings)
    if any((row.topic, row.test) == ("group", "covariate-score") for row in details.findings):
        yield f"Subjects changed {names.group}, which was a covariate with a constant effect."
    yield from (METHOD_SENTENCES[test] for test in ran)
    if set(ran) - {"covariance-score"}:
        yield (
            f"{fit_in_words(names)} The scores' signs were flipped for each independent unit "
            "(Hemerik, Goeman and Finos 2020)."
        )
    yield (
        f"Each rejection rests on at least {details.n_resamples:,} resamples, or on all that there "
        f"are. The family-wise error rate was held at {details.alpha:g} by Holm's procedure over "
        "the questions, with each one's hypotheses taken as a fixed sequence, and a hypothesis's "
        "level split between its tests."
    )
    if not model.formula:
        return
    if model.estimator:
        yield f"Effects were {curves_in_words(names, model.estimator)}"
        return
    if names.link:
        yield f"Effects are from the model {model.formula}, with sandwich standard errors."
    else:
        errors = "the degrees of freedom of Satterthwaite (1946)"
        if model.intervals == "sandwich":
            errors = "sandwich standard errors (Liang and Zeger 1986)"
        elif model.intervals == "observed-information":
            errors = "standard errors from the observed information (Kenward and Molenberghs 1998)"
        yield (
            f"Effects are from the model {model.formula}, fitted by restricted maximum likelihood, "
            f"with {errors}. Its covariance was chosen by AIC and by score tests."
        )
    yield "The intervals do not allow for the model's having been chosen on the same data."
