"""A job as a page to read, and as figures for a program to draw."""

from collections.abc import Callable
from functools import partial

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from api.access import Owner
from api.errors import documented
from api.state import Allowance, Service, TheAllowance, TheService
from services.problems import refusal
from services.reports.content import stored_presentation
from services.reports.figure_file import stored_figure
from services.reports.page import stored_report
from services.reports.policy import POLICY
from services.store.records import JobRecord, Json, StoredTable
from shared_core.base.plots import Presentation

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

SVG = "image/svg+xml"


@router.get("/{job_id}/report", response_class=HTMLResponse, responses=documented(404, 409))
async def get_report(
    job_id: str, service: TheService, owner: Owner, allowance: TheAllowance
) -> Response:
    """Return an ended job as one self-contained, printable page.

    The page of a failed or cancelled job says why there is no result.
    """
    job = await _ended_job(service, owner, job_id)
    async with service.drawing.slot(owner):
        page = await _with_table(allowance, stored_report, job)
    headers = {
        "content-security-policy": f"{POLICY}; frame-ancestors 'none'",
        "content-disposition": f'inline; filename="curvecheck-{job.id}.html"',
    }
    return HTMLResponse(page, headers=headers)


@router.get("/{job_id}/figures", response_model=Presentation, responses=documented(404, 409))
async def get_figures(
    job_id: str, service: TheService, owner: Owner, allowance: TheAllowance
) -> Response:
    """Return the figures, tables and methods paragraph of a succeeded job's report, as data.

    The first figure explains the answer. The last shows the curves, while their table is stored.
    """
    job = await _succeeded_job(service, owner, job_id)
    body = await _with_table(allowance, stored_presentation, job)
    return Response(body, media_type="application/json")


@router.get(
    "/{job_id}/figures/{index}.svg",
    response_class=Response,
    responses={200: {"content": {SVG: {"schema": {"type": "string"}}}}, **documented(404, 409)},
)
async def get_figure(
    job_id: str, index: int, service: TheService, owner: Owner, allowance: TheAllowance
) -> Response:
    """Return one of a succeeded job's figures, counted from 0, as an SVG file."""
    job = await _succeeded_job(service, owner, job_id)
    async with service.drawing.slot(owner):
        picture = await _with_table(allowance, partial(stored_figure, index), job)
    return Response(picture, media_type=SVG, headers={"content-security-policy": POLICY})


async def _succeeded_job(service: Service, owner: str, job_id: str) -> JobRecord:
    job = await _ended_job(service, owner, job_id)
    if job.status != "succeeded":
        raise refusal(409, "no_result", f"The job's status is {job.status}, so it has no figures.")
    return job


async def _ended_job(service: Service, owner: str, job_id: str) -> JobRecord:
    job = await service.store.get_job(owner, job_id)
    if not job.has_ended:
        detail = f"The job is still {job.status}. Ask again when it has ended."
        raise refusal(409, "job_not_ended", detail, retry_after=1)
    return job


async def _with_table(
    allowance: Allowance, make: Callable[[Json, StoredTable | None], str], job: JobRecord
) -> str:
    table = await allowance.table_of(job) if job.text("kind") == "test" else None
    size = max(table.size if table else 0, len(job.fields.get("details", b"")))
    return await allowance.offload(size, make, job.view(), table)
