"""Groups that a slip has made: a row in the wrong arm, a misspelt label, a group of one."""

from itertools import permutations

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices
from shared_core.base.errors import fix, quoted
from shared_core.data.columns import Needs
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows
from shared_core.tables.standards import is_named

GROUP = "columns.group"
MAX_STRAY_ROWS = 2
# With a larger share of the subjects in several groups, the trial is not parallel.
MAX_STRAY_SHARE = 0.2
MAX_COMPARED_LABELS = 50
_ARM = "arm(cd)?|group|treat(ment)?|trt([0-9]{2})?p?"


def check_groups(lookup: Lookup, rows: Rows, needs: Needs) -> None:
    """Check the group or, if there is none, a factor that is named as one."""
    if rows.group is not None:
        name, group = str(rows.variables.group), rows.group[rows.measured]
        _check(lookup, rows, name, group, rows.group_labels, min(2, needs.min_subjects))
        return
    for name, factor in rows.covariates.items():
        codes = factor.values[rows.measured]
        if factor.levels and is_named(name, _ARM) and not np.isnan(codes).any():
            _check(lookup, rows, name, codes.astype(np.intp), factor.levels, 1)


def _check(
    lookup: Lookup, rows: Rows, name: str, group: Indices, labels: tuple[str, ...], fewest: int
) -> None:
    owner = rows.owner[rows.measured]
    members, level = np.divmod(pd.unique(owner * len(labels) + group), len(labels))
    sizes, memberships = np.bincount(level, minlength=len(labels)), np.bincount(members)
    mixed = np.flatnonzero(memberships > 1)
    n_subjects = np.count_nonzero(memberships)
    if 0 < len(mixed) <= max(MAX_STRAY_SHARE * n_subjects, min(2, n_subjects / 3)):
        _check_strays(lookup, rows, name, group, labels, np.flatnonzero(np.isin(owner, mixed)))
    used = np.flatnonzero(sizes).tolist()
    meant = {
        rare: usual
        for rare, usual in permutations(used if len(used) <= MAX_COMPARED_LABELS else [], 2)
        if _is_slip(
            labels[rare], labels[usual], sizes[rare] <= max(2, sizes[usual] / 4) < sizes[usual]
        )
    }
    small = [code for code in used if sizes[code] < fewest and len(used) > 1]
    if not small and not meant:
        return
    first = [*small, *meant][0]
    where = f"first in row {rows.row_number(rows.measured[np.argmax(group == first)])}"
    spelling = {labels[rare]: labels[usual] for rare, usual in meant.items()}
    fixes, hint = [], ""
    if first in meant:
        right = quoted(labels[meant[first]])
        fixes = [fix(f"Read {quoted(labels[first])} as {right}", recode={name: spelling})]
        hint = f"It may be {right} misspelt. "
    if not small:
        message = f"Column {quoted(name)} has the label {quoted(labels[first])}, {where}. {hint}"
        lookup.doubt("stray_level", f"{message}If so, correct it.", GROUP, *fixes)
    elif 2 * len(small) > len(used) > 3:
        # These may be the subjects' own labels.
        message = (
            f"{len(small):,} of the {len(used):,} groups of {quoted(name)} have one subject, and a "
            "group needs at least 2. Check that it is the column whose levels are compared. For a "
            "number, such as a dose, use covariate-score."
        )
        lookup.doubt("group_too_small", message, GROUP)
    else:
        others = [labels[code] for code in used if code not in small]
        fixes += [fix("Leave out the groups of one", where={name: others})] * (len(others) > 1)
        message = (
            f"Group {quoted(labels[first])} of {quoted(name)} has one subject, {where}, and a "
            f"group needs at least 2. {hint}Correct the label, or leave the group out with "
            "columns.where."
        )
        lookup.doubt("group_too_small", message, GROUP, *fixes)


def _check_strays(
    lookup: Lookup, rows: Rows, name: str, group: Indices, labels: tuple[str, ...], mixed: Indices
) -> None:
    """`mixed` has the places, among the measured rows, of the few subjects in several groups."""
    places = rows.measured[mixed]
    table = pd.DataFrame(
        {"owner": rows.owner[places], "group": group[mixed], "row": rows.table_rows(places)}
    ).drop_duplicates()
    table["size"] = table.groupby(["owner", "group"])["row"].transform("size")
    usual = table.loc[table.groupby("owner")["size"].transform("idxmax"), "group"].to_numpy()
    is_other = table["group"] != usual
    others = is_other.groupby(table["owner"]).transform("sum")
    # Two whole curves over the same times are a pair.
    times = (
        pd.Series(rows.time[places]).groupby(rows.owner[places]).transform("nunique")[table.index]
    )
    is_stray = is_other & (others <= MAX_STRAY_ROWS) & (others < times)
    if is_stray.any():
        first = int(is_stray.to_numpy().argmax())
        row, stray = table[["row", "group"]].iloc[first]
        count = f" ({is_stray.sum():,} such rows)" * bool(is_stray.sum() > 1)
        lookup.doubt(
            "stray_level",
            f"Column {quoted(name)} holds {quoted(labels[stray])} in row "
            f"{lookup.row_number(row)}{count}, where the subject's other rows hold "
            f"{quoted(labels[usual[first]])}, and nearly every subject stays in one group. Correct "
            "that, or name the column in columns.per_subject.",
            GROUP,
            fix(f"Give each subject its commonest {quoted(name)}", per_subject=[name]),
        )


def _is_slip(label: str, usual: str, is_rare: bool) -> bool:
    """Whether the label is the other with a closing mark or, if rare, with one letter astray.

    "Drug A" and "Drug B", or "Light" and "Night", are no such pair.
    """
    if label[-1:] in ".,;" and label[:-1].casefold() == usual.casefold():
        return True
    one, other = label.casefold(), usual.casefold()
    start = _shared(one, other)
    end = _shared(one[start:][::-1], other[start:][::-1])
    own, its = one[start : len(one) - end], other[start : len(other) - end]
    if not is_rare or len(other) < 5 or not start or not (one[start - 1] + own + its).isalpha():
        return False
    if len(own) == len(its) == 2:
        return own == its[::-1]
    is_suffix = not end and own and its
    is_numeral = set(own + its) == {"i"} and one[start - 1] == "i"
    is_capital = label[start : start + 1].isupper() and not label.isupper()
    return max(len(own), len(its)) == 1 and not (is_suffix or is_numeral or is_capital)


def _shared(one: str, other: str) -> int:
    """Count the characters with which both start."""
    pairs = enumerate(zip(one, other, strict=False))
    return next((k for k, (a, b) in pairs if a != b), min(len(one), len(other)))
