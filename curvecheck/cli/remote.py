"""Run a job on a service, for the command line's --url."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, Self

import httpx

from curvecheck.common import Json
from services.problems import Problem, ProblemError, refusal

RETRY_SECONDS = 30
FIRST_CONTACT_SECONDS = 2


class Remote:
    """A service. Its key, if it needs one, comes from CURVECHECK_API_KEY."""

    def __init__(self, url: str) -> None:
        key = os.environ.get("CURVECHECK_API_KEY", "").strip()
        headers = {b"Authorization": b"Bearer " + key.encode()} if key else {}
        try:
            self._client = httpx.Client(base_url=url, headers=headers, timeout=300)
        except httpx.InvalidURL:
            raise refusal(400, "invalid_url", "--url must be like http://127.0.0.1:8000.") from None
        self._patience = FIRST_CONTACT_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    @contextlib.contextmanager
    def uploaded(self, content: bytes, options: Json) -> Iterator[str]:
        """Store a file for the length of the block, and give its data set's id."""
        dataset_id = self._json("POST", "/v1/datasets", content=content, params=options)["id"]
        try:
            yield dataset_id
        finally:
            with contextlib.suppress(httpx.HTTPError):
                self._client.delete(f"/v1/datasets/{dataset_id}")

    def run(self, path: str, request: Json, progress: Callable[[int, int], None]) -> Json:
        """Submit a job, and return it once it has succeeded. Ctrl-C cancels it."""
        once = {"Idempotency-Key": str(uuid.uuid4())}
        job = self._json("POST", path, json=request, headers=once)
        try:
            while job["status"] in ("queued", "running"):
                progress(job["progress"]["done"], job["progress"]["total"])
                job = self._json("GET", f"/v1/jobs/{job['id']}", params={"wait": 0.5})
        except KeyboardInterrupt:
            self.request("POST", f"/v1/jobs/{job['id']}/cancel")
            raise
        if job["status"] == "cancelled":
            raise refusal(409, "cancelled", "The job was cancelled.")
        if job["error"]:
            raise ProblemError(Problem(**job["error"]))
        return job

    def request(self, method: str, path: str, **keywords: Any) -> httpx.Response:
        """Send a request, again for a while if the service is away or busy."""
        deadline = time.monotonic() + self._patience
        while True:
            try:
                response = self._client.request(method, path, **keywords)
            except httpx.TransportError as error:
                problem = Problem.of(503, "unreachable", f"The service cannot be reached: {error}")
            else:
                self._patience = RETRY_SECONDS
                if response.is_success:
                    return response
                problem = _problem_in(response)
            if problem.status not in (429, 502, 503, 504) or time.monotonic() > deadline:
                raise ProblemError(problem)
            time.sleep(1)

    def _json(self, method: str, path: str, **keywords: Any) -> Json:
        try:
            answer: Json = self.request(method, path, **keywords).json()
        except ValueError:
            raise refusal(
                502, "not_curvecheck", "What answers at --url is not curvecheck."
            ) from None
        return answer


def _problem_in(response: httpx.Response) -> Problem:
    try:
        return Problem.model_validate_json(response.content)
    except ValueError:
        status = response.status_code
        return Problem(title="", status=status, code="http_error", detail=f"HTTP status {status}.")
