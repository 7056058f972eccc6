"""`checkup`: test a linear mixed model's covariance and trend, and its groups and covariates."""

from shared_core.checkup.design import Layout
from shared_core.checkup.examination import FAILED, Examination
from shared_core.checkup.plan import TESTS, Probe, plan, resamples_for
from shared_core.checkup.report import present
from shared_core.checkup.schema import CheckupDetails, CheckupOptions
from shared_core.checkup.verdict import conclusion, small_sample_notice, supported_model
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.errors import DataError, quoted
from shared_core.method import Context, Method
from shared_core.results import Finding

USUAL_ALPHA = 0.05
# A search tests from one degree to three.
USUAL_STEPS = 2


def check(curves: Curves, options: CheckupOptions) -> CheckupOptions:
    """Refuse only what leaves no question. The tests' own refusals are reported as skips."""
    layout = Layout.of(curves)
    if len(curves.grid) < 3 and not layout.terms:
        raise DataError(
            "too_few_times",
            f"Column {quoted(curves.variables.time)} has two distinct times, at which a line and a "
            "random slope fit anything. Name a group or covariates to test, or use mean-plrt to "
            "ask whether the mean changes.",
            "columns.time",
        )
    return options


def compute(curves: Curves, options: CheckupOptions, context: Context) -> Finding[CheckupDetails]:
    layout = Layout.of(curves)
    n_resamples = resamples_for(layout, options.n_resamples, context.alpha)
    examination = Examination(plan(layout, n_resamples), context)
    examination.run()
    findings, outcomes = list(examination.findings()), list(examination.outcomes())
    skipped = examination.skipped
    if not findings and all(skip.code != FAILED for skip in skipped):
        reasons = " ".join(dict.fromkeys(skip.reason for skip in skipped))
        raise DataError("nothing_to_test", f"No test can take this data. {reasons}", "columns")
    model, small = supported_model(layout, outcomes), small_sample_notice(curves)
    return Finding(
        statistic=None,
        p_value=None,
        conclusion=conclusion(curves.variables, outcomes, model, small_sample=small is not None),
        details=CheckupDetails(
            findings=findings,
            alarms=sum(finding.p_adjusted <= context.alpha for finding in findings),
            alpha=context.alpha,
            model=model,
            skipped=skipped,
            small_sample=small is not None,
            n_resamples=n_resamples,
            figures=examination.figures,
        ),
        warnings=[*([small] if small else []), *layout.notices(), *examination.notices()],
    )


def cost(curves: Curves, options: CheckupOptions) -> float:
    layout = Layout.of(curves)
    questions = plan(layout, resamples_for(layout, options.n_resamples, USUAL_ALPHA))
    return sum(_cost(p) for each in questions for step in each.steps[:USUAL_STEPS] for p in step)


def _cost(probe: Probe) -> float:
    """Estimate without the test's `check`, which would make submission slow."""
    try:
        return probe.method.cost(probe.curves(), probe.method.options(**probe.options))
    except DataError:
        return 0.0


METHOD = Method(
    name="checkup",
    question="Which mixed model does the data support, and do groups and covariates matter?",
    citations=tuple(dict.fromkeys(citation for test in TESTS for citation in test.citations)),
    needs=Needs(group="optional", cluster="optional", covariates="optional"),
    options=CheckupOptions,
    details=CheckupDetails,
    check=check,
    compute=compute,
    cost=cost,
    present=present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
    has_p_value=False,
)
