"""Every error becomes application/problem+json."""

import logging
from typing import Any

import redis
from anyio import BrokenWorkerProcess
from fastapi import Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from services.logs import log
from services.problems import Problem, ProblemError, fault, refusal
from services.store.connection import is_unavailable
from services.store.requests import store_full
from services.tables.limits import LimitError
from shared_core.base.errors import DataError

PROBLEM_JSON = "application/problem+json"
_MEANINGS = {
    400: "The body cannot be read.",
    401: "The key is missing or wrong.",
    403: "A service without keys was reached from elsewhere, or by another user.",
    404: "There is no such thing, for this key.",
    409: "The record is not in a state that allows this.",
    413: "The input is past a limit on its size.",
    415: "The body's content encoding is not supported.",
    422: "The request or the data is at fault.",
    429: "The key is past its rate, or its queue or its share of the store is full.",
    503: "The store is down or full.",
}


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Return OpenAPI's description of these errors."""
    content = {PROBLEM_JSON: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def error_response(error: Exception, request_id: str) -> Response:
    explained = _explain(error, request_id)
    problem = explained.problem
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if explained.retry_after:
        headers["Retry-After"] = str(explained.retry_after)
    if problem.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return Response(problem.model_dump_json(), problem.status, headers, PROBLEM_JSON)


def _explain(error: Exception, request_id: str) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case DataError():
            return ProblemError(
                Problem.of_data(error, 413 if isinstance(error, LimitError) else 422)
            )
        case RequestValidationError():
            faults = [fault(each["loc"][1:], each["msg"]) for each in error.errors()[:20]]
            return ProblemError(Problem.of_faults(faults))
        case HTTPException():
            code = {404: "not_found", 405: "method_not_allowed"}.get(error.status_code)
            return refusal(error.status_code, code or "bad_request", f"{error.detail}. See /docs.")
        case ClientDisconnect():
            return refusal(400, "incomplete_body", "The connection closed before the body ended.")
        case redis.exceptions.OutOfMemoryError():
            return store_full()
        case BrokenWorkerProcess():
            log("parser died", logging.ERROR, request_id=request_id)
            detail = "Reading this input ended its process, likely for lack of memory. Send less."
            return refusal(413, "too_large_to_read", detail)
    if is_unavailable(error):
        detail = "The store is not answering. Accepted jobs are safe; try again shortly."
        return refusal(503, "store_unavailable", detail, retry_after=1)
    log("request crashed", logging.ERROR, request_id=request_id)
    detail = f"A fault in curvecheck stopped this request. The log has it as {request_id}."
    return refusal(500, "internal_error", detail)
