"""Upload, describe and erase data sets."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from api.access import Owner
from api.bodies import json_response, read_file
from api.errors import documented
from api.schemas import Cursor, Dataset, DatasetPage, Limit
from api.state import TheAllowance, TheService
from services.intake import read_upload
from services.tables.options import ReadOptions
from services.tables.unpack import is_packed

router = APIRouter(prefix="/v1/datasets", tags=["data sets"])

# A packed file can hold far more than its size.
_PACKING = 50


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
    body = await read_file(request, service.settings.max_body_bytes, allowance)
    size = len(body) * (_PACKING if is_packed(body) else 1)
    table = await allowance.offload(size, read_upload, body, options, service.settings)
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
