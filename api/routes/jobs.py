"""Submit, follow, list, cancel and erase jobs."""

from fastapi import APIRouter, Response

from api.access import Owner
from api.bodies import json_response
from api.errors import documented
from api.schemas import Cursor, Job, JobPage, Limit
from api.state import TheService
from api.submission import TheSubmitter, Wait, wait_for_job
from services.problems import refusal
from services.questions import measure_of, question_of
from services.store.records import Status
from shared_core.catalogue import find_method

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

SUBMISSION_RESPONSES = {
    200: {"model": Job, "description": "The job ended within the wait."},
    **documented(400, 404, 409, 413, 415),
}


@router.post("", status_code=202, response_model=Job, responses=SUBMISSION_RESPONSES)
async def submit_job(submitter: TheSubmitter) -> Response:
    """Check a request against its data, and queue it. A request that is refused queues nothing."""
    return await submitter.submit("test")


@router.get("", response_model=JobPage, responses=documented(409))
async def list_jobs(
    service: TheService,
    owner: Owner,
    status: Status | None = None,
    test: str | None = None,
    limit: Limit = 50,
    cursor: Cursor = None,
) -> Response:
    """List this key's jobs, newest first. Pass `next_cursor` as `cursor` for the next page."""
    if test is not None:
        find_method(test)
    jobs, next_cursor = await service.store.list_jobs(owner, cursor, limit, status, test)
    views = (job.view() for job in jobs)
    items = [job | {"question": question_of(job), "measure": measure_of(job)} for job in views]
    return json_response({"items": items, "next_cursor": next_cursor})


@router.get("/{job_id}", response_model=Job, responses=documented(404, 409))
async def get_job(job_id: str, service: TheService, owner: Owner, wait: Wait) -> Response:
    """Return the job: at once, or with `wait` as soon as it ends."""
    job = await wait_for_job(service, owner, job_id, wait)
    return json_response(job.view(), headers={} if job.has_ended else {"Retry-After": "1"})


@router.post("/{job_id}/cancel", response_model=Job, responses=documented(404, 409))
async def cancel_job(job_id: str, service: TheService, owner: Owner) -> Response:
    """Stop a job. One that has ended is returned as it is."""
    return json_response((await service.store.cancel_job(owner, job_id)).view())


@router.post(
    "/{job_id}/webhook/redeliver",
    status_code=202,
    response_model=Job,
    responses=documented(404, 409),
)
async def redeliver_webhook(job_id: str, service: TheService, owner: Owner) -> Response:
    """Send an ended job's webhook again, with the same id and a new round of retries."""
    job = await service.store.redeliver(owner, job_id)
    if job.text("webhook") is None:
        raise refusal(409, "no_webhook", "This job was submitted without a webhook.")
    if not job.has_ended:
        raise refusal(409, "job_not_ended", "The webhook will be sent when the job ends.")
    return json_response(job.view(), 202)


@router.delete("/{job_id}", status_code=204, responses=documented(404))
async def delete_job(job_id: str, service: TheService, owner: Owner) -> None:
    """Stop a job, and erase it with its result, its inline data and any unsent webhook."""
    await service.store.delete_job(owner, job_id)
