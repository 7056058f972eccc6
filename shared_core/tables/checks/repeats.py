"""Several rows of one subject at one time: replicates, pooled measures, or labels that restart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError, fix, quoted
from shared_core.data.columns import Needs
from shared_core.data.text import words_of
from shared_core.tables.cells import Column
from shared_core.tables.checks.derived import check_summaries
from shared_core.tables.checks.measures import MEASURES, levels_of, pooled
from shared_core.tables.checks.subjects import (
    SUBJECT,
    has_every_level,
    is_place,
    people,
    places_that,
    restarts,
)
from shared_core.tables.doubts import as_setting
from shared_core.tables.keys import any_codes, combined, turns
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows
from shared_core.tables.selection import WHERE
from shared_core.tables.standards import BODY_SITE, FLAG, is_named

SAMPLED_ROWS, MAX_COLUMNS = 20_000, 200
_REPLICATES = {"rep", "replicate", "replication", "repeat", "repetition", "duplicate", "triplicate"}
_REPLICATES |= {"trial", "run", "reading", "attempt", "stride", "well", "aliquot"}


@dataclass(frozen=True, eq=False)
class _Sample:
    """The measurements of some subjects. `visit` numbers the times of each `curve`."""

    table_rows: Indices
    curve: Indices
    visit: Indices
    response: Vector

    @property
    def repeats(self) -> int:
        return len(self.visit) - int(self.visit.max()) - 1

    def told_apart(self, codes: Indices) -> float:
        """Return the share of the repeats that differ in these codes."""
        return float(combined([self.visit, codes]).max() - self.visit.max()) / self.repeats

    def explained(self, codes: Indices, within_visits: bool = False) -> float:
        """Return the share of the variance of the response's ranks that lies between the codes."""
        ranks = pd.Series(self.response).rank()
        if within_visits:
            ranks -= ranks.groupby(self.visit).transform("mean")
        between = ranks.groupby(codes).transform("mean").to_numpy().var()
        return float(between / (ranks.to_numpy().var() or 1))


def check_repeats(lookup: Lookup, rows: Rows, needs: Needs) -> None:
    """Find what tells a visit's rows apart. If nothing does, they are replicates."""
    if not rows.repeats or len(pd.unique(rows.owner[rows.measured])) < min(3, needs.min_subjects):
        return
    if _check_flags(lookup, rows) or check_summaries(lookup, rows):
        return
    sample = _sample(rows)
    if sample is None:
        return
    names = rows.variables
    is_merged = _has_doubled_curves(sample)
    are_many = sample.repeats >= max(8, len(sample.visit) / 10)
    is_searched = is_merged or sample.repeats >= max(5, len(sample.visit) / 50)
    column = _telling_column(lookup, rows, sample) if is_searched else None
    one, two = _first_repeat(lookup, sample.table_rows, sample.visit)
    recurs = (
        f"The same {quoted(names.time)} recurs under one label of {quoted(names.subject)}, as in "
        f"rows {one} and {two}"
    )
    if column and _is_measure(column, sample):
        message, fixes = pooled(column, levels_of(column, sample.table_rows), names.response)
        lookup.doubt("pooled_measures", message, WHERE, *fixes)
        return
    if column and not _REPLICATES.isdisjoint(words_of(column.name)):
        return
    places = places_that(
        lookup,
        rows,
        lambda codes: sample.repeats > 1 and sample.told_apart(codes[sample.table_rows]) > 0.95,
    )
    # A place that a few rows differ in by chance, or a covariate's own levels, proves nothing.
    places = [name for name in places if is_searched or name not in rows.covariates]
    advice, fixes = restarts(places)
    turn = turns(sample.visit)
    if places:
        message = f"{recurs}, which differ in {quoted(places[0])}. {advice}"
        lookup.doubt("reused_ids", message, SUBJECT, *fixes)
    elif is_merged:
        message = f"{recurs}: its whole curve is there twice, unlike the others'. {advice}"
        lookup.doubt("reused_ids", message, SUBJECT, *restarts([column.name] if column else [])[1])
    elif column:
        message, _ = pooled(column, levels_of(column, sample.table_rows), names.response)
        lookup.warn("pooled_measures", f"{message} As they are alike, they counted as replicates.")
    elif are_many and sample.explained(turn) > 0.5 and turn.max() < len(turn) / 10:
        message = (
            f"{recurs}, and such rows differ as if they held different measures. Send the column "
            "that tells them apart, and pick one with columns.where."
        )
        lookup.doubt("pooled_measures", message, WHERE)
    elif are_many and _in_separate_blocks(rows):
        message = f"{recurs}, with other subjects between them. {advice}"
        p_value, correlation = _compare_turns(sample, turn)
        if p_value < 0.002 and correlation < 0.7:
            lookup.doubt("reused_ids", message, SUBJECT)
        elif p_value < 0.05:
            lookup.warn("reused_ids", f"{message} As they are alike, they counted as replicates.")


