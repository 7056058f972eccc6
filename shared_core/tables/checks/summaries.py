"""Rows of means, standard deviations and counts, which would pass for more subjects."""

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.base.errors import fix, listed
from shared_core.data.text import Text, folded, matches
from shared_core.tables.cells import Column
from shared_core.tables.lookup import Lookup

TOTALS = (
    r"(?:grand |sub)?totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|median|"
    r"mittelwert|moyenne|std\.? ?dev|合计|合計|итого"
)
_PLAIN = rf"{TOTALS}|means|st\.? ?dev|standard (?:deviation|error)|std\.? ?err(?:or)?|s\.?e\.?m"
# These could be initials or first names.
_SHORT = r"s\.?d|s\.?e|std|n|count|cv|%cv|iqr|min(?:imum)?|max(?:imum)?|range|variance|(?:95% )?ci"
_FEWEST_NUMBERED = 3
_COUNT = r"(?:\W*n ?= ?\d+)?[^\pL\d]*"
_ONLY_SUMMARY = rf"(?i)^(?:{_PLAIN}|{_SHORT})(?:[^\pL\d]+(?:{_PLAIN}|{_SHORT}))*{_COUNT}$"
_OF_A_GROUP = r"mean|average|median|total|sd|sem"
_WITH_A_GROUP = rf"(?i)^(?:(?:{_OF_A_GROUP})[^\pL\d]\D+|\D+[^\pL\d](?:{_OF_A_GROUP})){_COUNT}$"


def summary_labels(labels: Text) -> tuple[Mask, bool]:
    """Mark the distinct labels that name a summary, and tell whether that is certain.

    It is where the subjects are numbered, or where there are several kinds of summary.
    """
    unnumbered = ~matches(labels, r"\d(?:[^%)\d]|$)") if len(labels) else np.zeros(0, bool)
    marked = np.zeros(len(labels), bool)
    if not unnumbered.any():
        return marked, False
    words, numbered = labels.filter(unnumbered), np.sum(~unnumbered)
    found = matches(words, _ONLY_SUMMARY)
    grouped = found | matches(words, _WITH_A_GROUP)
    if np.sum(~grouped) <= 0.1 * numbered and numbered >= _FEWEST_NUMBERED:
        marked[unnumbered] = grouped
        return marked, True
    plain = found & matches(words, rf"(?i)^(?:{_PLAIN})")
    if not plain.any():
        return marked, False
    if not matches(words, r"(?i)^min(?:imum)?\W*$").any():
        found &= ~matches(words, r"(?i)^max$")
    marked[unnumbered] = found
    return marked, len({folded(label) for label in words.filter(found).to_pylist()}) > 1


def drop_summaries(lookup: Lookup, subject: Column) -> None:
    if subject.is_numeric:
        return
    codes, labels = subject.distinct
    found, certain = summary_labels(labels)
    if not found.any():
        return
    marked = np.append(found, False)[codes]
    names = listed(labels.filter(found).to_pylist(), 6)
    rows = f"{names}, first in row {subject.row_number(int(marked.argmax()))}"
    if certain:
        subject.warn(
            "totals_skipped",
            f"has rows labelled {rows}. They were taken for summaries and left out "
            f"({marked.sum():,} in all). If they are subjects, change those labels.",
        )
        lookup.keep(~marked)
    else:
        gone = {subject.name: dict.fromkeys(labels.filter(found).to_pylist())}
        subject.doubt(
            "summary_rows",
            f"has rows labelled {rows}, which count as a subject. If they are a summary, remove "
            "them.",
            fix(f"Leave out the rows labelled {names}", recode=gone),
        )
