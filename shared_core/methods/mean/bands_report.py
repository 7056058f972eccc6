"""The words and figures of `mean-bands`."""

from collections.abc import Sequence

from shared_core.base.errors import listed, quoted
from shared_core.base.plots import Figure, LinePanel, Presentation, bands_table
from shared_core.data.curves import Variables
from shared_core.framework.cautions import band_in_words, curves_in_words
from shared_core.framework.results import Result
from shared_core.inference.bands import stretches_in_words
from shared_core.inference.effects import PAIRS_IN_WORDS, Effect
from shared_core.methods.mean.presentation import (
    contrast_panel,
    curves_figure,
    effects_table,
    level_text,
)
from shared_core.methods.mean.schema import MeanBandsDetails, MeanBandsOptions, SimultaneousBand

MAX_PANELS = 15
# The mean at which the link is zero.
NEUTRAL = {"gaussian": "zero", "binomial": "one half", "poisson": "one"}


def conclusion(names: Variables, details: MeanBandsDetails, effects: Sequence[Effect]) -> str:
    mean, time = f"mean of {quoted(names.response_label)}", quoted(names.time)
    if details.adjusted_for:
        mean += f", adjusted for {listed(details.adjusted_for, 4)},"
    other = f"between the levels of {quoted(names.group)}"
    differs = f"differs {other if names.group else 'from ' + NEUTRAL[names.family]}"
    band = f"simultaneous {level_text(details)} band"
    size = f"{min(effects, key=lambda each: each.p_value).in_words(names)}. " if effects else ""
    if not details.intervals:
        return f"{size}The {band} shows no value of {time} at which the {mean} {differs}."
    places = stretches_in_words(details.intervals)
    found = f"{size}The {mean} {differs} where {time} is {places} ({band})."
    if len(details.bands) == 1:
        return found
    clear = [each for each in details.bands if each.intervals]
    pairs = [
        f"{quoted(each.group)} and {quoted(each.reference)} ({stretches_in_words(each.intervals)})"
        for each in clear[:PAIRS_IN_WORDS]
    ]
    more = f"; and {len(clear) - len(pairs)} more" if len(clear) > len(pairs) else ""
    return f"{found} These pairs differ: {'; '.join(pairs)}{more}."


def _panel(names: Variables, band: SimultaneousBand) -> LinePanel:
    panel = contrast_panel(names, band.curve.label, [band.curve])
    changes: dict[str, object] = {"highlights": band.intervals}
    if not names.group:
        changes |= {"y_label": names.mean_label, "log_y": False}
        changes["reference"] = 0.5 if names.family == "binomial" else panel.reference
    return panel.model_copy(update=changes)


def present(result: Result[MeanBandsDetails], options: MeanBandsOptions) -> Presentation:
    details, names = result.details, result.variables
    neutral = "one" if names.group and names.link else NEUTRAL[names.family]
    bands, some = details.bands, ""
    if len(bands) > MAX_PANELS:
        bands = sorted(bands, key=lambda band: not band.intervals)[:MAX_PANELS]
        some = f" Only {MAX_PANELS} pairs are drawn, those that differ first."
    where = Figure(
        title="Where the groups differ" if names.group else f"Where the mean is not {neutral}",
        caption=f"With {level_text(details)} confidence the true curve lies inside the band at all "
        f"times at once. Shading marks where the band excludes {neutral}.{some}",
        panels=[_panel(names, band) for band in bands],
    )
    means = f"The {names.link or 'mean'} of {names.response_label} over {names.time}"
    if names.group:
        means += f" in each level of {names.group}"
    if details.adjusted_for:
        means += f", adjusted for {', '.join(details.adjusted_for)},"
    return Presentation(
        figures=[where, curves_figure(details, names)],
        tables=[
            effects_table(details, names, "zero"),
            bands_table(names.time_label, [each.curve for each in details.bands]),
        ],
        methods=f"{means} was {curves_in_words(names, details.estimator)} "
        f"{band_in_words(details.level, options.n_resamples)}",
    )