def refuse_replicates(lookup: Lookup, rows: Rows) -> None:
    """Refuse a second row at one time, for a test that takes one."""
    names = rows.variables
    one, two = _first_repeat(lookup, rows.table_rows(rows.measured), rows.visit)
    time = rows.time[rows.measured[np.argmax(turns(rows.visit) > 0)]]
    codes = ("pooled_measures", "reused_ids", "derived_rows")
    causes = [notice.message for notice in lookup.warnings if notice.code in codes]
    raise DataError(
        "duplicate_time",
        f"Rows {one} and {two} have the same {quoted(names.subject)} and {quoted(names.time)} "
        f"({time:g}), and this test takes one row a time. "
        + (causes[0] if causes else "Average such rows, or remove the extra ones."),
        "columns.time",
    )


def _check_flags(lookup: Lookup, rows: Rows) -> bool:
    """Doubt rows among which an analysis flag, such as ANL01FL, picks one. Tell if one does."""
    table_rows, visits = rows.table_rows(rows.measured), {}
    for column in lookup.checked(FLAG):
        picked = rows.visit[column.holding("(?i)^Y$")[table_rows]]
        count = len(pd.unique(picked))
        is_repeat = pd.Series(rows.visit).duplicated(keep=False).to_numpy()
        if count == len(picked) and np.isin(rows.visit[is_repeat], picked).any():
            visits[column.name] = count
    if not visits:
        return False
    flags = sorted(visits, key=lambda name: -visits[name])
    one, two = _first_repeat(lookup, table_rows, rows.visit)
    lookup.doubt(
        "pooled_measures",
        f"A subject has several rows at one {quoted(rows.variables.time)}, as rows {one} and "
        f"{two}, and the flag {quoted(flags[0])} marks the one to analyse. Add "
        f"{as_setting({flags[0]: 'Y'})} to columns.where.",
        WHERE,
        *(fix(f"Keep the rows flagged in {quoted(name)}", where={name: "Y"}) for name in flags),
    )
    return True


