"""Drop a table's columns before it is stored."""

from collections.abc import Collection

import pandas as pd

from shared_core.tables.lookup import Lookup
from shared_core.tables.notes import NOTES_KEY, attach_notes, notes_of
from shared_core.tables.standards import checked_columns
from shared_core.tables.wide import find_runs, named_run


def kept_columns(frame: pd.DataFrame, keep: str) -> set[str]:
    """Return the columns that the parameter `keep` names, and those that the data checks read."""
    lookup = Lookup(frame)
    kept = set(checked_columns(lookup.names))
    for entry in keep.split("|"):
        for name in [entry] if lookup.find(entry, "keep") else filter(str.strip, entry.split(",")):
            run = not lookup.find(name, "keep") and named_run(find_runs(lookup.names), name)
            kept.update(run.names if run else [lookup.column(name, "keep").name])
    return kept


def only(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Return these columns, in the table's order, with their notes and no others."""
    kept = frame[[name for name in frame.columns if name in names]]
    kept.attrs.pop(NOTES_KEY, None)
    attach_notes(kept, {name: note for name, note in notes_of(frame).items() if name in names})
    return kept
