"""The options of `mixed-model`, settled on the curves. Bad ones are refused here, before a fit."""

from dataclasses import dataclass, replace
from typing import Self

from shared_core.base.errors import DataError, fix, quoted
from shared_core.data.curves import Curves
from shared_core.data.families import gaussian_only, measured_only
from shared_core.inference.contrasts import Comparisons, Contrasts
from shared_core.inference.dunnett import MAX_COMPARISONS
from shared_core.inference.effects import AnyEffect
from shared_core.inference.fitted import MIN_CLUSTERS, FittedModel
from shared_core.inference.hypothesis import Hypothesis
from shared_core.inference.kenward_roger import KenwardRoger
from shared_core.inference.model_request import ModelRequest
from shared_core.inference.reference_grid import Proportional
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mixed.estimates import Estimate
from shared_core.methods.mixed.options import MixedModelOptions
from shared_core.methods.mixed.subgroups import Factor


@dataclass(frozen=True, eq=False)
class AnalysisPlan:
    options: MixedModelOptions
    request: ModelRequest
    hypothesis: Hypothesis
    estimates: list[Estimate]
    factors: list[Factor]

    @classmethod
    def of(cls, curves: Curves, options: MixedModelOptions) -> Self:
        request = options.request(curves)
        design = request.design
        hypothesis = Hypothesis.of(design.curves.variables, options.alternative, options.margin)
        _check_inference(request, options)
        _check_comparisons(design.curves, options, hypothesis)
        _check_reference(curves, options, hypothesis)
        estimates = [
            Estimate.of(request, each, k) for k, each in enumerate(options.estimates or ())
        ]
        factors = [Factor.of(design, name) for name in options.factors]
        return cls(options, request, hypothesis, estimates, factors)

    def as_asked(self, model: FittedModel) -> Contrasts:
        """Return the model's own contrasts, with the standard errors that the options name."""
        kind = {"sandwich": Sandwich, "kenward-roger": KenwardRoger}.get(self.options.inference)
        vcov = kind(model.design.units, model.fit) if kind else model.contrasts.vcov
        return self.weighted(replace(model.contrasts, vcov=vcov))

    def weighted(self, contrasts: Contrasts) -> Contrasts:
        if self.options.weights == "equal":
            return contrasts
        return replace(
            contrasts, rows=replace(contrasts.rows, weights=Proportional(self.request.at))
        )

    def adjusted(self, effects: list[AnyEffect]) -> list[AnyEffect]:
        """Undo a family's adjustment, if the options ask for none."""
        if self.options.adjust != "none":
            return effects
        return [each.model_copy(update={"p_adjusted": each.p_value}) for each in effects]

    def for_headline(self, contrasts: Contrasts) -> Contrasts:
        """Take those of the request's own model, or of a repair."""
        rows = Comparisons(
            contrasts.rows.design,
            well_seen=self.request.needs_well_seen,
            to_reference=self.options.adjust == "dunnett" or not self.hypothesis.is_usual,
        )
        return self.weighted(replace(contrasts, rows=rows))


def _check_inference(request: ModelRequest, options: MixedModelOptions) -> None:
    design, field = request.design, "options.inference"
    names = {"satterthwaite": "Satterthwaite's", "kenward-roger": "Kenward and Roger's"}
    if name := names.get(options.inference):
        gaussian_only(design.curves, f"{name} method", "Leave inference out", field)
    if options.inference == "kenward-roger":
        measured_only(design.curves, f"{name} method", "Leave inference out", field)
    if options.inference == "sandwich" and design.units.n_clusters < MIN_CLUSTERS:
        message = f"A sandwich needs {MIN_CLUSTERS} independent units. Leave inference out."
        raise DataError("too_few_clusters", message, field)


def _check_comparisons(curves: Curves, options: MixedModelOptions, hypothesis: Hypothesis) -> None:
    is_dunnett = options.adjust == "dunnett"
    of_groups = {
        "alternative": hypothesis.sides == 1,
        "margin": hypothesis.margin,
        "adjust": is_dunnett,
        "by": options.factors,
    }
    if curves.n_groups < 2 and (name := next(filter(of_groups.get, of_groups), None)):
        message = (
            f"The option {name} is about comparing groups. Give columns.group, or leave it out."
        )
        raise DataError("column_needed", message, f"options.{name}")
    if is_dunnett and options.alternative == "equivalent" and curves.n_groups > 2:
        message = "Dunnett's adjustment does not hold for tests of equivalence. Leave adjust out."
        raise DataError("conflicting_options", message, "options.adjust")
    if is_dunnett and curves.n_groups - 1 > MAX_COMPARISONS:
        raise DataError(
            "too_many_groups",
            f"Dunnett's adjustment takes up to {MAX_COMPARISONS} groups beside the reference, and "
            f"{quoted(curves.variables.group)} has {curves.n_groups - 1}. Leave adjust out.",
            "options.adjust",
        )


def _check_reference(curves: Curves, options: MixedModelOptions, hypothesis: Hypothesis) -> None:
    """Where the reference decides the p-values, the alphabet must not pass a control over."""
    is_symmetric = hypothesis.is_usual or options.alternative == "equivalent"
    compares_all = curves.n_groups == 2 or (hypothesis.is_usual and options.adjust != "dunnett")
    if (control := curves.later_control) is None or (is_symmetric and compares_all):
        return
    name, first, stated = str(curves.variables.group), curves.group_labels[0], curves.stated_levels
    raise DataError(
        "reference_needed",
        f"These options compare each group with the reference. The first level of {quoted(name)} "
        f"is {quoted(first)}, but {quoted(control)} seems to be the control. Put the reference "
        "first in columns.levels.",
        "columns.levels",
        [
            fix(f"Take {quoted(each)} as the reference", levels={**stated, name: [each]})
            for each in (control, first)
        ],
    )
