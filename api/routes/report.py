"""A job as a page to read, and as figures for a program to draw."""

from fastapi import APIRouter, Response

from api.access import Owner
from api.errors import documented
from api.state import TheService
from services.problems import refusal
from services.reports.content import stored_presentation
from shared_core.plots import Presentation

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.get("/{job_id}/figures", response_model=Presentation, responses=documented(404, 409))
async def get_figures(job_id: str, service: TheService, owner: Owner) -> Response:
    """Return the figures, tables and methods paragraph of a succeeded job's report, as data.

    The first figure explains the answer. The last shows the curves, while their table is stored.
    """
    job = await service.store.get_job(owner, job_id)
    if not job.has_ended:
        raise refusal(409, "job_not_ended", "There will be figures when the job has succeeded.")
    if job.status != "succeeded":
        raise refusal(409, "no_result", f"The job's status is {job.status}, so it has no figures.")
    table = await service.store.table_of(job)
    body = await service.offload(table.size if table else 0, stored_presentation, job.view(), table)
    return Response(body, media_type="application/json")
