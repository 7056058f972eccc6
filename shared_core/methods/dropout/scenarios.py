"""Fit the imputation models that the scenarios need, and take each through the jackknife."""

import numpy as np

from shared_core.base.arrays import Indices, Mask, Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.base.words import joined
from shared_core.data.assemble import select_rows
from shared_core.framework.method import TICKS, Progress
from shared_core.inference.fitted import FittedModel, fit_formula
from shared_core.inference.repair import repairs
from shared_core.methods.dropout.ancova import Ancova
from shared_core.methods.dropout.covariance_model import check_covariance, strata_of
from shared_core.methods.dropout.imputation import Imputation, jackknifed
from shared_core.methods.dropout.mean_model import MeanModel
from shared_core.methods.dropout.refits import leave_each_out
from shared_core.methods.dropout.schema import (
    Scenario,
)
from shared_core.methods.dropout.trial import MAR, Trial, places_of

Replicates = dict[Scenario, tuple[Matrix, Matrix]]
"""Each scenario's estimates in every refit and then in the full fit: as they are, and anchored."""


def imputation_model(
    trial: Trial, alpha: float, *, is_usual: bool
) -> tuple[FittedModel, list[Notice]]:
    """Under dropout a pooled covariance biases the estimate, if the arms' own ones differ.

    So does one effect of a confounder, if that changes over time.
    """
    model, at = _converged(FittedModel.of(trial.request.design)), trial.request.at
    repair = next(repairs(model, covariance_failed=False, trend_failed=False), None)
    if repair is None or repair.model is model:
        return model, []
    times = None if at is None else [at]
    if not repair.matters(
        model.contrasts.pairs(times, alpha), repair.contrasts.pairs(times, alpha)
    ):
        return model, []
    if is_usual:
        check_covariance(repair.model.design)
        return repair.model, []
    message = (
        f"Under dropout this model can bias every estimate, since {joined(repair.causes)}. Use the "
        f"formula {repair.model.design.formula.text}."
    )
    code = "unequal_spread" if repair.model.design.strata else "trend_rejected"
    return model, [Notice(code=code, message=message)]


def _converged(model: FittedModel, rows: str = "") -> FittedModel:
    if not model.converged:
        raise DataError(
            "not_converged",
            f"The imputation model {quoted(model.design.formula.text)} does not converge{rows}. "
            'Use a simpler covariance, such as "toeph", "ar1h" or "cs".',
            "options.formula",
        )
    return model


def replicates_of(
    trial: Trial,
    whole: FittedModel,
    ancova: Ancova,
    assumed: dict[Scenario, Indices],
    progress: Progress,
) -> Replicates:
    """Scenarios that leave the same values out of the imputation model share its refits."""
    places, visit = places_of(whole.design.curves), whole.design.curves.grid_index
    sharing: dict[bytes, list[Scenario]] = {}
    for name, each in assumed.items():
        is_kept = (each == MAR)[places] | ~trial.is_after[places, visit]
        sharing.setdefault(is_kept.tobytes(), []).append(name)
    found: Replicates = {}
    for index, (marks, names) in enumerate(sharing.items()):

        def told(done: int, total: int, before: int = index) -> None:
            progress(int(TICKS * (before + done / total) / len(sharing)), TICKS)

        is_kept = np.frombuffer(marks, bool)
        model = whole if is_kept.all() else _before_events(whole, is_kept)
        mean, order = MeanModel.of(model.design, trial), list(dict.fromkeys(["mar", *names]))
        imputations = [Imputation.of(trial, mean, ancova, assumed[name]) for name in order]
        refits = leave_each_out(model, mean, trial, told)
        estimates, values = jackknifed(refits, imputations, int(strata_of(model.design)[0]))
        for name, own, completed in zip(order, estimates, values, strict=True):
            if name in names:
                found[name] = own, estimates[0] + ancova.of_fixed(completed - values[0])
    return found


def _before_events(whole: FittedModel, is_kept: Mask) -> FittedModel:
    """Fit the model without the values that were seen after a reference-based event."""
    curves, rows = whole.design.curves, " without the values seen after an event"
    try:
        if any(len(set(each[is_kept])) < len(set(each)) for each in (curves.group, curves.time)):
            raise DataError("too_few_rows", "An arm or a visit has no other.")
        model = fit_formula(select_rows(curves, is_kept), whole.design.formula.text)
        check_covariance(model.design)
    except DataError as error:
        message = f"The imputation model cannot be fitted{rows}. {error.message}"
        raise DataError(error.code, message, "options.event_time") from None
    return _converged(model, rows)
