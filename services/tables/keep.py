"""Drop a table's columns before it is stored."""

from collections.abc import Collection

import pandas as pd

from shared_core.tables.lookup import Lookup
from shared_core.tables.notes import NOTES_KEY, attach_notes, notes_of
from shared_core.tables.standards import checked_columns
from shared_core.tables.wide import find_runs, named_run

# So many names may each stand for a wide table's run of columns.
MAX_RUNS = 20


def kept_columns(frame: pd.DataFrame, keep: str) -> set[str]:
    """Return the columns that the parameter `keep` names, and those that the data checks read."""
    lookup = Lookup(frame)
    names: list[str] = []
    for entry in keep.split("|"):
        names += [entry] if lookup.find(entry, "keep") else filter(str.strip, entry.split(","))
    stems = [name for name in dict.fromkeys(names) if not lookup.find(name, "keep")]
    found = find_runs(lookup.names) if stems else []
    runs = {stem: run.names for stem in stems[:MAX_RUNS] if (run := named_run(found, stem))}
    kept = set(checked_columns(lookup.names))
    for name in dict.fromkeys(names):
        kept.update(runs.get(name) or [lookup.column(name, "keep").name])
    return kept


def only(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Return these columns, in the table's order, with their notes and no others."""
    kept = frame[[name for name in frame.columns if name in names]]
    kept.attrs.pop(NOTES_KEY, None)
    attach_notes(kept, {name: note for name, note in notes_of(frame).items() if name in names})
    return kept
