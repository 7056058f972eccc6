"""Several rows of one subject at one time: pooled measures, or labels that restart."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError, listed, printable, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Needs
from shared_core.data.text import cell_text, words_of
from shared_core.tables.cells import Column
from shared_core.tables.keys import any_codes, combined, turns
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows
from shared_core.tables.standards import GROUP_WORDS, SITE_WORDS, names_parameter, names_unit

SAMPLED_ROWS, MAX_COLUMNS = 20_000, 200
_PLACES = {
    *SITE_WORDS,
    *GROUP_WORDS,
    *("country", "study", "studyid", "trial", "cage", "litter", "school"),
}
_OF_A_PERSON = {"sex", "gender", "dob", "birth", "birthdate", "race"}
_IDENTIFIERS = {"id", "name", "mrn", "patient", "subject", "subjid", "usubjid", "participant"}
_MEASURES = {"test", "parameter", "analyte", "measure", "variable", "marker", "assay"}


@dataclass(frozen=True, eq=False)
class _Sample:
    """The measurements of some subjects. `visit` numbers the times of their curves."""

    table_rows: Indices
    subject: Indices
    visit: Indices
    response: Vector

    @property
    def repeats(self) -> int:
        return len(self.visit) - int(self.visit.max()) - 1

    def told_apart(self, codes: Indices) -> float:
        """Return the share of the repeats that differ in these codes."""
        return float(combined([self.visit, codes]).max() - self.visit.max()) / self.repeats

    def explained(self, codes: Indices) -> float:
        """Return the share of the variance of the response's ranks that lies between the codes."""
        ranks = pd.Series(self.response).rank()
        between = ranks.groupby(codes).transform("mean").to_numpy().var()
        return float(between / (ranks.to_numpy().var() or 1))


def check_repeats(lookup: Lookup, rows: Rows, needs: Needs) -> None:
    """Warn of what the table's other columns say of the rows, and refuse unwanted replicates."""
    names = rows.variables
    used = [names.subject, names.time, names.group, names.cluster, names.subject_within]
    used += [*rows.covariates, *(source.name for source in rows.layout.sources)]
    notices = _standard_mixtures(lookup, rows, used)
    if rows.repeats and not notices:
        notices = _explain_repeats(lookup, rows, used)
    if names.cluster is None and rows.is_paired:
        notices = [notice for notice in notices if notice.code != "reused_ids"]
        notices.append(_across_groups(lookup, rows, used, needs))
    lookup.warnings += notices
    if rows.repeats and not needs.replicates:
        one, two = _first_repeat(lookup, rows.table_rows(rows.measured), rows.visit)
        time = rows.time[rows.measured[np.argmax(turns(rows.visit) > 0)]]
        raise DataError(
            "duplicate_time",
            f"Rows {one} and {two} have the same {quoted(names.subject)} and {quoted(names.time)} "
            f"({time:g}), and this test takes one row a time. "
            + (notices[0].message if notices else "Average such rows, or remove the extra ones."),
            "columns.time",
        )


def _standard_mixtures(lookup: Lookup, rows: Rows, used: list[str | None]) -> list[Notice]:
    """Find several parameters or units, which need not share their times to spoil a curve."""
    for is_named in (names_parameter, names_unit):
        places = [place for place, name in enumerate(lookup.names) if is_named(name)]
        if any(lookup.names[place] in used for place in places):
            return []
        for column in map(lookup.at, places):
            table_rows = rows.table_rows(rows.measured)
            codes = any_codes(column.cells)[table_rows]
            is_known = codes >= 0
            if is_named is names_unit and column.is_numeric:
                # OMOP writes zero where the unit was not given.
                is_known &= column.cells.to_numpy(float, na_value=0)[table_rows] != 0
            if is_known.any() and np.ptp(codes[is_known]):
                return [_pooled(column, table_rows[is_known], rows)]
    return []


def _explain_repeats(lookup: Lookup, rows: Rows, used: list[str | None]) -> list[Notice]:
    sample = _sample(rows, by_group=True)
    if sample is None:
        return []
    column = _telling_column(lookup, sample, used)
    subject = quoted(rows.variables.subject)
    if column and not _tells_people_apart(lookup, column, sample):
        return [_pooled(column, sample.table_rows, rows)]
    first, second = _first_repeat(lookup, sample.table_rows, sample.visit)
    recurs = (
        f"The same {quoted(rows.variables.time)} recurs under one label of {subject}, as in rows "
        f"{first} and {second}"
    )
    if column:
        message = (
            f"{recurs}, which differ in {quoted(column.name)}. They were taken for one subject. "
            f"If the labels restart there, set columns.subject_within to {quoted(column.name)}."
        )
        return [Notice(code="reused_ids", message=message)]
    if sample.repeats < max(8, len(sample.visit) / 10):
        return []
    turn = turns(sample.visit)
    if sample.explained(turn) > 0.5 and turn.max() < len(turn) / 10:
        message = (
            f"{recurs}, and such rows differ as if they held different measures. They were "
            "pooled. Send the column that tells them apart, and pick one with columns.where."
        )
        return [Notice(code="pooled_measures", message=message)]
    if _in_separate_blocks(rows):
        message = (
            f"{recurs}, with other subjects between them. They were taken for one subject. If "
            "the labels restart, as in each centre, name that column in columns.subject_within."
        )
        return [Notice(code="reused_ids", message=message)]
    return []


