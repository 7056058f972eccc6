"""Read request bodies within the size limit, and write JSON ones."""

import asyncio
import gzip
import io
import zlib
from collections.abc import AsyncGenerator, AsyncIterator, Mapping

import anyio.to_thread
from fastapi import Request, Response
from pydantic_core import to_json
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from api.state import LARGE_INPUT, Allowance
from services.problems import ProblemError, refusal
from services.settings import MEGABYTE
from shared_core.base.errors import DataError

IDLE_SECONDS = 60


def json_response(body: object, status: int = 200, headers: Mapping[str, str] = {}) -> Response:
    return Response(to_json(body), status, headers, "application/json")


async def read_body(request: Request, limit: int, allowance: Allowance) -> bytes:
    """Return the body, unpacked. One past `limit` bytes is refused as soon as that is known."""
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise _too_large(limit)
    encoding = request.headers.get("content-encoding", "identity").strip().lower()
    if encoding not in ("identity", "gzip", "x-gzip"):
        raise refusal(415, "unsupported_encoding", "Content-Encoding may be gzip, or absent.")
    chunks, size, stream = [], 0, request.stream()
    while chunk := await _next_chunk(stream):
        size += len(chunk)
        if size > limit:
            raise _too_large(limit)
        if size >= LARGE_INPUT:
            await allowance.reserve()
        chunks.append(chunk)
    body = b"".join(chunks)
    if encoding == "identity":
        return body
    await allowance.reserve()
    return await anyio.to_thread.run_sync(_unpack, body, limit)


async def read_file(request: Request, limit: int, allowance: Allowance) -> bytes:
    """Return an uploaded file: the body itself, or its multipart field `file`."""
    body = await read_body(request, limit, allowance)
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        return body

    async def slices() -> AsyncGenerator[bytes]:
        for start in range(0, len(body), MEGABYTE):
            yield body[start : start + MEGABYTE]
            await anyio.sleep(0)

    parser = MultiPartParser(request.headers, slices(), max_files=2, max_part_size=limit)
    parser.spool_max_size = limit  # Patient data stays out of temporary files.
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, LookupError):
        raise refusal(400, "invalid_multipart", "The multipart body cannot be read.") from None
    if [name for name, _ in form.multi_items()] != ["file"]:
        message = 'Send one field, named "file". Reading options go in the query string.'
        raise DataError("invalid_request", message, "file")
    file = form["file"]
    return await file.read() if isinstance(file, UploadFile) else file.encode()


async def _next_chunk(stream: AsyncIterator[bytes]) -> bytes:
    """Return the body's next bytes, or none at its end. A silent client gives up its key's slot."""
    try:
        async with asyncio.timeout(IDLE_SECONDS):
            return await anext(stream, b"")
    except TimeoutError:
        detail = f"No more of the body came for {IDLE_SECONDS} seconds."
        raise refusal(400, "incomplete_body", detail) from None


def _unpack(body: bytes, limit: int) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        detail = "The body is marked as gzip, but is not, or is cut short."
        raise refusal(400, "invalid_encoding", detail) from None
    if len(unpacked) > limit:
        raise _too_large(limit)
    return unpacked


def _too_large(limit: int) -> ProblemError:
    detail = (
        f"The body is larger than the limit of {limit / MEGABYTE:.4g} MB (CURVECHECK_MAX_BODY_MB). "
        "Send only the rows and columns that the test needs."
    )
    return refusal(413, "too_large", detail)
