"""The model that a checkup recommends: chosen, fitted, and written out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.base.words import named, series
from shared_core.checkup.effects import Asked, ModelEffects
from shared_core.checkup.examination import QuestionOutcome, skip_of
from shared_core.checkup.formulas import CovarianceShape, Formulas, Mean
from shared_core.checkup.model_code import ModelCode
from shared_core.checkup.schema import CheckupModel
from shared_core.checkup.selection import Choice, Selection, changing_terms, crossed_terms
from shared_core.data.columns import Family
from shared_core.data.families import apparent_family
from shared_core.framework.method import Context
from shared_core.methods.mixed.checks import NAME as MIXED_MODEL

NO_CODE = {
    "r_package": None,
    "r": "",
    "statsmodels": "",
    "notes": [
        "There is no code, since lme4, nlme and statsmodels would take each limit for a value. "
        "Fit the formula with mixed-model."
    ],
}


@dataclass(frozen=True)
class Recommendation:
    """`usual` is the covariance that the search started from.

    `wanted_family` is set for a discrete response that was analysed as Gaussian.
    """

    usual: CovarianceShape
    choice: Choice
    model: CheckupModel
    effects: ModelEffects
    notices: list[Notice]
    wanted_family: Family | None = None

    @classmethod
    def of(
        cls,
        formulas: Formulas,
        outcomes: Sequence[QuestionOutcome],
        n_resamples: int,
        context: Context,
        *,
        is_small: bool,
    ) -> Self:
        roles, usual = formulas.roles, formulas.usual_covariance
        effects, notices = ModelEffects(roles.given.variables), []
        if family := apparent_family(roles.modelled):
            mean = Mean("linear", crossed_terms(formulas, changing_terms(outcomes)))
            choice = Choice(mean, "untested", CovarianceShape("none"), "untested", [], False)
            return cls(usual, choice, _written(formulas, choice, family), effects, [], family)

        choice = Selection(formulas, outcomes, n_resamples, context).choice()
        model = _written(formulas, choice, roles.curves.variables.family)
        formula = formulas.text(choice.mean, choice.covariance)
        if choice.is_borderline:
            message = "A test behind the choice of the model was a close call, so another seed "
            message += "could choose another. Raise n_resamples."
            notices.append(Notice(code="borderline_model", message=message))
        is_trusted = choice.covariance_support in ("passed", "free") and not is_small
        compares = any(each.p_values for each in outcomes if each.question.topic == "group")
        asked = Asked(
            context.alpha,
            choice.mean.crossed_columns,
            is_trusted,
            compares,
            choice.covariance_support == "failed",
        )
        try:
            effects = formulas.effects(formula, asked)
        except Exception as error:
            message = f"The model {quoted(formula)} could not be fitted, so no effects are given. "
            message += skip_of(MIXED_MODEL, "", error).reason
            notices.append(Notice(code="model_not_fitted", message=message))
            return cls(usual, choice, model, effects, notices)
        if effects.formula:
            formula, choice = effects.formula, _repaired(formulas, choice, effects.formula)
            model = _written(formulas, choice, roles.curves.variables.family)
        options = {"drop_fixed_baseline": True} if roles.has_fixed_baseline else {}
        fit = {
            "formula": formula,
            "options": {"formula": formula, **options},
            "estimator": effects.estimator,
            "intervals": "model" if effects.variance == "satterthwaite" else effects.variance,
            "repair": effects.repair,
        }
        return cls(
            usual, choice, model.model_copy(update=fit), effects, [*notices, *effects.notices]
        )


def _repaired(formulas: Formulas, choice: Choice, formula: str) -> Choice:
    """A copy of a covariance for each group contains it, and so keeps whatever it had passed."""
    shape, support = CovarianceShape.of(formula, bool(formulas.outer)), choice.covariance_support
    if replace(shape, by_group=False) != choice.covariance or support == "failed":
        support = "free" if shape.errors == "unstructured" else "untested"
    return replace(choice, covariance=shape, covariance_support=support)


def _written(formulas: Formulas, choice: Choice, family: Family) -> CheckupModel:
    code = ModelCode(formulas, choice.mean, choice.covariance, family)
    model = CheckupModel(
        description=_description(formulas, choice, family),
        trend=choice.mean.trend,
        trend_tested=choice.mean_support == "passed",
        random=choice.covariance.random,
        errors=choice.covariance.errors,
        by_group=choice.covariance.by_group,
        random_tested=choice.covariance_support in ("passed", "partly"),
        r_package=code.r_package,
        r=code.r(),
        statsmodels=code.statsmodels(),
        notes=list(code.notes()),
        borderline=choice.is_borderline,
        candidates=choice.candidates,
    )
    return model if formulas.roles.curves.censoring is None else model.model_copy(update=NO_CODE)


def _description(formulas: Formulas, choice: Choice, family: Family) -> str:
    roles, mean = formulas.roles, choice.mean
    names = roles.curves.variables.model_copy(update={"family": family})
    parts = [f"{mean.name} {'of' if mean.trend == 'visits' else 'in'} {quoted(names.time)}"]
    if mean.crossed:
        parts[0] += f" that varies with {named([term.label for term in mean.crossed])}"
    if plain := [term.label for term in roles.terms if term not in mean.crossed]:
        effects = "a constant effect" if len(plain) == 1 else "constant effects"
        parts.append(f"{effects} of {named(plain)}")
    if names.link:
        return f"a population-average model of the {names.link} with {series(parts, 'and')}"
    each = quoted(names.subject)
    if formulas.outer == names.subject:
        each += f" and {quoted(names.group)}"
    own = ", with variances that differ by group" * choice.covariance.by_group
    parts.append(f"{choice.covariance.name} for each {each}{own}")
    if formulas.outer:
        shared = CovarianceShape("linear" if formulas.has_outer_slopes else "intercept")
        parts.append(f"{shared.name} for each {quoted(formulas.outer)}")
    return series(parts, "and")
