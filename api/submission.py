"""Accept a job of any kind, and answer with it now or when it ends."""

import hashlib
import re
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Header, Query, Request, Response
from pydantic_core import to_json
from redis import RedisError

from api.access import Owner
from api.bodies import json_response, read_body
from api.state import Allowance, Service, TheAllowance, TheService
from services.intake import Submission, plan_job, read_submission, trim_inline
from services.problems import refusal
from services.store.records import JobRecord, new_id

LONGEST_WAIT = 60
_PREFER_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]{1,9})', re.IGNORECASE)


async def _wait(
    request: Request,
    wait: Annotated[
        float | None,
        Query(ge=0, allow_inf_nan=False, description="Seconds to wait for the end; 60 at most."),
    ] = None,
    prefer: Annotated[str, Header(description="`wait=N` does the same as the query.")] = "",
) -> float:
    if wait is None:
        # `prefer` holds only the first of several such headers.
        preferences = ",".join(request.headers.getlist("prefer"))
        wait = float(match[1]) if (match := _PREFER_WAIT.search(preferences)) else 0
    return min(wait, LONGEST_WAIT)


Wait = Annotated[float, Depends(_wait)]


async def wait_for_job(service: Service, owner: str, job_id: str, seconds: float) -> JobRecord:
    return await service.endings.wait(job_id, seconds, lambda: service.store.get_job(owner, job_id))


@dataclass(frozen=True)
class Submitter:
    request: Request
    service: Service
    allowance: Allowance
    owner: str
    wait: float
    idempotency_key: str | None

    async def submit(self, kind: str) -> Response:
        job = await self._accept(kind)
        self.allowance.release()
        self.request.state.job_id, self.request.state.dataset_id = job.id, job.text("dataset") or ""
        headers = {"Location": f"/v1/jobs/{job.id}"}
        if self.wait:
            job = await self._awaited(job)
            if job.has_ended:
                return json_response(job.view(), 200, headers)
        return json_response(job.view(), 202, headers | {"Retry-After": "1"})

    async def _accept(self, kind: str) -> JobRecord:
        settings, allowance = self.service.settings, self.allowance
        body = await read_body(self.request, settings.max_body_bytes, allowance)
        asked = await allowance.offload(len(body), read_submission, body, kind, settings)
        del body
        job = await self._earlier_job() or await self._new_job(asked)
        if job.text("fingerprint") != asked.fingerprint:
            detail = "This Idempotency-Key was used with another request. Use a new key."
            raise refusal(422, "idempotency_key_reused", detail)
        return job

    @property
    def _idempotency(self) -> str | None:
        if self.idempotency_key is None:
            return None
        return hashlib.sha256(f"{self.owner} {self.idempotency_key}".encode()).hexdigest()

    async def _earlier_job(self) -> JobRecord | None:
        """Look before planning, since the data set of a repeated request may be gone by now."""
        return (
            await self.service.store.find_repeat(self._idempotency) if self._idempotency else None
        )

    async def _new_job(self, asked: Submission) -> JobRecord:
        service, table = self.service, asked.inline
        if asked.dataset_id is not None:
            table = await self.allowance.dataset(asked.dataset_id)
        size = table.size if table else 0
        fields = await self.allowance.offload(
            size, plan_job, asked.kind, asked.document, table, service.settings
        )
        fields |= {
            "owner": self.owner,
            "client": self.request.state.client,
            "request_id": self.request.state.request_id,
            "idempotency": self._idempotency,
            "fingerprint": asked.fingerprint,
        }
        if webhook := asked.document.get("webhook"):
            base_url = (service.settings.public_url or str(self.request.base_url)).rstrip("/")
            fields["webhook"] = to_json(
                {"id": new_id("msg"), "secret": webhook.get("secret"), "base_url": base_url}
            )
        inline = asked.inline and await self.allowance.offload(
            size, trim_inline, asked.kind, asked.document, asked.inline
        )
        return await service.store.submit(fields, inline)

    async def _awaited(self, job: JobRecord) -> JobRecord:
        try:
            return await wait_for_job(self.service, self.owner, job.id, self.wait)
        except RedisError:
            # The job was accepted, and its owner needs its id more than an error.
            return job


async def _submitter(
    request: Request,
    service: TheService,
    allowance: TheAllowance,
    owner: Owner,
    wait: Wait,
    idempotency_key: Annotated[
        str | None,
        Header(min_length=1, max_length=255, description="A repeat returns the same job."),
    ] = None,
) -> Submitter:
    return Submitter(request, service, allowance, owner, wait, idempotency_key)


TheSubmitter = Annotated[Submitter, Depends(_submitter, scope="function")]