def _sample(rows: Rows) -> _Sample | None:
    """Return the rows of some subjects with repeats that the covariates do not account for."""
    curve = people(rows, rows.curve)
    chosen = rows.owner[rows.measured] % -(-len(curve) // SAMPLED_ROWS) == 0
    if not chosen.all() and rows.repeats < SAMPLED_ROWS / 10:
        chosen |= np.isin(curve, curve[pd.Series(rows.visit).duplicated().to_numpy()])
    places, curve = rows.measured[chosen], curve[chosen]
    if not len(places):
        return None
    conditions = [pd.factorize(each.values[places])[0] for each in rows.covariates.values()]
    keys = [curve, *(codes for codes in conditions if has_every_level(codes, curve))]
    visit = combined([*keys, pd.factorize(rows.time[places])[0]])
    sample = _Sample(rows.table_rows(places), combined(keys), visit, rows.response[places])
    return sample if sample.repeats else None


def _telling_column(lookup: Lookup, rows: Rows, sample: _Sample) -> Column | None:
    """Return the unused column of labels in which the rows of one visit differ most."""
    names = rows.variables
    used = [names.subject, names.time, names.group, names.cluster, names.subject_within]
    used += [*rows.covariates, *(source.name for source in rows.layout.sources)]
    used += ["body_site"] * rows.layout.sources[0].note.one_site
    most_levels = 3 * np.bincount(sample.visit).max()
    best: tuple[tuple[bool, float, bool], Column] | None = None
    for _, column in zip(range(MAX_COLUMNS), lookup.others(used), strict=False):
        codes = any_codes(column.cells.take(sample.table_rows))
        is_known = _names_measure(column) or is_place(column.name)
        forms_curves = 2 * combined([sample.curve, codes]).max() < len(codes)
        if not forms_curves and codes.max() >= (len(codes) / 3 if is_known else most_levels):
            continue
        if column.cells.dtype.kind == "f" and codes.max() >= most_levels and not is_known:
            continue
        share = sample.told_apart(codes)
        # Rows differ by chance in another measurement, but not all of them.
        if share > 0.95 or (
            share > 0.3 and not column.is_numeric and sample.explained(codes) > 0.5
        ):
            score = (is_known, round(share, 2), not column.is_numeric)
            if best is None or score > best[0]:
                best = score, column
    return best[1] if best else None


def _names_measure(column: Column) -> bool:
    return is_named(column.name, BODY_SITE) or not MEASURES.isdisjoint(words_of(column.name))


def _is_measure(column: Column, sample: _Sample) -> bool:
    """Whether the column's levels are different things, by its name or by their values."""
    if _names_measure(column) and (is_named(column.name, BODY_SITE) or not column.is_numeric):
        return True
    codes = any_codes(column.cells.take(sample.table_rows))
    is_other = is_place(column.name) or not _REPLICATES.isdisjoint(words_of(column.name))
    if is_other or codes.max() >= len(codes) / 10:
        return False
    # Two analytes may overlap over the subjects, and still differ steadily within a visit.
    is_steady = sample.repeats >= 30 and sample.explained(codes, within_visits=True) > 0.3
    return sample.explained(codes) > 0.5 or (is_steady and not column.is_numeric)


def _has_doubled_curves(sample: _Sample) -> bool:
    """Whether a few curves have nearly every visit twice, while replicates are rare."""
    sizes = np.bincount(sample.visit)
    curve = sample.curve[np.unique(sample.visit, return_index=True)[1]]
    visits, repeated = np.bincount(curve), np.bincount(curve, sizes > 1)
    differing = combined([sample.visit, pd.factorize(sample.response)[0]]).max() > len(sizes) - 1
    doubled = np.count_nonzero((repeated >= 3) & (repeated >= 0.8 * visits))
    affected = np.count_nonzero(repeated)
    return bool(differing and affected <= 2 * doubled and affected <= len(visits) / 5)


def _compare_turns(sample: _Sample, turn: Indices) -> tuple[float, float]:
    """Two people keep their distance from visit to visit, and replicates do not.

    Return the p-value for that, and the correlation of a label's first and second curves' means.
    """
    ranks = pd.Series(sample.response).rank().to_numpy()
    first = np.unique(sample.visit, return_index=True)[1][sample.visit]
    second = turn == 1
    pairs = pd.DataFrame({"one": ranks[first[second]], "two": ranks[second]})
    means = pairs.groupby(sample.curve[second]).transform("mean")
    curves = len(np.unique(sample.curve[second]))
    if not 2 < curves < len(pairs) or not means.std().all():
        return 1.0, 1.0
    # A one-way analysis of variance of the differences, by curve.
    offsets = means["one"] - means["two"]
    between, within = offsets.var(), (pairs["one"] - pairs["two"] - offsets).var()
    df = curves - 1, len(pairs) - curves
    p_value = fdtrc(*df, (between / df[0]) / (within / df[1])) if within else float(not between)
    return float(p_value), float(means["one"].corr(means["two"]))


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
