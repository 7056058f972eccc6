"""Labels that are not one subject each: two people share one, or one person has two."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask
from shared_core.base.errors import fix, quoted
from shared_core.data.columns import Needs
from shared_core.data.terms import GroupingName
from shared_core.data.text import folded, words_of
from shared_core.tables.cells import Column
from shared_core.tables.doubts import Doubt, Fix
from shared_core.tables.keys import any_codes, combined
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows
from shared_core.tables.standards import (
    BIRTH,
    BODY_SITE,
    GROUP_WORDS,
    PLACE,
    SEX,
    SITE_WORDS,
    is_named,
)

SUBJECT = "columns.subject"
_PLACES = {*SITE_WORDS, *GROUP_WORDS, "country", "study", "studyid", "cage", "litter", "school"}
_UNKNOWN = {"u", "unk", "unknown", "na", "n/a", "0", "9", "?", ".", "missing", "notreported"}


def check_subjects(lookup: Lookup, rows: Rows, needs: Needs) -> None:
    _check_spellings(rows)
    names = rows.variables
    is_paired = names.cluster is None and rows.is_paired
    traits = [
        c for c in lookup.checked(f"{SEX}|{BIRTH}") if c.name not in (names.group, names.time)
    ]
    if any(notice.code == "reused_ids" and isinstance(notice, Doubt) for notice in lookup.warnings):
        return
    if traits or is_paired:
        table_rows = rows.table_rows(rows.measured)
        # To name the subject's column as the cluster is to say that it labels pairs.
        person = people(rows, rows.curve if names.cluster == names.subject else rows.owner)
        for column in traits:
            trait = _trait(column)[table_rows]
            is_condition = column.name in rows.covariates and has_every_level(trait, person)
            if not is_condition and _check_trait(lookup, rows, column, person, trait):
                return
        for column in lookup.checked(f"age|{PLACE}") if is_paired else ():
            trait = _ranks(column)[table_rows]
            is_free = column.name not in (names.group, names.time, names.subject_within)
            if is_free and _shows_strangers(rows, column, person, trait):
                _check_trait(lookup, rows, column, person, trait)
                return
    is_told = any(notice.code == "stray_level" for notice in lookup.warnings)
    if is_paired and not is_told and not _takes_turns(rows):
        _warn_of_pairing(lookup, rows, needs)


def people(rows: Rows, owner: Indices) -> Indices:
    """Number the measured rows' subjects, told apart by what a formula nests them in."""
    groupings = [term.columns[0] for term in rows.terms if isinstance(term.label, GroupingName)]
    codes = [pd.factorize(rows.covariates[name].values[rows.measured])[0] for name in groupings]
    return combined([owner[rows.measured], *codes]) if codes else owner[rows.measured]


def has_every_level(codes: Indices, subject: Indices) -> bool:
    """Whether nearly every subject has every level of a covariate, such as the eye."""
    pairs = combined([subject, codes]).max() + 1
    return bool(pairs > 0.9 * len(pd.unique(codes)) * len(pd.unique(subject)))


def is_place(name: str) -> bool:
    """Whether labels may restart in this column. A body site is no centre."""
    if is_named(name, BODY_SITE):
        return False
    return is_named(name, PLACE) or not _PLACES.isdisjoint(words_of(name))


def places_that(lookup: Lookup, rows: Rows, settles: Callable[[Indices], bool]) -> list[str]:
    """Return the centres, and then the groups, whose codes by row of the table settle a clash."""
    names = rows.variables
    found = [name for name in lookup.names if is_place(name) or name == names.group]
    found.sort(key=lambda name: (not is_named(name, PLACE), name != names.group))
    used = (names.subject, names.time, names.response, names.subject_within)
    columns = (lookup.at(lookup.names.index(name)) for name in found[:20] if name not in used)
    return [column.name for column in columns if settles(any_codes(column.cells))][:2]


def restarts(places: list[str]) -> tuple[str, list[Fix]]:
    """Return the advice and the fixes for labels that may restart in one of these columns."""
    if not places:
        return (
            "Give each subject a label of its own or, if the labels restart in each centre, send "
            "that column and name it in columns.subject_within."
        ), []
    advice = f"If the labels restart, set columns.subject_within to {quoted(places[0])}."
    label = "Tell subjects apart within"
    return advice, [fix(f"{label} {quoted(name)}", subject_within=name) for name in places]


def _trait(column: Column) -> Indices:
    """Number a trait's values, -1 where it is unknown. "F" and "female" are the same."""
    if not is_named(column.name, SEX):
        return any_codes(column.cells)
    keys = [folded(label) for label in column.index().shown]
    unknown = _UNKNOWN - {"0"} if "1" in keys and "2" not in keys else _UNKNOWN
    short = {"female": "f", "male": "m"}
    known = [None if key in unknown else short.get(key, key) for key in keys]
    return np.append(pd.factorize(np.array(known, object))[0], -1)[column.distinct[0]]


def _changes(person: Indices, trait: Indices) -> Mask:
    """Mark the rows whose trait is known, and is not the person's first."""
    known = np.flatnonzero(trait >= 0)
    first = np.full(int(person.max()) + 1, -1)
    first[person[known[::-1]]] = trait[known[::-1]]
    changes: Mask = (trait >= 0) & (trait != first[person])
    return changes


