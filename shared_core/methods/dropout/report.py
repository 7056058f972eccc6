"""The figures, tables and methods paragraph of `dropout-sensitivity`."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.plots import Figure, ForestPanel, ForestRow, Grid, MapPanel, Presentation
from shared_core.base.words import joined
from shared_core.data.curves import Variables
from shared_core.framework.results import Result
from shared_core.inference.effects import time_in_words
from shared_core.methods.dropout.schema import DropoutSensitivityDetails, DropoutSensitivityOptions
from shared_core.methods.dropout.words import NAMES

MAX_DRAWN_ARMS = 6
VARIANCES = (
    "The jackknife gives the estimate's spread over repeated trials, which a reference-based "
    "assumption narrows, since it borrows from the reference. The information-anchored variance "
    "loses as much to dropout as missing at random does, as Rubin's rules do after multiple "
    "imputation."
)


def present(
    result: Result[DropoutSensitivityDetails], options: DropoutSensitivityOptions
) -> Presentation:
    details, names = result.details, result.variables
    return Presentation(
        figures=[_forest(details, names), _tipping_map(details, names)],
        tables=list(_tables(details, names)),
        methods=" ".join(_methods(details, names, options)),
    )


def _treated(details: DropoutSensitivityDetails) -> list[str]:
    return [arm.group for arm in details.arms[1 : MAX_DRAWN_ARMS + 1]]


def _forest(details: DropoutSensitivityDetails, names: Variables) -> Figure:
    def panel(group: str) -> ForestPanel:
        own = [row for row in details.rows if row.group == group]
        rows = [
            ForestRow(
                label=NAMES[row.assumption],
                estimate=row.estimate,
                lower=row.lower,
                upper=row.upper,
                outer=(row.anchored.lower, row.anchored.upper),
            )
            for row in own
        ]
        what = f"difference in {names.response_label}"
        return ForestPanel(title=own[0].label, rows=rows, x_label=what, y_label="", reference=0.0)

    return Figure(
        title="The effect under each assumption",
        caption=f"Each thick bar is the jackknife's {100 * (1 - details.alpha):g}% interval, and "
        "the thin one the information-anchored interval.",
        panels=list(map(panel, _treated(details))),
    )


def _tipping_map(details: DropoutSensitivityDetails, names: Variables) -> Figure:
    reference = details.arms[0].group

    def panel(group: str) -> MapPanel:
        own = [row for row in details.deltas if row.group == group]
        x, y = sorted({row.delta for row in own}), sorted({row.reference_delta for row in own})
        signs = [np.sign(row.estimate) * (row.p_value <= details.alpha) for row in own]
        return MapPanel(
            title=f"{group} − {reference}",
            x=x,
            y=y,
            values=np.reshape(signs, (len(y), len(x))).tolist(),
            scale="signs",
            sign_labels=(f"{group} lower", "no clear difference", f"{group} higher"),
            x_label=f"shift in {group}",
            y_label=f"shift in {reference}",
        )

    return Figure(
        title="The tipping region",
        caption=f"Each cell adds its shifts to the values of {names.response_label} that missing "
        "at random imputes after an event, and tests the difference at alpha = "
        f"{details.alpha:g}. The further the verdict holds around zero, the less it depends on why "
        "subjects left.",
        panels=list(map(panel, _treated(details))),
    )


def _tables(details: DropoutSensitivityDetails, names: Variables) -> Iterator[Grid]:
    numbers = ["SE", "lower", "upper", "p"]
    yield Grid(
        title="The effect under each assumption",
        header=["assumption", "comparison", "variance", "estimate", *numbers],
        rows=[
            [NAMES[r.assumption], r.label, kind, r.estimate, e.se, e.lower, e.upper, e.p_value]
            for r in details.rows
            for kind, e in (("jackknife", r), ("information-anchored", r.anchored))
            if e is r or r.assumption != "mar"
        ],
        note=f"{VARIANCES} Under missing at random the two are one.",
        lead=True,
    )
    yield Grid(
        title="Who is imputed",
        header=[names.group or "", "subjects", "imputed", "after an event", "tipping point"],
        rows=[
            [a.group, a.subjects, a.imputed, a.after_event, a.tipping_point] for a in details.arms
        ],
        note="The tipping point is the shift of an arm's values after an event at which its own "
        "p-value under missing at random rises to alpha.",
        lead=True,
    )


def _methods(
    details: DropoutSensitivityDetails, names: Variables, options: DropoutSensitivityOptions
) -> Iterator[str]:
    formula = details.formula.strip()
    formula = f"{names.response_term} {formula}" if formula.startswith("~") else formula
    assumptions = joined(
        [NAMES[name] for name in dict.fromkeys(r.assumption for r in details.rows)]
    )
    yield (
        f"We replaced missing values by their conditional means (Wolbers et al. 2022) under "
        f"{assumptions} (Carpenter, Roger and Kenward 2013), with {details.arms[0].group} as the "
        f"reference. The imputation model, {formula}, was fitted by restricted maximum likelihood."
    )
    if options.event_time:
        yield (
            f"Intercurrent events were timed by {options.event_time}. Values seen after one were "
            "analysed, but left out of the imputation model under a reference-based assumption."
        )
    else:
        yield "Each subject's intercurrent event was taken to be the visit after the last one seen."
    what = "The average over the visits"
    if details.at is not None:
        what = f"The value at {time_in_words(names, details.at, str)}"
    yield (
        f"Earlier gaps were taken as missing at random. {what} was analysed by least squares on "
        f"{joined([str(names.group), *details.covariates])}. Standard errors come from repeating "
        "all of that without each subject in turn, and information-anchored ones from doing so "
        "with each imputed value's distance from its value under missing at random held fixed."
    )
    if len(details.arms) > 2:
        yield "The arms' comparisons were adjusted by the method of Holm (1979)."
