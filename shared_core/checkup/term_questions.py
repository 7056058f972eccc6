"""The questions about the groups and the covariates: is there an effect, and does it change?"""

from collections.abc import Callable
from functools import partial

from shared_core.base.arrays import Matrix
from shared_core.base.errors import quoted
from shared_core.checkup.component_tests import (
    Answer,
    ComponentTest,
    Question,
    by_method,
    p_value_only,
    with_steps,
)
from shared_core.checkup.roles import Roles
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.framework.method import AnyMethod, Context
from shared_core.inference.flexible import rests_on_covariance
from shared_core.inference.flips import Flips
from shared_core.methods.covariates import score as covariate_score
from shared_core.methods.covariates.hypotheses import Hypothesis
from shared_core.methods.covariates.schema import CovariateScoreOptions
from shared_core.methods.covariates.spline_model import SplineModel
from shared_core.methods.mean import plrt
from shared_core.model.span import Span

GROUP_KEY = 2
MAX_FLIPS = 199_999


def term_questions(roles: Roles, n_resamples: int) -> list[Question]:
    flips, steps = flips_for(n_resamples), 1 if roles.by_treatment else 2
    questions = [
        Question("covariate", key, steps, partial(_covariate, roles, term, flips), term)
        for key, term in enumerate(roles.covariates, GROUP_KEY + 1)
    ]
    if roles.given.variables.group is None:
        return questions
    component_tests = partial(_group, roles, flips)
    return [
        Question("group", GROUP_KEY, steps, component_tests, roles.group, is_always_asked=True),
        *questions,
    ]


def flips_for(n_resamples: int) -> int:
    """Flips of scores are cheap, and one part of each test has only a tenth of its level."""
    return min(10 * n_resamples + 9, MAX_FLIPS)


def _group(roles: Roles, n_resamples: int, step: int) -> list[ComponentTest]:
    names = roles.given.variables
    given = ", given the covariates" if roles.covariates else ""
    if not step:
        run = by_method(plrt.METHOD, roles.for_groups, n_resamples=n_resamples)
        if roles.by_treatment and roles.group:
            run = _by_score(covariate_score.METHOD, roles, roles.group, n_resamples)
        response = quoted(names.response_label)
        question = f"Does {response} differ between the groups of {quoted(names.group)}?"
        retained = f"There is no clear evidence of a difference{given}"
    else:
        run = by_method(GROUPS_CHANGE, roles.for_groups, null="constant", n_resamples=n_resamples)
        question = f"Do the groups change differently {roles.over_time}?"
        retained = f"There is no clear evidence of that{given}"
    test = covariate_score.METHOD.name if roles.by_treatment else plrt.METHOD.name
    return [ComponentTest(test, question, run, f"Yes{given}", retained)]


def _covariate(roles: Roles, term: Term, n_resamples: int, step: int) -> list[ComponentTest]:
    given = ", given the other terms" if len(roles.terms) > 1 else ""
    label, response = quoted(term.label), quoted(roles.curves.variables.response_label)
    run = _by_score(EFFECT_CHANGES if step else covariate_score.METHOD, roles, term, n_resamples)
    question = (
        f"Does the effect of {label} change {roles.over_time}?"
        if step
        else f"Is {label} related to {response}?"
    )
    retained = f"There is no clear evidence of that{given}"
    return [ComponentTest(covariate_score.METHOD.name, question, run, f"Yes{given}", retained)]


def _by_score(
    method: AnyMethod, roles: Roles, term: Term, n_resamples: int
) -> Callable[[Context], Answer]:
    # Left at its default, the basis would shrink to the times with a warning of no use here.
    n_basis = min(CovariateScoreOptions().n_basis, len(roles.curves.grid))
    return by_method(
        method,
        roles.for_covariates,
        tested=[term.label],
        term_table=False,
        n_basis=1 if roles.by_treatment else n_basis,
        n_resamples=n_resamples,
    )


class _AboutConstant(SplineModel):
    """The concurrent model whose null hypothesis keeps a constant effect of the tested term."""

    @property
    def lines(self) -> Matrix:
        return self.powers[:, 1:]

    def split(self, hypothesis: Hypothesis) -> tuple[Span, Matrix]:
        nuisance, tested = super().split(hypothesis)
        return nuisance.extended(self.constant(tested)), tested


def _prepare_change(curves: Curves, options: CovariateScoreOptions) -> Flips:
    spline, ignorable = (
        _AboutConstant.of(curves, options),
        not rests_on_covariance(curves),
    )
    tested = spline.model.hypotheses[0]
    return covariate_score.flipped_score(spline, tested, options.n_resamples, ignorable)[0]


def _read_change(flips: Flips, draws: Matrix) -> tuple[float, float]:
    p_value = flips.guarded(flips.observed, flips.null(draws), covariate_score.ALPHA_WEIGHTS)[0]
    return p_value, flips.error(p_value)


def _read_ratio(prepared: plrt.Prepared, draws: Matrix) -> tuple[float, float]:
    assert prepared.flips
    p_value = prepared.p_values(draws)[0]
    return p_value, prepared.flips.error(p_value)


# The first question's test has fitted and drawn the curves already.
GROUPS_CHANGE = p_value_only(plrt.METHOD, _read_ratio)
EFFECT_CHANGES = p_value_only(
    with_steps(covariate_score.METHOD, prepare=_prepare_change, resample=Flips.resample),
    _read_change,
)
