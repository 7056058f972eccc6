"""Values that are written once, as on a subject's first row, and meant for the rows below too."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask
from shared_core.data.columns import Columns
from shared_core.data.terms import parse_term
from shared_core.data.text import text_array
from shared_core.tables.cells import Column
from shared_core.tables.checks.summaries import drop_summaries
from shared_core.tables.keys import combined
from shared_core.tables.lookup import Lookup
from shared_core.tables.numbers import parse_numbers
from shared_core.tables.selection import WHERE, as_list

# Fewer empty cells than this share are lost values, not a way of writing.
_MIN_EMPTY = 0.3
_NAME_THE_COLUMN = 'Name the column that a code is meant for, as in missing="score=99".'
_BLOCKS = ("subject_within", "cluster", "group")


def fill_in(
    lookup: Lookup, columns: Columns, term_texts: Sequence[str], by: str | None = None
) -> None:
    """Fill in what is written once for several rows, and leave out summaries. Filters follow."""

    def part(name: str) -> Column | None:
        """Return the column as it is now, since each step may change it."""
        if columns.wide and name in ("time", "response"):
            return None
        return lookup.optional(getattr(columns, name), f"columns.{name}")

    def subject() -> Column:
        return lookup.column(columns.subject, "columns.subject")

    if columns.transposed or not lookup.n_rows or part("subject") is None:
        return
    if not _restore_subject(lookup, subject()):
        _fill_down(lookup, subject(), part("time"), equal_blocks=columns.wide)
    drop_summaries(lookup, subject())
    if time := part("time"):
        _warn_of_lost_times(time)
        if not time.note.emptied and not subject().blank.any():
            _fill_down(lookup, time)

    done = {each.name for each in map(part, ("subject", "time", "response")) if each}
    for name, field in [*_shared_by_rows(lookup, columns, term_texts), (by, WHERE)]:
        column = lookup.optional(name, field)
        if column is None or column.name in done:
            continue
        done.add(column.name)
        # A flag such as ABLFL marks its own rows alone.
        if field == WHERE and len(column.distinct[1]) < 2:
            continue
        if field.removeprefix("columns.") in _BLOCKS and _fill_down(lookup, column, least_rows=2):
            continue
        owners = filter(None, map(part, ("subject", "subject_within")))
        _fill_within(lookup, column, [c for c in owners if c.name != column.name], part("time"))


def _shared_by_rows(
    lookup: Lookup, columns: Columns, term_texts: Sequence[str]
) -> list[tuple[str | None, str]]:
    """Return the names whose values a subject's rows may share, each with its request field."""
    named = [(getattr(columns, part), f"columns.{part}") for part in _BLOCKS]
    field = "columns.covariates"
    for text in term_texts:
        named += [(name, field) for name in parse_term(text, lookup.find, field).columns]
    # To ask for empty cells is to say that they mean something.
    filters = (columns.where or {}).items()
    return named + [(name, WHERE) for name, wanted in filters if None not in as_list(wanted)]


def _restore_subject(lookup: Lookup, subject: Column) -> bool:
    """Undo, or warn of, a code for "missing" that hit a subject's label. Tell if gaps remain."""
    emptied = subject.note.emptied
    if not emptied:
        return False
    (mark, count), *others = emptied.items()
    if subject.is_numeric and mark.isdecimal() and not others and count == subject.blank.sum():
        label = int(mark)
        if subject.cells.isin([label - 1, label + 1]).any():
            lookup.replace_cells(subject.name, subject.cells.fillna(label))
            subject.warn(
                "missing_in_labels",
                f"has a label that is also a code of the parameter missing ({count:,} rows). It "
                f"is one of a run of labels, so that subject was kept. {_NAME_THE_COLUMN}",
            )
            return False
    subject.warn(
        "missing_in_labels",
        f"lost {sum(emptied.values()):,} labels to the parameter missing, and those rows were "
        f"left out. {_NAME_THE_COLUMN}",
    )
    return True


def _warn_of_lost_times(time: Column) -> None:
    """Warn of a code for "missing" that emptied a time which lies among the others."""
    for mark, count in (time.note.emptied or {}).items() if time.is_numeric else ():
        if time.cells.min() < parse_numbers(text_array([mark]), ".")[0] < time.cells.max():
            time.warn(
                "missing_in_labels",
                f"lost the time {mark} to the parameter missing ({count:,} rows), although it "
                f"lies among the others. {_NAME_THE_COLUMN}",
            )


def _fill_down(
    lookup: Lookup,
    column: Column,
    time: Column | None = None,
    equal_blocks: bool = False,
    least_rows: int = 1,
) -> bool:
    """Fill a column in which each label heads a block of rows, as in an outline.

    The blocks must be equally long, or their labels differ, or nearly all start at one `time`.
    """
    blank = column.blank
    if not _mostly_empty(blank) or blank[0]:
        return False
    heads = np.flatnonzero(~blank)
    labels, sizes = column.codes[heads], np.diff(heads, append=len(blank))
    if len(heads) < 2 or ((np.diff(labels) == 0) & (sizes[:-1] == 1)).any():
        return False
    if sizes.min() < least_rows or (equal_blocks and np.ptp(sizes)):
        return False
    starts = ~blank
    opening = np.bincount(time.codes[heads] + 1) if time else np.zeros(1)
    if time and opening.max() >= 0.8 * len(heads):
        # A few curves that start with no label are not the subject's above them.
        is_start = time.codes + 1 == opening.argmax()
        nameless = blank & is_start & ~np.roll(is_start, 1)
        starts = starts | nameless if nameless.sum() < len(heads) / 2 else starts
    elif np.ptp(sizes) and len(np.unique(labels)) < len(labels):
        return False
    sources = np.flatnonzero(starts)[np.cumsum(starts) - 1]
    _fill(lookup, column, sources, "the first row of each block")
    return True


def _fill_within(
    lookup: Lookup, column: Column, owners: Sequence[Column], time: Column | None
) -> bool:
    """Lend a value that stands at each subject's first visit alone to its other rows."""
    blank = column.blank
    if not _mostly_empty(blank) or blank.all():
        return False
    owner = combined([each.codes for each in owners])
    known = owners[0].codes >= 0
    given = ~blank & known
    rows = np.arange(len(blank))
    first = np.unique(owner, return_index=True)[1][owner]
    visit = rows if time is None else time.codes
    source = pd.Series(np.where(given, rows, np.nan)).groupby(owner)
    if (visit[given] == visit[first[given]]).all():
        lent = source.ffill().fillna(source.transform("first"))
    elif time is not None and np.ptp(visit[given]) == 0 and _one_each(column, owner, given):
        lent = source.transform("first")
    else:
        return False
    sources = np.where(lent.notna() & known & blank, lent, rows).astype(np.intp)
    if (sources == rows).all():
        return False
    _fill(lookup, column, sources, "one visit of each subject")
    return True


def _mostly_empty(blank: Mask) -> bool:
    return bool(np.count_nonzero(blank) > _MIN_EMPTY * len(blank))


def _one_each(column: Column, owner: Indices, given: Mask) -> bool:
    return bool(
        combined([owner[given], column.codes[given]]).max() == combined([owner[given]]).max()
    )


def _fill(lookup: Lookup, column: Column, sources: Indices, place: str) -> None:
    filled = column.blank & ~column.blank[sources]
    column.warn(
        "values_filled",
        f"has values on {place} only, which were copied to its other rows ({filled.sum():,} "
        f"cells, first in row {column.row_number(int(filled.argmax()))}). If those are unknown, "
        "remove their rows.",
    )
    lookup.replace_cells(column.name, column.cells.take(sources))
