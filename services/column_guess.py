"""Guess which column plays which part, from names and from how the values repeat.

A guess only fills in a form for the user to confirm. No job runs on one, unless the table follows
a standard that defines its columns.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from services.standard_layouts import Name, Parameter, Standard, find_standard, is_redcap_s_own
from services.tables.table import ColumnInfo
from shared_core.base.arrays import Indices
from shared_core.base.schema import Output
from shared_core.data.text import as_text, matches, narrowed, words_of
from shared_core.tables.bounds import BOUND
from shared_core.tables.layouts import ROW_NUMBER
from shared_core.tables.lookup import Lookup
from shared_core.tables.numbers import ANY_NUMBER
from shared_core.tables.standards import GROUP_WORDS, SITE_WORDS
from shared_core.tables.transposed import heading_groups, time_by_rows
from shared_core.tables.visits import read_visit
from shared_core.tables.wide import Run, find_runs, left_over_times

MAX_ROWS, MAX_COLUMNS, MAX_CANDIDATES, MAX_LEVELS = 50_000, 100, 8, 6
_WORDS = {
    "subject": "id subject subjid usubjid subj patient participant person animal mouse child "
    "record pid ptid curve",
    "time": "time times t day days week weeks month months year years hour hours minute minutes "
    "date datetime timestamp visit visitnum avisitn ady age position",
    "response": "response value outcome score result y aval measurement",
    "group": " ".join([*GROUP_WORDS, "trtp trta condition"]),
    "site": " ".join(SITE_WORDS),
}


class ColumnGuess(Output):
    """The likeliest `columns` for a job. A part that nothing suggests is null."""

    subject: str | None = None
    time: str | None = None
    response: str | None = None
    group: str | None = None
    cluster: str | None = None
    family: Literal["binomial"] | None = None
    """Set if the response is one of two labels."""
    wide: bool = False
    transposed: bool = False
    standard: Name | None = None
    """The standard that the table follows, if it is one of these."""
    parameter: Parameter | None = None
    like_parameter: list[str] = []
    """The columns that have one value for each of the measures, such as `PARAM` and `PARAMCD`."""
    runs: dict[str, list[str]] = {}
    """If the table is taken as wide, the headings of each measure, by the name that picks it."""


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    type: str
    cells: pd.Series

    @cached_property
    def codes(self) -> Indices:
        """Each row's rank among the distinct values, 0 where missing. Text is in order of sight."""
        return pd.factorize(self.cells, sort=self.type == "number")[0] + 1

    @property
    def levels(self) -> int:
        return int(self.codes.max())

    @property
    def could_label(self) -> bool:
        return self.type == "text" or (self.type == "number" and not (self.cells % 1 > 0).any())

    @property
    def could_measure(self) -> bool:
        """Whether it is mostly numbers. A stray word should be reported, not steered around."""
        if self.type != "text":
            return self.type == "number"
        head = narrowed(as_text(self.cells.dropna().head(200)))
        numbers = matches(pc.utf8_rtrim(head, "% "), ANY_NUMBER)
        return bool(numbers.any() and (numbers | matches(head, BOUND)).mean() > 0.8)

    def is_named_as(self, part: str) -> bool:
        return not set(words_of(self.name)).isdisjoint(_WORDS[part].split())

    @cached_property
    def holds_visits(self) -> bool:
        """Whether most of its labels are such as "Week 4"."""
        labels = self.cells.dropna().unique()[:50] if self.type == "text" else []
        visits = [read_visit(str(label)) for label in labels]
        return 2 * sum(
            v is not None and bool(v.unit or v.counter or v.baseline) for v in visits
        ) > len(visits)


