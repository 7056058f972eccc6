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


def with_control_first(lookup: Lookup, rows: Rows) -> Rows:
    """Make the one arm that is named as a control the reference, unless an order was given."""
    labels = rows.group_labels
    found = [code for code, label in enumerate(labels) if _CONTROL.search(label)]
    if rows.group is None or len(found) != 1 or not (control := found[0]):
        return rows
    column, name = rows.layout.named["group"], quoted(labels[control])
    if column.note.levels is not None or column.categories:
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
