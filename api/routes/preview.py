"""A look at a data set before any job: its first rows, its likely columns, its curves."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query

from api.errors import documented
from api.state import TheAllowance
from services.preview import (
    CurvesPreview,
    TablePreview,
    TimesPreview,
    ValuesPreview,
    preview_curves,
    preview_table,
    preview_times,
    preview_values,
)
from services.store.records import StoredTable
from shared_core.data.columns import Columns

router = APIRouter(prefix="/v1/datasets", tags=["data sets"])


async def _load(dataset_id: str, allowance: TheAllowance) -> StoredTable:
    return await allowance.dataset(dataset_id)


Stored = Annotated[StoredTable, Depends(_load)]


@router.get("/{dataset_id}/preview", responses=documented(404, 409))
async def get_preview(table: Stored, allowance: TheAllowance) -> TablePreview:
    """Return a data set's first rows, and a guess at the part that each column plays."""
    return await allowance.offload(table.size, preview_table, table)


@router.get("/{dataset_id}/values", responses=documented(404, 409))
async def get_values(table: Stored, allowance: TheAllowance, column: str) -> ValuesPreview:
    """Return the values of a column, from which to pick a filter or an order of levels."""
    return await allowance.offload(table.size, preview_values, table, column)


@router.get("/{dataset_id}/curves", responses=documented(404, 409))
async def get_curves(
    table: Stored, allowance: TheAllowance, columns: Annotated[Columns, Query()]
) -> CurvesPreview:
    """Return a picture of the curves that these columns give, or the 422 that a job would get.

    The query parameters are the fields of a job's `columns`. Write `where`, `levels` and
    `time_values` as JSON.
    """
    return await allowance.offload(table.size, preview_curves, table, columns)


@router.get("/{dataset_id}/times", responses=documented(404, 409))
async def get_times(
    table: Stored, allowance: TheAllowance, columns: Annotated[Columns, Query()]
) -> TimesPreview:
    """Return the time of each visit label, or a `time_values` to edit if the labels do not tell.

    The query parameters are those of `curves`.
    """
    return await allowance.offload(table.size, preview_times, table, columns)
