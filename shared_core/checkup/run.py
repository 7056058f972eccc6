"""`checkup`: ask whether groups and covariates matter, and choose, check and fit a model."""

import math
from dataclasses import replace

from shared_core.base.errors import DataError, quoted
from shared_core.checkup import subtasks
from shared_core.checkup.examination import FAILED, Examination
from shared_core.checkup.plan import MAX_SHAPE_STEPS, Plan
from shared_core.checkup.progress import in_stages
from shared_core.checkup.recommendation import Recommendation
from shared_core.checkup.report import present
from shared_core.checkup.roles import Roles
from shared_core.checkup.schema import CheckupDetails, CheckupOptions
from shared_core.checkup.shape_questions import shape_questions
from shared_core.checkup.verdict import conclusion, small_sample_notice
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.formula.design import Design
from shared_core.formula.identification import refuse_unidentified
from shared_core.framework import citations
from shared_core.framework.method import TICKS, Context, Method, Progress
from shared_core.framework.results import Finding
from shared_core.inference.flips import signs_a_draw
from shared_core.model.covariance.structures import distinct_curves

# The shares of the work that are done after the questions, and after any search beside them.
ASKED, SEARCHED = 0.6, 0.8
LONG_CURVE = 15


def check(curves: Curves, options: CheckupOptions) -> CheckupOptions:
    """Refuse only what leaves no question. The tests' own refusals are reported as skips."""
    roles = Roles.of(curves, options.formula)
    if options.formula:
        refuse_unidentified(Design.of(roles.modelled, options.formula))
    if len(roles.curves.grid) < 3 and not roles.terms:
        after = " after its fixed baseline" if len(curves.grid) > 2 else ""
        raise DataError(
            "too_few_times",
            f"Column {quoted(curves.variables.time)} has two distinct times{after}, at which a "
            "line and a random slope fit anything. Name a group or covariates to test, or use "
            "mean-plrt to ask whether the mean changes.",
            "columns.time",
        )
    return options


class Checkup:
    """Satisfies `Subtasks`."""

    def __init__(self, curves: Curves, options: CheckupOptions, alpha: float, seed: int) -> None:
        self._plan = Plan(curves, options, alpha, seed)

    @property
    def sizes(self) -> list[int]:
        count = len(subtasks.of(self._plan))
        return [int(ASKED * TICKS) // count] * count

    def run(self, index: int) -> bytes:
        return subtasks.done(self._plan, index)

    def take(self, found: bytes) -> None:
        subtasks.take(self._plan, found)

    def finish(self, progress: Progress) -> Finding[CheckupDetails]:
        return _concluded(self._plan, replace(self._plan.examination.context, progress=progress))


def compute(curves: Curves, options: CheckupOptions, context: Context) -> Finding[CheckupDetails]:
    return Checkup(curves, options, context.alpha, context.seed).finish(context.progress)


def _concluded(plan: Plan, context: Context) -> Finding[CheckupDetails]:
    with in_stages(context) as stages:
        examination = plan.examine(stages.until(ASKED).progress)
        formulas, n_resamples, options = plan.formulas, plan.n_resamples, plan.options
        roles, skipped = formulas.roles, examination.skipped
        outcomes = deciding = examination.outcomes()
        is_refused = not options.formula and all(skip.code != FAILED for skip in skipped)
        if is_refused and not any(each.p_values for each in outcomes):
            reasons = " ".join(dict.fromkeys(skip.reason for skip in skipped))
            raise DataError("nothing_to_test", f"No test can take this data. {reasons}", "columns")
        if options.formula:
            search = Examination(stages.until(SEARCHED), MAX_SHAPE_STEPS)
            search.run(shape_questions(formulas, n_resamples))
            deciding = [*outcomes[:-2], *search.outcomes()]
        small = small_sample_notice(roles.curves)
        advice = Recommendation.of(
            formulas, deciding, n_resamples, stages.until(1), is_small=bool(small)
        )
    findings = list(examination.findings(advice.effects.in_words))
    return Finding(
        statistic=None,
        p_value=None,
        conclusion=conclusion(
            outcomes, advice, context.alpha, is_own=bool(options.formula), is_small=bool(small)
        ),
        effects=advice.effects.effects,
        details=CheckupDetails(
            findings=findings,
            alarms=sum(finding.status == "failed" for finding in findings),
            alpha=context.alpha,
            model=advice.model,
            skipped=skipped,
            small_sample=bool(small),
            n_resamples=n_resamples,
            figures=examination.figures(),
        ),
        warnings=[
            *([small] if small else []),
            *roles.notices(),
            *examination.notices(),
            *advice.notices,
        ],
        curves=roles.given,
    )


def cost(curves: Curves, options: CheckupOptions) -> float:
    """Every question takes about one fit and its flips, and the choice of a model a few more."""
    n_terms = len(curves.terms) + bool(curves.group_labels)
    # Long curves seldom pass as lines, and so get the whole search.
    by_row = 2e-4 if curves.n_rows > LONG_CURVE * curves.n_curves else 1.5e-5
    fits = 0.15 + by_row * curves.n_rows + 2.5e-4 * distinct_curves(curves)
    by_term = 0.03 + curves.n_rows * (8e-6 + 4e-6 * n_terms) + 5e-5 * curves.n_curves
    flips = options.n_resamples * (2e-5 + 5e-8 * signs_a_draw(curves))
    resamples = options.n_resamples * (3e-5 + 2e-8 * curves.n_rows)
    # Each level of a factor adds a whole curve to the model.
    widths = {name: len(c.levels) - 1 if c.levels else 1 for name, c in curves.covariates.items()}
    columns = sum(math.prod(widths[name] for name in term.columns) for term in curves.terms)
    fits += columns**2 * (2e-4 + 1.5e-7 * curves.n_rows)
    return (1 + bool(options.formula) / 2) * fits + resamples + n_terms * (by_term + flips)


METHOD = Method(
    name="checkup",
    question="Do groups and covariates matter, by how much, and which model suits the data?",
    citations=(
        citations.STAICU,
        citations.GHOSAL_MAITY,
        citations.GONZALEZ_MANTEIGA,
        citations.CHAUDHURI_MARRON,
        citations.CHEN_XIAO_STAICU,
        citations.HEMERIK,
        citations.HOLM,
    ),
    needs=Needs(
        group="optional", cluster="optional", covariates="optional", families=True, censored=True
    ),
    options=CheckupOptions,
    details=CheckupDetails,
    check=check,
    compute=compute,
    cost=cost,
    present=present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
    has_p_value=False,
    subtasks=Checkup,
)
