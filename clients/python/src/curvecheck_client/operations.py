"""Everything that a client can do, written once for both clients."""

import contextlib
import time
import uuid
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from curvecheck_client.common.connection import Connection
from curvecheck_client.common.display import Page
from curvecheck_client.common.errors import CurvecheckError, JobFailed
from curvecheck_client.common.own_model import variables_used, with_model
from curvecheck_client.common.requests import PATHS, ROLES, TERM_LISTS, request_of
from curvecheck_client.common.values import Json, given
from curvecheck_client.models import Dataset, Job, PathLike, Result
from curvecheck_client.progress import ProgressBar
from curvecheck_client.tables import encode, factor_levels, only, to_bytes

JobLike = Job | Result | str


class Operations:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def close(self) -> None:
        """Close the connections. Results can still fetch their reports and figures."""
        await self._connection.close()

    async def run(
        self, /, test: str, data: Any, *, progress: bool | None = None, **settings: Any
    ) -> Result:
        """Upload a table, run a test on it, and wait for the result.

        `data` is a data frame, a path, a file's bytes, records, or a `Dataset`. `settings` holds
        the columns (`subject`, `time`, `response`, `group`, `where`, ...), `alpha`, `seed`,
        `metadata`, `webhook`, `reading` (a dictionary, as for `upload`) and the test's options.
        """
        return await self._outcome(await self._submit("test", test, data, settings), progress)

    async def mixed_model(
        self,
        /,
        data: Any,
        formula: str | None = None,
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Fit and check a formula, or a fitted statsmodels `MixedLM` given as `data`.

        Of a data frame, only the variables in use are sent. A fit that cannot be carried over
        exactly raises `ModelError`.
        """
        return await self._ask_of_model("mixed-model", data, formula, settings, progress)

    async def dropout_sensitivity(
        self,
        /,
        data: Any,
        formula: str | None = None,
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Repeat a trial's comparison under each assumption about those who left.

        The formula, or a fit, is the imputation model. The result's `table` has the effects.
        """
        return await self._ask_of_model("dropout-sensitivity", data, formula, settings, progress)

    async def effect_curves(
        self,
        /,
        data: Any,
        formula: str | None = None,
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Give each term of a formula such as `knee ~ sex * pain` a curve, a band and a test."""
        return await self._ask_of_model("effect-curves", data, formula, settings, progress)

    async def checkup(
        self,
        /,
        data: Any,
        formula: str | None = None,
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Find the model that the data supports. `score ~ age + sex` names the covariates.

        A formula that says more, or a fit, is your own model, which the findings then check.
        """
        return await self._ask_of_model("checkup", data, formula, settings, progress)

    async def screen(
        self,
        /,
        data: Any,
        test: str = "mean-plrt",
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Run a test on each of `responses`, or each level of `by`, allowing for their number."""
        return await self._outcome(await self._submit("screen", test, data, settings), progress)

    async def study(
        self,
        /,
        kind: str,
        test: str,
        data: Any = None,
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Result:
        """Run a `scenario`, `power` or `placebo` study. The result's `table` has the rates."""
        job = await self._submit("study", test, data, settings | {"kind": kind})
        return await self._outcome(job, progress)

    async def run_many(
        self, requests: Iterable[Mapping[str, Any]], *, progress: bool | None = None
    ) -> list[Result | CurvecheckError]:
        """Submit every request, then wait for them all. Each holds the arguments of `run`.

        One that fails has its error in its place in the list, so that the others are not lost.
        """
        jobs: list[Job | CurvecheckError] = []
        for request in requests:
            settings = dict(request)
            test, data = settings.pop("test", ""), settings.pop("data", None)
            try:
                jobs.append(await self._submit("test", test, data, settings))
            except CurvecheckError as error:
                jobs.append(error)
            except (OSError, TypeError, ValueError) as error:
                jobs.append(CurvecheckError({"code": "unreadable_data", "detail": str(error)}))
        outcomes: list[Result | CurvecheckError] = []
        with contextlib.closing(ProgressBar(progress)) as bar:
            for job in jobs:
                bar.update("jobs", len(outcomes), len(jobs))
                try:
                    outcomes.append(
                        await self.wait(job, progress=False) if isinstance(job, Job) else job
                    )
                except CurvecheckError as error:
                    outcomes.append(error)
        return outcomes

    async def upload(self, /, data: Any, **reading: Any) -> Dataset:
        """Store a table. `reading` takes `sheet`, `decimal` and the other reading parameters."""
        return await self._upload(data, reading)

    async def submit(
        self, /, test: str, data: Any = None, *, kind: str | None = None, **settings: Any
    ) -> Job:
        """Queue a test, and return at once. `kind` makes it a `screen`, or that kind of study.

        With a `Dataset` and your own `idempotency_key`, a repeated call returns the same job.
        """
        if kind in (None, "screen"):
            return await self._submit(kind or "test", test, data, settings)
        return await self._submit("study", test, data, settings | {"kind": kind})

    async def wait(
        self, job: JobLike, timeout: float | None = None, *, progress: bool | None = None
    ) -> Result:
        """Return the job's result, or raise `JobFailed` or `TimeoutError`."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with contextlib.closing(ProgressBar(progress)) as bar:
            while True:
                left = max(0.0, deadline - time.monotonic())
                query = {"wait": round(min(left, 1), 3)}
                try:
                    state = Job.of(await self._connection.json("GET", _path(job), params=query))
                except CurvecheckError as error:
                    error.job_id = _id(job)
                    raise
                if state.has_ended:
                    return self._result(state)
                if not left:
                    raise TimeoutError(f"Job {state.id} is still {state.status}, and goes on.")
                bar.update(state.test, state.progress["done"], state.progress["total"])

    async def job(self, job: JobLike) -> Job:
        """Return the job as it is now."""
        return Job.of(await self._connection.json("GET", _path(job)))

    async def jobs(self, status: str | None = None, test: str | None = None) -> list[Job]:
        """List this key's jobs, newest first."""
        return list(map(Job.of, await self._items("/v1/jobs", status=status, test=test, limit=500)))

    async def datasets(self) -> list[Dataset]:
        """List this key's data sets, newest first."""
        return list(map(Dataset.of, await self._items("/v1/datasets", limit=500)))

    async def cancel(self, job: JobLike) -> Job:
        """Stop a job."""
        return Job.of(await self._connection.json("POST", f"{_path(job)}/cancel"))

    async def delete(self, thing: Dataset | JobLike) -> None:
        """Erase a job or a data set."""
        await self._connection.call("DELETE", _path(thing))

    async def report(self, job: JobLike, path: PathLike | None = None) -> str:
        """Return an ended job's HTML report, and save it if a path is given."""
        response = await self._connection.call("GET", f"{_path(job)}/report")
        if path is not None:
            Path(path).write_bytes(response.content)
        return Page(response.text)

    async def tests(self) -> list[Json]:
        """List the tests, with their questions, needs and options."""
        return await self._items("/v1/tests")

    async def _ask_of_model(
        self, test: str, data: Any, formula: str | None, settings: Json, progress: bool | None
    ) -> Result:
        data, settings = with_model(test, data, settings | {"formula": formula})
        if not (settings.get("wide") or settings.get("transposed")):
            visit = map(settings.get, ("subject", "subject_within", "time"))
            data = only(data, variables_used(settings), visit)
        return await self._outcome(await self._submit("test", test, data, settings), progress)

    async def _submit(self, kind: str, test: str, data: Any, settings: Json) -> Job:
        data, settings = with_model(test, data, settings)
        key = settings.pop("idempotency_key", None) or str(uuid.uuid4())
        reading = settings.pop("reading", {})
        body = request_of(kind, test, settings)
        if data is not None:
            columns = body.setdefault("columns", {})
            if not isinstance(data, Dataset):
                named = [*map(columns.get, ROLES), body.get("by"), *body.get("responses", ())]
                named += [*columns.get("where", ()), *columns.get("levels", ())]
                data = await self._upload(data, reading, named)
            body["dataset_id"] = data.id
            if levels := _levels_in_use(data, columns, body["options"]) | columns.get("levels", {}):
                columns["levels"] = levels
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        content = encode({name: value for name, value in body.items() if value != {}})
        made = await self._connection.json("POST", PATHS[kind], content=content, headers=headers)
        return Job.of(made)

    async def _upload(
        self, data: Any, reading: Mapping[str, Any], not_factors: Collection[object] = ()
    ) -> Dataset:
        sent = {"content": to_bytes(data, not_factors), "params": given(reading)}
        made = await self._connection.json("POST", "/v1/datasets", **sent)
        return replace(Dataset.of(made), levels=factor_levels(data, not_factors))

    async def _outcome(self, job: Job, progress: bool | None) -> Result:
        try:
            return await self.wait(job, progress=progress)
        except KeyboardInterrupt:
            # The caller never learnt the job's id, so nobody else could stop it.
            if self._connection.blocks:
                with contextlib.suppress(httpx.TransportError):
                    await self._connection.once("POST", f"{_path(job)}/cancel", timeout=2)
            raise

    async def _items(self, path: str, **query: Any) -> list[Json]:
        items: list[Json] = []
        while True:
            page = await self._connection.json("GET", path, params=given(query))
            items += page["items"]
            query["cursor"] = page.get("next_cursor")
            if not query["cursor"]:
                return items

    def _result(self, job: Job) -> Result:
        if job.status != "succeeded":
            cancelled = {"code": "cancelled", "detail": f"Job {job.id} was cancelled."}
            raise JobFailed(job.error or cancelled, job.id)
        return Result.of(job.raw["result"], job_id=job.id).served_by(self._connection.fetch)


def _levels_in_use(data: Dataset, columns: Json, options: Json) -> Json:
    """Return the order of each categorical column that the group, a term or a formula may name."""
    terms = [options.get(name) for name in (*TERM_LISTS, "formula")]
    mentioned = str([columns.get("group"), columns.get("covariates"), *terms]).casefold()
    factors = ("group", "subject_within", *(["time"] if options.get("formula") else []))
    others = [columns.get(role) for role in ROLES if role not in factors]
    found = {
        name: levels
        for name, levels in data.levels.items()
        if repr(name.casefold())[1:-1] in mentioned and name not in others
    }
    # The second level of a binary response is the event.
    if columns.get("family") == "binomial" and columns.get("response") in data.levels:
        found[columns["response"]] = data.levels[columns["response"]]
    return found


def _id(thing: Dataset | JobLike) -> str:
    if isinstance(thing, str):
        return thing
    return thing.job_id if isinstance(thing, Result) else thing.id


def _path(thing: Dataset | JobLike) -> str:
    name = _id(thing)
    return f"/v1/{'datasets' if name.startswith('ds_') else 'jobs'}/{quote(name, safe='')}"
