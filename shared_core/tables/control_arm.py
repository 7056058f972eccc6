"""Find the control arm, for a test whose answer depends on which arm is the reference."""

import re
from dataclasses import replace

import numpy as np

from shared_core.base.errors import quoted
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows

_CONTROL = re.compile(
    r"(?<![a-z])(placebo|pbo|plc?b|sham|vehicle|controls?|ctrl|untreated|reference|soc|tau"
    r"|(usual|standard)([ _-]of)?[ _-]care)(?![a-z])",
    re.IGNORECASE,
)


def later_control(rows: Rows) -> str | None:
    """Return the one arm that is named as a control, if only the alphabet keeps it from first."""
    control = _control(rows)
    return rows.group_labels[control] if control and not _is_ordered(rows) else None


def with_control_first(lookup: Lookup, rows: Rows) -> Rows:
    """Make the one arm that is named as a control the reference, unless an order was given."""
    if rows.group is None or not (control := _control(rows)):
        return rows
    labels = rows.group_labels
    name = quoted(labels[control])
    if _is_ordered(rows):
        lookup.warn(
            "reference_not_control",
            f"The reference, from which values are imputed, is {quoted(labels[0])} and not {name}. "
            "If that is not meant, put the control first in columns.levels.",
        )
        return rows
    lookup.warn(
        "control_as_reference",
        f"{name} was taken as the reference, from which values are imputed. For another, give "
        "columns.levels.",
    )
    order = [control, *(code for code in range(len(labels)) if code != control)]
    group = np.append(np.argsort(order), -1)[rows.group]
    return replace(rows, group=group, group_labels=tuple(labels[code] for code in order))


def _control(rows: Rows) -> int | None:
    found = [code for code, label in enumerate(rows.group_labels) if _CONTROL.search(label)]
    return found[0] if len(found) == 1 else None


def _is_ordered(rows: Rows) -> bool:
    column = rows.layout.named["group"]
    return column.note.levels is not None or bool(column.categories)
