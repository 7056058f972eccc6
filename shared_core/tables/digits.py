"""Decide whether a covariate of digits is a number or a factor, such as a site's code."""

from collections.abc import Sequence

import pyarrow.compute as pc

from shared_core.base.errors import DataError, fix, listed
from shared_core.data.columns import Columns
from shared_core.data.terms import FactorName, GroupingName, NumberName, parse_term
from shared_core.data.text import are_digits, matches, words_of
from shared_core.tables.cells import MAX_NUMERIC_LEVELS, Column, as_labels
from shared_core.tables.lookup import Lookup
from shared_core.tables.standards import GROUP_WORDS, SITE_WORDS, is_named

FIELD = "columns.numeric"
# CDISC's and OMOP's identifiers.
_IDENTIFIER = "(site|inv|study|u?subj|caresite|provider|location|person|.+concept)id|sitegr[0-9]+"
_LABEL_WORDS = {*SITE_WORDS, *GROUP_WORDS, "id", "code", "batch", "plate", "lot", "rater", "region"}
_MEASUREMENT_WORDS = {
    "age",
    "weight",
    "height",
    "bmi",
    "dose",
    "base",
    "baseline",
    "score",
    "count",
}


def type_digits(lookup: Lookup, columns: Columns, term_texts: Sequence[str]) -> None:
    """Make factors of the covariates whose digits are labels, and refuse those in doubt."""
    if columns.transposed:
        return
    numeric = {lookup.column(name, FIELD).name for name in columns.numeric}
    settled = numeric | {lookup.find(name or "") for name in (columns.time, columns.response)}
    roles = (columns.group, columns.subject, columns.cluster, columns.subject_within)
    labels = {lookup.find(name) for name in roles if name}
    in_doubt: dict[str, Column] = {}
    terms = [parse_term(text, lookup.find, "columns.covariates") for text in term_texts]
    settled |= {name for term in terms for name, power in term.parts if power > 1}
    for text, term in zip(term_texts, terms, strict=True):
        if isinstance(text, GroupingName | NumberName):
            continue
        for name in term.columns:
            column = None if name in settled else lookup.optional(name, FIELD)
            if column is None or column.note.levels is not None or column.note.value_labels:
                continue
            if is_named(name, _IDENTIFIER) and (column.is_numeric or are_digits(column.text())):
                lookup.set_levels(name, [])
            elif reason := _why_labels(lookup, column):
                if isinstance(text, FactorName) or name in labels:
                    lookup.set_levels(name, [])
                elif reason == "stored as text" and _could_be_measured(column):
                    in_doubt[name] = column
                else:
                    lookup.set_levels(name, [])
                    column.warn(
                        "read_as_factor",
                        f"holds digits that are {reason}, so it was used as a factor. To use it "
                        f"as a number, name it in {FIELD}.",
                    )
    if in_doubt:
        raise _refusal(in_doubt, columns)


def _why_labels(lookup: Lookup, column: Column) -> str | None:
    if column.is_numeric:
        return "stored as text" if column.note.was_text else None
    if column.note.was_numbers or not are_digits(text := column.text()):
        return None
    if matches(pc.unique(text), r"^0\d").any():
        return "zero-padded"
    return "stored as text" if lookup.is_text_beside_numbers(column.name) else None


def _could_be_measured(column: Column) -> bool:
    words, count = set(words_of(column.name)), int(column.codes.max()) + 1
    if words & _MEASUREMENT_WORDS:
        return count > 2
    return count > MAX_NUMERIC_LEVELS and not words & _LABEL_WORDS


def _refusal(in_doubt: dict[str, Column], columns: Columns) -> DataError:
    names = listed(in_doubt)
    first_levels = {name: [as_labels(column)[1][0]] for name, column in in_doubt.items()}
    return DataError(
        "digits_as_text",
        f"The digits in {names} are stored as text, unlike the table's other numbers, so they "
        f"could be measurements or labels. For a slope, name the column in {FIELD}. For a "
        "factor, give its first level in columns.levels.",
        FIELD,
        [
            fix(f"Use {names} as numbers", numeric=[*columns.numeric, *in_doubt]),
            fix(f"Use {names} as labels", levels=(columns.levels or {}) | first_levels),
        ],
    )