def guess_columns(frame: pd.DataFrame, described: list[ColumnInfo]) -> ColumnGuess:
    head = frame.head(MAX_ROWS)
    columns = [
        _Column(info.name, info.type, head.iloc[:, place])
        for place, info in enumerate(described[:MAX_COLUMNS])
        if info.type != "empty"
    ]
    columns = [column for column in columns if column.levels > 1]
    if standard := find_standard(frame):
        return _by_standard(standard, columns)
    if (turned := time_by_rows(Lookup(head))) and turned[1]:
        groups = heading_groups([info.name for info in described[1:]])
        group = "group" if 1 < len(set(groups)) <= min(MAX_LEVELS, len(groups) / 2) else None
        return ColumnGuess(subject="subject", time=turned[0].name, group=group, transposed=True)
    subject, time = _subject_and_time(columns)
    numeric = [info.name for info in described if info.type == "number"]
    runs = find_runs(numeric)
    has_one_row_each = not (subject and subject.is_named_as("subject")) and any(
        c.levels == len(head) and (c.type == "text" or c.is_named_as("subject")) for c in columns
    )
    if not runs and has_one_row_each and len(labelled := left_over_times(numeric)) > 1:
        # Headings such as "Pre" and "Post" do not tell their times, and a form will ask.
        runs = [Run((), tuple(labelled), (), labelled=True)]
    run = max(runs, key=lambda run: len(run.names), default=None)
    headings = {_name_of(each): list(each.names) for each in runs}
    if run and not (subject and time and _is_long(subject, time, run)):
        rest = [c for c in columns if not any(c.name in each.names for each in runs)]
        labels = [c for c in rest if c.could_label and MAX_LEVELS * c.levels >= len(head)]
        labels = [c for c in labels if c.is_named_as("subject") or 2 * c.levels >= len(head)]
        subject = max(labels, key=lambda c: (c.is_named_as("subject"), c.levels), default=None)
        # An animal's trials each have a row, and are not independent.
        count = subject.levels if subject else len(head)
        owners = [
            c.name for c in rest if c.is_named_as("subject") and MAX_LEVELS < c.levels <= count / 2
        ]
        return ColumnGuess(
            subject=subject.name if subject else ROW_NUMBER,
            cluster=next(iter(owners), None),
            response=(_name_of(run) or None) if len(runs) > 1 else None,
            group=_group([c for c in rest if c is not subject], None, None),
            wide=True,
            runs=headings,
        )
    rest = [column for column in columns if column not in (subject, time)]
    numbers = [column for column in rest if column.could_measure]
    # Outcomes tend to stand last.
    response = max(reversed(numbers), key=lambda c: _response_score(c, subject), default=None)
    events = []
    if subject and not (response and _varies_within(response, subject)):
        pairs = (c for c in rest if c.type == "text" and c.levels == 2)
        events = [c for c in pairs if _varies_within(c, subject) and not c.is_named_as("group")]
    response = events[-1] if events else response
    return ColumnGuess(
        family="binomial" if events else None,
        subject=subject and subject.name,
        time=time and time.name,
        response=response and response.name,
        group=_group([column for column in rest if column is not response], subject, time),
        runs=headings,
    )


def _name_of(run: Run) -> str:
    """Return the name that picks a run of columns, in its headings' own case."""
    spelt = {word.casefold(): word for word in re.findall(r"[^\W\d_]+", run.names[0])}
    return "_".join(spelt.get(word, word) for word in run.stem)


def _by_standard(standard: Standard, columns: list[_Column]) -> ColumnGuess:
    response, group = standard.response, standard.group
    if standard.name == "REDCap":
        # The fields are the project's own.
        subject = next((c for c in columns if c.name == standard.subject), None)
        fields = [c for c in columns if c is not subject and not is_redcap_s_own(c.name)]
        numbers = [column for column in reversed(fields) if column.could_measure]
        chosen = max(numbers, key=lambda c: _response_score(c, subject), default=None)
        named = [c for c in fields if c.is_named_as("group") and c.levels <= MAX_LEVELS]
        response, group = chosen.name if chosen else None, named[0].name if named else None
    measure = next(
        (c for c in columns if standard.parameter and c.name == standard.parameter.column), None
    )
    return ColumnGuess(
        like_parameter=[c.name for c in columns if measure and not _varies_within(c, measure)],
        subject=standard.subject,
        time=standard.time,
        response=response,
        group=group,
        standard=standard.name,
        parameter=standard.parameter,
    )


