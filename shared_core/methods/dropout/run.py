"""`dropout-sensitivity`: the trial's comparison, under each assumption about those who left."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Indices, Matrix
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.citations import CARPENTER_ROGER_KENWARD, HOLM, WOLBERS
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.inference.effects import Effect, Naming, determined, effects_of, with_holm
from shared_core.inference.jackknife import Jackknife
from shared_core.methods.dropout import report, words
from shared_core.methods.dropout.ancova import Ancova
from shared_core.methods.dropout.covariance_model import check_covariance
from shared_core.methods.dropout.mean_model import MeanModel
from shared_core.methods.dropout.scenarios import (
    imputation_model,
    replicates_of,
)
from shared_core.methods.dropout.schema import (
    ASSUMPTIONS,
    Anchored,
    ArmDropout,
    DropoutSensitivityDetails,
    DropoutSensitivityOptions,
    Scenario,
    SensitivityRow,
)
from shared_core.methods.dropout.tipping import Tipping, stated_deltas, usual_deltas
from shared_core.methods.dropout.trial import Trial


def check(curves: Curves, options: DropoutSensitivityOptions) -> DropoutSensitivityOptions:
    trial = Trial.of(curves, options)
    check_covariance(trial.request.design)
    Ancova.of(trial, MeanModel.of(trial.request.design, trial))
    if options.deltas:
        stated_deltas(trial.curves, options.deltas)
    return options


def analyse(
    curves: Curves, options: DropoutSensitivityOptions, context: Context
) -> Finding[DropoutSensitivityDetails]:
    trial, alpha = Trial.of(curves, options), context.alpha
    model, notices = imputation_model(trial, alpha, is_usual=not options.formula)
    ancova, labels = Ancova.of(trial, MeanModel.of(model.design, trial)), trial.curves.group_labels
    everyone = np.ones(len(trial.group), np.intp)
    assumed: dict[Scenario, Indices] = {
        name: ASSUMPTIONS.index(name) * everyone for name in ("mar", *options.assumptions)
    }
    if trial.strategy is not None:
        assumed["strategy"] = trial.strategy
    found = replicates_of(trial, model, ancova, assumed, context.progress)
    rows = {name: _rows(trial, ancova, name, *found[name], alpha) for name in assumed}
    effects = _effects(trial, ancova, found["mar"][0], alpha)
    clearest = min(effects, key=lambda each: each.p_value)

    tippings = [Tipping.of(trial, ancova, found["mar"][0], k) for k in range(1, len(labels))]
    points = [None, *(each.point(alpha) for each in tippings)]
    deltas = [usual_deltas(max(each.reach(alpha) for each in tippings))] * len(labels)
    deltas = stated_deltas(trial.curves, options.deltas) if options.deltas else deltas
    if "mar" not in options.assumptions:
        del rows["mar"]
    details = DropoutSensitivityDetails(
        formula=model.design.formula.text,
        covariates=list(trial.columns),
        at=trial.request.at,
        alpha=alpha,
        rows=[row for each in rows.values() for row in each],
        tipping_point=points[labels.index(str(clearest.group))],
        arms=list(_arms(trial, points)),
        deltas=[row for each in tippings for row in each.rows(trial.curves, deltas, alpha)],
    )
    return Finding(
        statistic=clearest.estimate / clearest.se,
        p_value=clearest.p_adjusted,
        conclusion=words.conclusion(
            effects, details, trial.curves.variables, trial.request.is_early
        ),
        details=details,
        effects=effects,
        warnings=[*notices, *trial.request.notices(), *trial.notices()],
        curves=trial.curves,
    )


def cost(curves: Curves, options: DropoutSensitivityOptions) -> float:
    """A refit costs in proportion to the patterns of visits, and to the covariates' pairs."""
    visits, count = min(len(curves.grid), 30), curves.n_curves
    gaps = np.count_nonzero(
        np.diff(curves.grid_index, prepend=-1)[np.diff(curves.curve, prepend=0) == 0] > 1
    )
    patterns = min(visits + gaps, 2**visits, count)
    width = 2 + sum(len(each.levels or "x") for each in curves.covariates.values())
    refits = (count + visits**2) * visits**2 * (patterns + 30) * (3e-8 + 2e-10 * width**2)
    fit = 0.05 + curves.n_rows * 3e-6 * (1 + visits**2 / 100) + 2e-8 * visits**5
    return float((fit + refits) * (1 + bool(options.event_time) * (1 + bool(options.strategy))))


def _effects(trial: Trial, ancova: Ancova, replicates: Matrix, alpha: float) -> list[Effect]:
    names, (reference, *others) = trial.curves.variables, trial.curves.group_labels
    estimates = Jackknife(replicates[-1], replicates[:-1], ancova.df).estimates(np.eye(len(others)))
    namings = [Naming(str(names.group), (each, reference), trial.request.at) for each in others]
    return with_holm(determined(effects_of(names, estimates, namings, alpha)))


def _rows(
    trial: Trial, ancova: Ancova, name: Scenario, own: Matrix, anchored: Matrix, alpha: float
) -> list[SensitivityRow]:
    pairs = zip(*(_effects(trial, ancova, each, alpha) for each in (own, anchored)), strict=True)
    return [
        SensitivityRow(**dict(effect), assumption=name, anchored=Anchored(**dict(other)))
        for effect, other in pairs
    ]


def _arms(trial: Trial, points: list[float | None]) -> Iterator[ArmDropout]:
    for group, label in enumerate(trial.curves.group_labels):
        members = trial.group == group
        yield ArmDropout(
            group=label,
            subjects=int(members.sum()),
            imputed=int(trial.is_imputed[members].sum()),
            after_event=int(np.count_nonzero(trial.shifted[members])),
            tipping_point=points[group],
        )


METHOD = Method(
    name="dropout-sensitivity",
    question="Does the trial's finding survive other assumptions about those who left?",
    citations=(WOLBERS, CARPENTER_ROGER_KENWARD, HOLM),
    needs=Needs(
        group="required", covariates="optional", replicates=False, imputes=True, min_subjects=6
    ),
    options=DropoutSensitivityOptions,
    details=DropoutSensitivityDetails,
    check=check,
    compute=analyse,
    cost=cost,
    present=report.present,
    example={"columns": {"group": "arm"}},
)
