"""The page at /. Its files are static and public; it reaches the data through the API alone."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles

from services.reports.policy import STYLE_SOURCE

_FOLDER = Path(__file__).parent.parent / "web"
# The frame that shows a report inherits this policy, so it must allow the report's style and maps.
_POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' {STYLE_SOURCE}; "
    "img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)


def add_page(app: FastAPI) -> None:
    app.mount("/web", StaticFiles(directory=_FOLDER))

    @app.get("/", include_in_schema=False)
    async def index() -> Response:
        return FileResponse(_FOLDER / "index.html", headers={"content-security-policy": _POLICY})
