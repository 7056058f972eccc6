"""Faults that only the user can settle: they refuse the table, with fixes, unless accepted."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from shared_core.base.errors import DataError, fix, printable
from shared_core.base.schema import Notice
from shared_core.data.columns import ACCEPTABLE, Columns

Fix = dict[str, Any]
MAX_FAULTS = 6
MAX_FIXES = 20
# Each fix is tried out on the table, so a large one gets fewer.
MAX_TRIED_ROWS = 3_000_000


class Doubt(Notice):
    """A check's finding, kept among the warnings. Its `fixes` hold only what they add."""

    field: str
    fixes: list[Fix] = []


def refuse_doubts(warnings: Sequence[Notice], columns: Columns) -> None:
    """Raise the first doubt that the request does not accept."""
    for doubt in warnings:
        if isinstance(doubt, Doubt) and doubt.code not in columns.accept:
            message, fixes = doubt.message, list(doubt.fixes)
            if doubt.code in ACCEPTABLE:
                message += f' If the table is meant as it is, add "{doubt.code}" to columns.accept.'
                fixes.append(
                    fix(f"Take the table as it is, despite {doubt.code}", accept=[doubt.code])
                )
            raise DataError(doubt.code, message, doubt.field, [_added(columns, f) for f in fixes])


def complete_fixes(
    error: DataError, columns: Columns, attempt: Callable[[Columns], object], n_rows: int
) -> None:
    """Try out the error's fixes, and extend each with the first fix of every fault that follows.

    One that leads to a dead end is dropped, unless all do.
    """
    most = min(MAX_FIXES, max(3, MAX_TRIED_ROWS // max(n_rows, 1)))
    chosen = error.fixes[:-1][: most - 1] + error.fixes[-1:]
    tried = [_followed(each, columns, attempt) for each in chosen]
    tried = [each for each in tried if each[2]] or tried
    error.fixes = [each for each, _, _ in tried]
    for later in tried[0][1] if tried else ():
        error.message += f" Once that is settled: {later.message}"


def as_setting(value: Mapping[str, Any]) -> str:
    """Return an object as a message shows it."""
    return printable(json.dumps(value, ensure_ascii=False))


def _followed(
    first: Fix, columns: Columns, attempt: Callable[[Columns], object]
) -> tuple[Fix, list[DataError], bool]:
    """Return the extended fix, the faults that it met, and whether it leads to curves."""
    whole, met = first, list[DataError]()
    while not whole["reading"] and len(met) < MAX_FAULTS:
        try:
            attempt(columns.model_copy(update=whole["columns"]))
        except DataError as error:
            if not error.fixes:
                # Bounds are rightly read, even where this test cannot take them.
                return whole, met, error.code == "censored_unsupported"
            more = error.fixes[0]
            if "subject_within" in more["columns"].keys() & whole["columns"].keys():
                return whole, met, False
            met.append(error)
            label = f"{whole['label']}, and {more['label'][0].lower()}{more['label'][1:]}"
            whole = more | {"label": label, "columns": whole["columns"] | more["columns"]}
        else:
            break
    return whole, met, len(met) < MAX_FAULTS


def _added(columns: Columns, change: Fix) -> Fix:
    """Put in what the request has, so that a fix can simply replace the request's fields."""
    fields = {}
    for name, value in change["columns"].items():
        had = getattr(columns, name)
        if had and name == "recode":
            value = {column: had.get(column, {}) | cells for column, cells in value.items()}
        if had and isinstance(value, dict):
            value = had | value
        fields[name] = [*had, *value] if isinstance(value, list) else value
    return change | {"columns": fields}
