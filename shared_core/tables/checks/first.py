"""The part of the look that comes first, as a filter must see the table filled in."""

from collections.abc import Sequence

from shared_core.data.columns import Columns
from shared_core.data.terms import parse_term
from shared_core.tables.cells import Column
from shared_core.tables.checks.gaps import (
    fill_down,
    fill_within,
    restore_subject,
    warn_of_lost_times,
)
from shared_core.tables.checks.summaries import drop_summaries
from shared_core.tables.lookup import Lookup
from shared_core.tables.selection import WHERE, as_list

_BLOCKS = ("subject_within", "cluster", "group")


def look_at_rows(
    lookup: Lookup, columns: Columns, term_texts: Sequence[str], by: str | None = None
) -> None:
    """Fill in what is written once for several rows, and leave out summaries."""

    def part(name: str) -> Column | None:
        """Return the column as it is now, since each step may change it."""
        if columns.wide and name in ("time", "response"):
            return None
        return lookup.optional(getattr(columns, name), f"columns.{name}")

    def subject() -> Column:
        return lookup.column(columns.subject, "columns.subject")

    if columns.transposed or not lookup.n_rows or part("subject") is None:
        return
    if not restore_subject(lookup, subject()):
        fill_down(lookup, subject(), part("time"), equal_blocks=columns.wide)
    drop_summaries(lookup, subject())
    if time := part("time"):
        warn_of_lost_times(time)
        if not time.note.emptied and not subject().blank.any():
            fill_down(lookup, time)

    done = {each.name for each in map(part, ("subject", "time", "response")) if each}
    for name, field in [*_shared_by_rows(lookup, columns, term_texts), (by, WHERE)]:
        column = lookup.optional(name, field)
        if column is None or column.name in done:
            continue
        done.add(column.name)
        # A flag such as ABLFL marks its own rows alone.
        if field == WHERE and len(column.distinct[1]) < 2:
            continue
        if field.removeprefix("columns.") in _BLOCKS and fill_down(lookup, column, least_rows=2):
            continue
        owners = filter(None, map(part, ("subject", "subject_within")))
        fill_within(lookup, column, [c for c in owners if c.name != column.name], part("time"))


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
