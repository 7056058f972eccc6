"""Run a model's two checks, and allow for there being two."""

from dataclasses import dataclass, field
from typing import Self

from shared_core.base.errors import DataError, quoted
from shared_core.base.plots import Figure
from shared_core.base.schema import Notice
from shared_core.framework.cautions import few_clusters_notices, few_resamples_notices
from shared_core.framework.method import Context
from shared_core.framework.runner import generator
from shared_core.inference.fitted import FittedModel
from shared_core.inference.multiplicity import holm
from shared_core.methods.mixed.checked import Check, Checked
from shared_core.methods.mixed.covariance_check import check_covariance
from shared_core.methods.mixed.findings import CheckupFinding, CheckupSkip, Topic
from shared_core.methods.mixed.trend_check import check_trend

NAME = "mixed-model"
TOPICS: tuple[Topic, ...] = ("covariance", "trend")
CHECKS = (check_covariance, check_trend)


@dataclass(frozen=True)
class Checks:
    findings: list[CheckupFinding] = field(default_factory=list)
    skipped: list[CheckupSkip] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, model: FittedModel, n_resamples: int, context: Context) -> Self:
        done: dict[Topic, Check] = {}
        skipped, response = [], quoted(model.design.curves.variables.response_label)
        questions = {topic: f"Does the model's {topic} describe {response}?" for topic in TOPICS}
        for index, (topic, check) in enumerate(zip(TOPICS, CHECKS, strict=True)):

            def progress(count: int, total: int, before: int = index) -> None:
                context.progress(before * total + count, len(TOPICS) * total)

            try:
                if not model.converged:
                    raise DataError("not_converged", "The fit did not converge.")
                done[topic] = check(model, n_resamples, generator(context.seed, index), progress)
            except DataError as error:
                named = {"test": NAME, "topic": topic, "question": questions[topic]}
                skipped.append(CheckupSkip(code=error.code, reason=error.message, **named))
        if not done:
            return cls(skipped=skipped)

        findings, alpha = [], context.alpha
        p_values = [check.p_value for check in done.values()]
        for (topic, each), p_adjusted in zip(done.items(), holm(p_values), strict=True):
            threshold = alpha / (len(done) if each.p_value == min(p_values) else 1)
            findings.append(
                CheckupFinding(
                    test=NAME,
                    topic=topic,
                    question=questions[topic],
                    p_value=each.p_value,
                    p_adjusted=p_adjusted,
                    status="failed" if p_adjusted <= alpha else "passed",
                    borderline=abs(each.p_value - threshold) < 2 * each.p_value_se,
                    conclusion=f"The model's {topic} does not fit. {each.where}"
                    if p_adjusted <= alpha
                    else f"No departure from the model's {topic} was found.",
                )
            )
        notices = [
            *few_clusters_notices(Checked.of(model).units, alpha, len(done)),
            *few_resamples_notices(n_resamples, alpha),
        ]
        if far := model.design.curves.n_rows - model.without_outliers.design.curves.n_rows:
            message = f"Values far from the rest were left out, {far:,} in all. The fit keeps them."
            notices.append(Notice(code="outlying_values", message=message))
        notices = [Notice(code=n.code, message=f"For the checks: {n.message}") for n in notices]
        is_coarse = any(each.code != "outlying_values" for each in notices)
        if any(finding.borderline for finding in findings) and not is_coarse:
            message = "Another seed could change the verdict of a check. Raise n_resamples."
            notices.append(Notice(code="borderline", message=message))
        return cls(findings, skipped, [check.figure for check in done.values()], notices)

    def failed(self, topic: Topic) -> bool:
        return any(each.topic == topic and each.status == "failed" for each in self.findings)
