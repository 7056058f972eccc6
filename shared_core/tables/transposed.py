"""Tables with a row for each time and a column for each subject, as GraphPad Prism keeps them."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from shared_core.base.errors import DataError, fix, quoted
from shared_core.data.columns import Columns
from shared_core.data.text import words_of
from shared_core.tables.cells import Column, parse_cells
from shared_core.tables.lookup import Lookup
from shared_core.tables.visits import UNIT_WORDS, settle
from shared_core.tables.wide import TIME_WORD

_SUBJECTS = re.compile(
    r"p|pt|pat|s|id|sub|subj|(?:patient|subject|participant|animal|rat|donor|volunteer)s?|mouse"
)
_NUMBERED = re.compile(r"(?i)(?: \([0-9]+\)|[\s_.:#-]*(?:(?<=:)y)?[0-9]+)$")
_TWIN = re.compile(r" \([0-9]+\)$")
_UNNAMED = re.compile(r"(?i)unnamed:? [0-9]+")
_ADVICE = "If it has a row for each time and a column for each subject, set columns.transposed."


def heading_groups(names: Sequence[str]) -> list[str]:
    """Return each heading less its number. An empty one is that of the column on its left."""
    groups: list[str] = []
    for name in names:
        is_empty = bool(groups) and _UNNAMED.fullmatch(name)
        groups.append(groups[-1] if is_empty else _NUMBERED.sub("", name[:200]))
    return groups


def time_by_rows(lookup: Lookup) -> tuple[Column, bool] | None:
    """Return the first column if the table looks transposed, and whether that is beyond doubt.

    Its name must be a time's and its values must rise, while the other headings are no times.
    """
    if len(lookup.names) < 4 or lookup.n_rows < 2:
        return None
    own = words_of(lookup.names[0])
    if "id" in own or not any(map(_is_time_word, own)):
        return None
    headings = lookup.names[1:]
    groups = Counter(heading_groups(headings))
    words = {word for group in groups for word in words_of(group)}
    if max(groups.values()) < 3 or not words or any(map(_is_time_word, words - {"s"})):
        return None
    time = lookup.at(0, "columns.time")
    if not _rises(time):
        return None
    repeated = len({_TWIN.sub("", name) for name in headings}) <= len(headings) / 2
    named = sum(n for group, n in groups.items() if _SUBJECTS.fullmatch(group.casefold()))
    return time, repeated or named > len(headings) / 2


def with_orientation(lookup: Lookup, columns: Columns) -> Columns:
    """Return the columns with `transposed` set if the table certainly is. Refuse if it may be."""
    if columns.transposed is not None:
        return columns
    subject = lookup.find(columns.subject, "columns.subject")
    if subject is not None and not (columns.wide and subject == lookup.names[0]):
        return columns
    found = time_by_rows(lookup)
    if found is None:
        return columns
    time, certain = found
    seems = f"The table seems transposed: its first column, {quoted(time.name)}, holds rising times"
    if certain and (columns.wide or lookup.find(columns.time or "") == time.name):
        message = (
            f"{seems}, so each other column was read as a subject. Set columns.transposed to "
            "true to confirm that, or to false if the rows are the subjects."
        )
        lookup.warn("transposed", message)
        return columns.model_copy(update={"transposed": True, "time": time.name})
    if not columns.wide:
        message = f"The table has no column {quoted(columns.subject)}. {seems}. {_ADVICE}"
        raise DataError("missing_column", message, "columns.subject")
    fixes = [
        fix("Take each column for a subject", transposed=True),
        fix("Take each row for a subject", transposed=False),
    ]
    message = f"{seems}. {_ADVICE} If the rows are the subjects, set that to false."
    raise DataError("transposed", message, "columns.transposed", fixes)


def _is_time_word(word: str) -> bool:
    return word in UNIT_WORDS or TIME_WORD.fullmatch(word) is not None


def _rises(time: Column) -> bool:
    try:
        values, unread = parse_cells(time)
        labels = time.distinct[1].to_pylist() if unread.any() else []
    except DataError:
        return False
    if labels:
        values = np.array(list(map(settle(labels).times.get, labels)), float)
        return len(labels) == len(unread) and bool((np.diff(values) > 0).all())
    return bool((np.diff(values) > 0).all())
