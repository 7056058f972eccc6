"""Upload, describe and erase data sets."""

from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from api.access import Owner
from api.bodies import json_response, read_file
from api.errors import documented
from api.schemas import Cursor, Dataset, DatasetPage, Limit
from api.state import LARGE_INPUT, Allowance, TheAllowance, TheService
from services.intake import read_upload, table_limits
from services.store.records import BYTES_A_COLUMN, StoredTable
from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions

router = APIRouter(prefix="/v1/datasets", tags=["data sets"])


@router.post("", status_code=201, response_model=Dataset, responses=documented(400, 413, 415))
async def upload_dataset(
    request: Request,
    service: TheService,
    owner: Owner,
    allowance: TheAllowance,
    options: Annotated[ReadOptions, Query()],
) -> Response:
    """Store a table. Send its bytes raw, as JSON, or in a form under the name `file`.

    The content decides the format. The query parameters settle what a file leaves ambiguous.
    """
    if names := request.query_params.getlist("keep"):
        # A client sends a list as repeats, of which the model sees only the last.
        options = options.model_copy(update={"keep": "|".join(names)})
    body = await read_file(request, service.settings.max_body_bytes, allowance)
    table = await _read(body, options, table_limits(service.settings), allowance)
    dataset = await service.store.put_dataset(owner, table)
    request.state.dataset_id = dataset["id"]
    return json_response(dataset, 201, {"Location": f"/v1/datasets/{dataset['id']}"})


@router.get("", response_model=DatasetPage, responses=documented(409))
async def list_datasets(
    service: TheService, owner: Owner, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """List this key's data sets, newest first. Pass `next_cursor` as `cursor` for the next page.

    Inline data is not listed. It belongs to its job, and is erased with that.
    """
    datasets, next_cursor = await service.store.list_datasets(owner, cursor, limit)
    return json_response({"items": datasets, "next_cursor": next_cursor})


@router.get("/{dataset_id}", response_model=Dataset, responses=documented(404, 409))
async def get_dataset(dataset_id: str, service: TheService, owner: Owner) -> Response:
    """Describe a data set."""
    return json_response(await service.store.describe_dataset(owner, dataset_id))


@router.delete("/{dataset_id}", status_code=204, responses=documented(404))
async def delete_dataset(dataset_id: str, service: TheService, owner: Owner) -> None:
    """Erase a data set at once. Unfinished jobs that need it fail with `dataset_deleted`."""
    await service.store.delete_dataset(owner, dataset_id)


async def _read(
    body: bytes, options: ReadOptions, limits: TableLimits, allowance: Allowance
) -> StoredTable:
    """A small file can unpack to any size, so it is read in a thread only up to small limits."""
    if len(body) < LARGE_INPUT:
        small = replace(
            limits,
            max_bytes=min(limits.max_bytes, LARGE_INPUT),
            max_columns=min(limits.max_columns, LARGE_INPUT // BYTES_A_COLUMN),
        )
        try:
            return await allowance.offload(len(body), read_upload, body, options, small)
        except LimitError as error:
            if error.code not in ("too_large", "too_many_columns") or small == limits:
                raise
    return await allowance.offload(LARGE_INPUT, read_upload, body, options, limits)