def _across_groups(lookup: Lookup, rows: Rows, used: list[str | None], needs: Needs) -> Notice:
    names = rows.variables
    assert rows.group is not None
    subject, group = rows.subject[rows.measured], rows.group[rows.measured]
    first = np.unique(subject, return_index=True)[1]
    own = first[np.searchsorted(subject[first], subject)]
    other = int(np.argmax(group != group[own]))
    one, two = (
        lookup.row_number(row) for row in rows.table_rows(rows.measured[[own[other], other]])
    )
    within = names.group
    sample = _sample(rows, by_group=False)
    column = sample and _telling_column(lookup, sample, used)
    # An age can show that they are different people, but is not where the labels restart.
    is_place = column and _PLACES.intersection(words_of(column.name))
    if sample and column and is_place and _tells_people_apart(lookup, column, sample):
        within = column.name
    confirm = f" To confirm the pairing, set columns.cluster to {quoted(names.subject)}."
    message = (
        f"Labels of {quoted(names.subject)} recur across the groups of {quoted(names.group)}, as "
        f"in rows {one} and {two}, so the samples were taken as paired. If the labels restart, "
        f"set columns.subject_within to {quoted(within)}."
    )
    return Notice(code="reused_ids", message=message + confirm * (needs.cluster != "unused"))


def _sample(rows: Rows, by_group: bool) -> _Sample | None:
    """Return the rows of some subjects with repeats that the covariates do not account for."""
    subject = rows.owner[rows.measured]
    every = -(-len(rows.measured) // SAMPLED_ROWS)
    places = rows.measured[subject % every == 0]
    if not len(places):
        return None
    keys = [rows.owner[places], pd.factorize(rows.time[places])[0]]
    if by_group:
        keys += [] if rows.group is None else [rows.group[places]]
        conditions = [pd.factorize(each.values[places])[0] for each in rows.covariates.values()]
        keys += [codes for codes in conditions if _is_condition(codes, keys[0])]
    sample = _Sample(rows.table_rows(places), keys[0], combined(keys), rows.response[places])
    return sample if sample.repeats else None


def _is_condition(codes: Indices, subject: Indices) -> bool:
    """Whether nearly every subject has every level of a covariate, such as the eye."""
    pairs = combined([subject, codes]).max() + 1
    return bool(pairs > 0.9 * (codes.max() + 1) * len(np.unique(subject)))


def _telling_column(lookup: Lookup, sample: _Sample, used: list[str | None]) -> Column | None:
    """Return the column of labels in which the rows of one visit differ most."""
    if sample.repeats < max(5, len(sample.visit) / 50):
        return None
    most_levels = 3 * np.bincount(sample.visit).max()
    best: tuple[tuple[bool, float, bool], Column] | None = None
    for _, column in zip(range(MAX_COLUMNS), lookup.others(used), strict=False):
        codes = any_codes(column.cells.take(sample.table_rows))
        words = set(words_of(column.name))
        is_named = bool(words & (_MEASURES | _PLACES))
        forms_curves = 2 * combined([sample.subject, codes]).max() < len(codes)
        if not forms_curves and codes.max() >= (len(codes) / 3 if is_named else most_levels):
            continue
        share = sample.told_apart(codes)
        # Rows differ by chance in another measurement, but not all of them.
        if share > 0.95 or (
            share > 0.3 and not column.is_numeric and sample.explained(codes) > 0.5
        ):
            score = (is_named, round(share, 2), not column.is_numeric)
            if best is None or score > best[0]:
                best = score, column
    return best[1] if best else None


def _tells_people_apart(lookup: Lookup, column: Column, sample: _Sample) -> bool:
    words = set(words_of(column.name))
    if words & (_MEASURES | _PLACES):
        return not words & _MEASURES
    subjects = combined([sample.subject]).max()
    return any(
        combined([sample.subject, any_codes(lookup.at(place).cells.take(sample.table_rows))]).max()
        > 1.2 * subjects
        for place, name in enumerate(lookup.names)
        if _OF_A_PERSON.intersection(words_of(name))
    )


def _in_separate_blocks(rows: Rows) -> bool:
    """Whether subjects' rows stand together, yet many labels have a second block further down."""
    first = np.unique(rows.table_rows(rows.measured), return_index=True)[1]
    curve = combined([rows.curve[rows.measured[first]]])
    blocks = np.count_nonzero(np.diff(curve)) + 1
    return bool(1.2 * (curve.max() + 1) < blocks <= len(rows.measured) / 2)


def _first_repeat(lookup: Lookup, table_rows: Indices, visit: Indices) -> tuple[int, int]:
    second = int(np.argmax(turns(visit) > 0))
    first = int(np.argmax(visit == visit[second]))
    return lookup.row_number(table_rows[first]), lookup.row_number(table_rows[second])


def _pooled(column: Column, table_rows: Indices, rows: Rows) -> Notice:
    cells = column.cells.take(table_rows).dropna().astype(object)
    cells = cells.iloc[np.unique(any_codes(cells), return_index=True)[1]]
    levels = [column.note.labels.get(text, text) for text in map(cell_text, cells)]
    setting = printable(json.dumps({column.name: levels[0][:200]}, ensure_ascii=False))
    shown, example = f" ({listed(levels, 6)})", f", such as {setting}"
    words = set(words_of(column.name))
    if words & _IDENTIFIERS and not words & {*_MEASURES, "concept"}:
        shown = example = ""
    message = (
        f"Column {quoted(rows.variables.response)} pools rows that differ in "
        f"{quoted(column.name)}{shown} into one curve for each subject. Unless they are "
        f"replicates, pick one with columns.where{example}, or name that column as the group or "
        "in columns.subject_within."
    )
    return Notice(code="pooled_measures", message=message)