def _check_trait(
    lookup: Lookup, rows: Rows, column: Column, person: Indices, trait: Indices
) -> bool:
    changes = _changes(person, trait)
    if not changes.any():
        return False
    second = int(changes.argmax())
    first = int(np.argmax((person == person[second]) & (trait >= 0)))
    one, two = (rows.row_number(place) for place in rows.measured[[first, second]])
    table_rows = rows.table_rows(rows.measured)
    advice, fixes = restarts(
        places_that(
            lookup,
            rows,
            lambda codes: not _changes(combined([person, codes[table_rows]]), trait).any(),
        )
    )
    if not fixes and not rows.repeats:
        label = f"Take it for a slip, and give each subject its commonest {quoted(column.name)}"
        fixes = [fix(label, per_subject=[column.name])]
    message = (
        f"Rows {one} and {two} have the same label in {quoted(rows.variables.subject)}, but differ "
        f"in {quoted(column.name)}, so they may be two subjects'. {advice}"
    )
    lookup.doubt("reused_ids", message, SUBJECT, *fixes)
    return True


def _ranks(column: Column) -> Indices:
    return (
        pd.factorize(column.cells, sort=True)[0] if column.is_numeric else any_codes(column.cells)
    )


def _shows_strangers(rows: Rows, column: Column, person: Indices, trait: Indices) -> bool:
    """Whether most labels have another centre or age in their other group.

    Two sites may be the two arms of one body, and a later wave is always the older.
    """
    assert rows.group is not None
    table = pd.DataFrame({"person": person, "group": rows.group[rows.measured], "trait": trait})
    curves = table[trait >= 0].groupby(["person", "group"])["trait"].agg(["first", "nunique"])
    steps = curves["first"].groupby("person").diff().dropna()
    if len(steps) < 4 or (curves["nunique"] > 1).mean() > 0.25 or (steps != 0).mean() < 0.75:
        return False
    if is_named(column.name, "site") and not column.is_numeric and trait.max() < 4:
        return False
    is_mixed = min((steps > 0).mean(), (steps < 0).mean()) > 0.1
    return bool(is_mixed or not is_named(column.name, "age|site"))


def _takes_turns(rows: Rows) -> bool:
    """Whether the groups run side by side, yet no label is in two at once, as in a crossover.

    Labels that restart in each group would meet.
    """
    assert rows.group is not None
    subject, group = rows.subject[rows.measured], rows.group[rows.measured]
    time = pd.factorize(rows.time[rows.measured])[0]
    is_shared = np.bincount(time, _changes(time, group))[time] > 0
    return bool(is_shared.all() and not _changes(combined([subject, time]), group).any())


def _warn_of_pairing(lookup: Lookup, rows: Rows, needs: Needs) -> None:
    names = rows.variables
    assert rows.group is not None
    subject, group = rows.subject[rows.measured], rows.group[rows.measured]
    second = int(_changes(subject, group).argmax())
    first = int(np.argmax(subject == subject[second]))
    one, two = (rows.row_number(place) for place in rows.measured[[first, second]])
    table_rows = rows.table_rows(rows.measured)
    places = places_that(
        lookup,
        rows,
        lambda codes: not _changes(combined([subject, codes[table_rows]]), group).any(),
    )
    confirm = f" To confirm the pairing, set columns.cluster to {quoted(names.subject)}."
    lookup.warn(
        "reused_ids",
        f"Labels of {quoted(names.subject)} recur across the groups of {quoted(names.group)}, as "
        f"in rows {one} and {two}, so the samples were taken as paired. "
        + restarts(places or [str(names.group)])[0]
        + confirm * (needs.cluster != "unused"),
    )


def _check_spellings(rows: Rows) -> None:
    """Doubt labels such as a1 and A1 that are never seen at one time, as two subjects would be."""
    column = rows.layout.named["subject"]
    if not any(notice.code == "similar_labels" for notice in column.warnings) or column.is_numeric:
        return
    labels = pd.Series(column.distinct[1].to_pylist())
    codes = column.distinct[0][rows.table_rows(rows.measured)]
    keys = pd.factorize(labels.map(lambda label: folded(label).lstrip("0")))[0]
    table = pd.DataFrame({"key": keys[codes], "code": codes, "time": rows.time[rows.measured]})
    table["group"] = 0 if rows.group is None else rows.group[rows.measured]
    together = table.groupby(["key", "time"])["code"].nunique().groupby("key").max() > 1
    counts = table.groupby("key")[["code", "group"]].nunique()
    split = counts.index[(counts["code"] > 1) & (counts["group"] == 1) & ~together]
    table = table[table["key"].isin(split)]
    usual = table.groupby("key")["code"].transform("first")
    if len(other := table[table["code"] != usual]):
        row = rows.row_number(rows.measured[other.index[0]])
        spelling = dict(zip(labels[other["code"]], labels[usual[other.index]], strict=True))
        column.doubt(
            "similar_labels",
            f"has labels that differ only in case or leading zeros and are never seen at the same "
            f"time, first in row {row}. If they mean one subject, spell them the same.",
            fix("Take such labels for one subject", recode={column.name: spelling}),
        )
