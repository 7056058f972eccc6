"""What a table says of whole subjects, on any of their rows, even those with no response."""

from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.curves import Covariate, Unobserved
from shared_core.data.terms import AnnotationName
from shared_core.tables.cells import as_labels
from shared_core.tables.layouts import no_place_for
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows


def read_annotations(
    lookup: Lookup, rows: Rows, term_texts: Sequence[str], is_transposed: bool
) -> dict[str, Covariate]:
    """Give each row its subject's label in each column that an `AnnotationName` names."""
    found = {}
    for name in (text for text in term_texts if isinstance(text, AnnotationName)):
        if is_transposed:
            raise no_place_for(name.field)
        column = lookup.column(name, name.field)
        codes, labels = as_labels(column)
        codes = codes[rows.table_rows(np.arange(len(rows.time)))]
        values = np.where((codes < 0) | (rows.subject < 0), np.nan, codes)
        own = _of_subjects(values, rows.owner)
        if (differs := ~np.isnan(values) & (values != own)).any():
            place = int(differs.argmax())
            raise DataError(
                "invalid_request",
                f"{name.field} needs one value for each subject, but column {quoted(column.name)} "
                f"has {quoted(labels[codes[place]])} in row {rows.row_number(place):,}, and "
                f"{quoted(labels[int(own[place])])} in another row of that subject.",
                name.field,
            )
        found[str(name)] = Covariate(own, labels)
    return found


def unobserved_subjects(rows: Rows, annotations: dict[str, Covariate]) -> Unobserved | None:
    """Return those who have a group, but no usable row."""
    if rows.group is None or rows.usable.all():
        return None
    is_absent = ~np.isin(rows.owner, rows.owner[rows.usable]) & (rows.subject >= 0)
    places = np.flatnonzero(is_absent & (rows.group >= 0))
    owner = rows.owner[places]
    if not len(heads := np.unique(owner, return_index=True)[1]):
        return None

    def of_each(column: Covariate) -> Covariate:
        return Covariate(_of_subjects(column.values[places], owner)[heads], column.levels)

    return Unobserved(
        of_each(Covariate(rows.group.astype(float), rows.group_labels)),
        {name: of_each(column) for name, column in rows.covariates.items()},
        {name: of_each(column) for name, column in annotations.items()},
    )


def _of_subjects(values: Vector, owner: Indices) -> Vector:
    """Give each row the largest of its subject's values, if that has any."""
    distinct, index = np.unique(owner, return_inverse=True)
    largest = np.full(len(distinct), np.nan)
    np.fmax.at(largest, index, values)
    return largest[index]