def _subject_and_time(columns: list[_Column]) -> tuple[_Column | None, _Column | None]:
    def likeliest(part: str, candidates: list[_Column]) -> list[_Column]:
        return sorted(candidates, key=lambda c: not c.is_named_as(part))[:MAX_CANDIDATES]

    repeating = [c for c in columns if c.could_label and c.levels < len(c.cells)]
    timelike = [
        c
        for c in columns
        if c.type in ("number", "date") or c.is_named_as("time") or c.holds_visits
    ]
    pairs = [
        (subject, time)
        for subject in likeliest("subject", repeating)
        for time in likeliest("time", timelike)
        if subject is not time and _varies_within(time, subject)
    ]
    return max(pairs, key=lambda pair: _pair_score(*pair), default=(None, None))


def _pair_score(subject: _Column, time: _Column) -> float:
    """Score a pair that tells the rows apart, with times that rise within each subject."""
    order = np.argsort(subject.codes, kind="stable")
    within = np.diff(subject.codes[order]) == 0
    rising = np.mean(np.diff(time.codes[order])[within] > 0)
    together = np.mean(np.diff(subject.codes) == 0)
    # A measurement tells rows apart too, but hardly ever repeats, and is seldom in order.
    apart = _distinct(subject, time) / len(order)
    is_time = time.is_named_as("time") or time.type == "date" or time.holds_visits
    named = subject.is_named_as("subject") + is_time
    return float(apart + 2 * rising + 0.5 * together + named - 0.5 * (subject.levels <= 3))


def _is_long(subject: _Column, time: _Column, run: Run) -> bool:
    """Tell a long table with numbered columns, such as `item1` and `item2`, from a wide one."""
    is_named = subject.is_named_as("subject") or time.is_named_as("time") or time.type == "date"
    many = subject.levels > MAX_LEVELS or subject.is_named_as("subject")
    # Where labels restart in each group, an age differs between the rows of one label.
    is_trait = "age" in words_of(time.name) and len(run.names) * subject.levels > len(time.cells)
    counts_rows = time.levels == len(time.cells) and time.is_named_as("subject")
    is_time = not (is_trait or counts_rows)
    return is_named and many and is_time and {subject.name, time.name}.isdisjoint(run.names)


def _response_score(column: _Column, subject: _Column | None) -> tuple[bool, bool, bool, bool]:
    varies = subject is None or _varies_within(column, subject)
    is_other = column.is_named_as("time") or column.is_named_as("subject")
    return varies, column.is_named_as("response"), not is_other, column.levels > MAX_LEVELS


def _group(columns: list[_Column], subject: _Column | None, time: _Column | None) -> str | None:
    def splits_curves(column: _Column) -> bool:
        """Whether it tells apart a subject's curves over the same times, as a visit does."""
        # In a site, the labels restart.
        if subject is None or time is None or column.is_named_as("site"):
            return False
        return _distinct(subject, time, column) > 1.5 * _distinct(subject, time)

    few = [column for column in columns if column.levels <= MAX_LEVELS and column.could_label]
    fixed = [column for column in few if not (subject and _varies_within(column, subject))]
    choices = [
        *filter(splits_curves, few),
        *(column for column in few if column.is_named_as("group")),
        *(column for column in fixed if column.type == "text"),
        *(column for column in fixed if column.levels == 2 and not column.is_named_as("site")),
    ]
    return choices[0].name if choices else None


def _varies_within(column: _Column, subject: _Column) -> bool:
    """A value on a subject's first row alone does not vary."""
    known = column.codes > 0
    pairs = subject.codes[known] * (column.levels + 1) + column.codes[known]
    return len(pd.unique(pairs)) > len(pd.unique(subject.codes[known]))


def _distinct(*columns: _Column) -> int:
    """Count the combinations of values that occur."""
    combined = np.zeros(len(columns[0].cells), np.int64)
    for column in columns:
        combined = combined * (column.levels + 1) + column.codes
    return len(pd.unique(combined))
