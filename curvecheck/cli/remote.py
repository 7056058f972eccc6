"""Run a job on a service, for the command line's --url, over the Python client's connection."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import httpx

from curvecheck.common import Json
from services.problems import Problem, ProblemError, refusal

if TYPE_CHECKING:
    from curvecheck_client.common import connection, errors
else:
    from curvecheck.common import connection, errors

RETRY_SECONDS = 30


class Remote:
    """A service. Its key, if it needs one, comes from CURVECHECK_API_KEY."""

    def __init__(self, url: str | None) -> None:
        try:
            settings = connection.http_settings(url, None, {})
            self._connection = connection.Connection(settings, RETRY_SECONDS, blocks=True)
        except httpx.InvalidURL:
            raise refusal(400, "invalid_url", "--url must be like http://127.0.0.1:8000.") from None

    def __enter__(self) -> "Remote":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        connection.finished(self._connection.close())
        if isinstance(error, errors.CurvecheckError):
            problem = {"title": "", "status": 503} | error.args[0]
            raise ProblemError(Problem(**problem)) from None

    @contextlib.contextmanager
    def uploaded(self, content: bytes, options: Json) -> Iterator[str]:
        """Store a file for the length of the block, and give its data set's id."""
        dataset_id = self._json("POST", "/v1/datasets", content=content, params=options)["id"]
        try:
            yield dataset_id
        finally:
            with contextlib.suppress(httpx.HTTPError):
                connection.finished(self._connection.once("DELETE", f"/v1/datasets/{dataset_id}"))

    def datasets(self) -> Iterator[Json]:
        query: Json = {"limit": 500}
        while query.get("cursor", True):
            page = self._json("GET", "/v1/datasets", params=query)
            yield from page["items"]
            query["cursor"] = page["next_cursor"]

    def delete_dataset(self, dataset_id: str) -> None:
        path = f"/v1/datasets/{quote(dataset_id, safe='')}"
        connection.finished(self._connection.call("DELETE", path))

    def run(self, path: str, request: Json, progress: Callable[[int, int], None]) -> Json:
        """Submit a job, and return it once it has succeeded. Ctrl-C cancels it."""
        once = {"Idempotency-Key": str(uuid.uuid4())}
        job = self._json("POST", path, json=request, headers=once)
        try:
            while job["status"] in ("queued", "running"):
                progress(job["progress"]["done"], job["progress"]["total"])
                job = self._json("GET", f"/v1/jobs/{job['id']}", params={"wait": 0.5})
        except KeyboardInterrupt:
            self._json("POST", f"/v1/jobs/{job['id']}/cancel")
            raise
        if job["status"] == "cancelled":
            raise refusal(409, "cancelled", "The job was cancelled.")
        if job["error"]:
            raise ProblemError(Problem(**job["error"]))
        return job

    def report(self, job: Json) -> str:
        return connection.finished(
            self._connection.call("GET", f"/v1/jobs/{job['id']}/report")
        ).text

    def _json(self, method: str, path: str, **keywords: Any) -> Json:
        return connection.finished(self._connection.json(method, path, **keywords))
