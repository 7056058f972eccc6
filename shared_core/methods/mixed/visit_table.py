"""Adjusted means and differences by visit, laid out as a study report has them."""

import math

from shared_core.base.plots import Grid
from shared_core.data.curves import Variables
from shared_core.inference.effects import AnyEffect, Effect, rounded, rounded_ratios, time_in_words
from shared_core.methods.mixed.schema import MixedModelDetails, ModelMean


def visit_table(details: MixedModelDetails, names: Variables) -> Grid:
    """A row for each visit and group, with its difference from the reference."""
    reference = details.means[0].group
    pairs = {(r.time, r.group): r for r in details.contrasts if r.reference == reference}
    means = sorted(details.means, key=lambda row: row.time)
    errors = [row.se for row in means if row.se]
    decimals = max(1 - math.floor(math.log10(min(errors, default=1.0))), 0)
    mean = f"{names.mean_label} ({details.interval})" if names.link else "mean (SE)"
    gap = next((each.measure.replace("_", " ") for each in pairs.values()), "")
    compared = [pairs.get((row.time, row.group)) for row in means]
    columns: dict[str, list[str | float | None]] = {
        "time": [time_in_words(names, row.time, str) for row in means],
        "group": [row.group for row in means],
        "n": [row.subjects for row in means],
        f"adjusted {mean}": [_mean(row, decimals, bool(names.link)) for row in means],
        f"{gap} ({details.interval})": [_gap(each, decimals) for each in compared],
        "p": [each.p_value if each else None for each in compared],
    }
    columns = {name: cells for name, cells in columns.items() if set(cells) != {None}}
    notes = [
        f"Each group is compared with {reference}, by a two-sided test of its own." * bool(pairs),
        "n counts the subjects who were seen then." * ("n" in columns),
        "These are the numbers of the model as written." * (details.own_p_value is not None),
    ]
    return Grid(
        title="Adjusted means and differences by visit" if pairs else "Adjusted means by visit",
        header=list(columns),
        rows=[list(row) for row in zip(*columns.values(), strict=True)],
        strong=[k for k, each in enumerate(compared) if each and each.time == details.at],
        note=" ".join(filter(None, notes)),
        lead=True,
    )


def _mean(row: ModelMean, decimals: int, has_link: bool) -> str | None:
    if row.estimate is None or row.se is None:
        return None
    if has_link:
        return f"{row.estimate:.3g} ({row.lower:.3g} to {row.upper:.3g})"
    return "{} ({})".format(*rounded([row.estimate, row.se], decimals))


def _gap(row: AnyEffect | None, decimals: int) -> str | None:
    if not isinstance(row, Effect):
        return None
    ends = [row.estimate, row.lower, row.upper]
    texts = rounded(ends, decimals) if row.measure == "difference" else rounded_ratios(ends)
    return "{} ({} to {})".format(*texts)
