"""The figures of `mixed-model`."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy.special import ndtri

from shared_core.base.plots import (
    Cloud,
    Figure,
    ForestPanel,
    ForestRow,
    LinePanel,
    Series,
)
from shared_core.data.curves import Variables
from shared_core.framework.results import format_p
from shared_core.inference.effects import (
    AnyEffect,
)
from shared_core.inference.fitted import FittedModel
from shared_core.methods.mixed.schema import (
    MixedModelDetails,
    ModelMean,
    SubgroupEffect,
)
from shared_core.model.censored import latent_residuals, latent_structure

MAX_DRAWN_PAIRS = 10


def residual_figure(model: FittedModel) -> Figure:
    fit, units, names = model.fit, model.design.units, model.design.curves.variables
    white, label = latent_structure(fit).whiten(latent_residuals(fit)), "normalised residual"
    expected = ndtri((np.arange(len(white)) + 0.5) / len(white))
    ends = expected[[0, -1]]
    against = {f"fitted {names.response_label}": fit.fitted, names.time_label: units.time}
    return Figure(
        title="The residuals",
        caption="The residuals are normalised by the fitted covariance. If the model is right they "
        "are independent and standard normal: an even band in the first two panels, and along "
        "the line in the last. A fan or a bent tail suggests a transform."
        + " Each censored value is one draw from the model, given its bound."
        * bool(fit.bounds),
        panels=[
            *(
                LinePanel(
                    series=[], cloud=Cloud.of(x, white), x_label=name, y_label=label, reference=0.0
                )
                for name, x in against.items()
            ),
            LinePanel(
                series=[Series.of("normal", ends, ends)],
                cloud=Cloud.of(expected, np.sort(white)),
                x_label="normal quantile",
                y_label=label,
            ),
        ],
    )


def _series(label: str, rows: Sequence[ModelMean | AnyEffect]) -> Series:
    return Series(
        label=label,
        x=[row.time or 0.0 for row in rows],
        y=[row.estimate for row in rows],
        lower=[row.lower for row in rows],
        upper=[row.upper for row in rows],
    )


def means_figure(details: MixedModelDetails, names: Variables, weights: str) -> Figure:
    means = [
        _series(group or "mean", [row for row in details.means if row.group == group])
        for group in dict.fromkeys(row.group for row in details.means)
    ]
    pairs: dict[str, list[AnyEffect]] = {}
    for row in details.contrasts:
        pairs.setdefault(f"{row.group} {'/' if names.link else '−'} {row.reference}", []).append(
            row
        )
    panels = [
        LinePanel(
            title="Adjusted means",
            series=means,
            x_label=names.time_label,
            y_label=names.mean_label,
            style="points",
            joined=True,
        )
    ]
    if pairs:
        panels.append(
            LinePanel(
                title="Ratios" if names.link else "Differences",
                series=[_series(*pair) for pair in list(pairs.items())[:MAX_DRAWN_PAIRS]],
                x_label=names.time_label,
                y_label=names.contrast_label,
                style="points",
                joined=True,
                log_y=bool(names.link),
                reference=float(bool(names.link)),
            )
        )
    how = "alike" if weights == "equal" else "by their frequencies"
    more = f" The first {MAX_DRAWN_PAIRS} pairs are drawn." if len(pairs) > MAX_DRAWN_PAIRS else ""
    return Figure(
        title="What the model estimates",
        caption=f"Each bar is a {details.interval} of its own. Other factors' levels count {how}, "
        f"and numeric covariates stand at their means.{more}",
        panels=list(panels),
    )


def subgroups_figure(
    details: MixedModelDetails, effects: Sequence[AnyEffect], names: Variables
) -> Figure:
    is_ratio, panels = bool(names.link) or names.transform == "log", []
    what = names.contrast_label if names.link else f"difference in {names.response_label}"
    if names.transform == "log":
        what = f"ratio of geometric means of {names.response}"
    tests = {each.by: each.p_value for each in details.interactions}

    def drawn(label: str, row: AnyEffect | SubgroupEffect) -> ForestRow:
        ends = row.ratio or row
        return ForestRow(label=label, estimate=ends.estimate, lower=ends.lower, upper=ends.upper)

    for overall in [each for each in effects if each.term == names.group][:MAX_DRAWN_PAIRS]:
        rows = [drawn("All", overall)]
        own = (r for r in details.subgroups if r.key == overall.key)
        for by, levels in groupby(own, lambda row: row.by):
            rows.append(ForestRow(label=f"{by}:", estimate=None, lower=None, upper=None))
            rows += [drawn(f"{row.level} (n = {row.subjects:,})", row) for row in levels]
        panels.append(
            ForestPanel(
                title=overall.label,
                rows=rows,
                x_label=what,
                y_label="",
                reference=float(is_ratio),
                log_x=is_ratio,
            )
        )
    stated = "; ".join(f"{by}, {format_p(p)}" for by, p in tests.items() if p is not None)
    return Figure(
        title="The effect in subgroups",
        caption=f"Each bar is a {details.interval} of its own. Whether a bar crosses the line does "
        "not show that subgroups differ: the test of the interaction does"
        f"{f' ({stated})' if stated else ''}.",
        panels=list(panels),
    )
