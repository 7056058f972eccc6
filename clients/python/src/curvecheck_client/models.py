"""The service's answers. Each keeps the whole JSON object as `raw`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import httpx

from curvecheck_client.common.display import Page, records, summary
from curvecheck_client.common.errors import CurvecheckError
from curvecheck_client.common.values import Json

if TYPE_CHECKING:
    import pandas

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Answer:
    raw: Json = field(repr=False)

    @classmethod
    def of(cls, raw: Json, **more: Any) -> Self:
        """Take the fields that this release knows, since a newer service may send more."""
        known = {each.name: raw[each.name] for each in fields(cls) if each.name in raw}
        return cls(raw=raw, **known, **more)


@dataclass(frozen=True)
class Dataset(_Answer):
    """An uploaded table, which any number of jobs can use."""

    id: str
    rows: int
    columns: list[Json] = field(repr=False)
    warnings: list[Json]
    expires_at: str
    levels: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    """The order of the frame's categorical columns, which the client sends with each job."""


@dataclass(frozen=True)
class Job(_Answer):
    """A job as it was when it was read."""

    id: str
    test: str
    status: str
    progress: dict[str, int]
    metadata: Json
    request: Json = field(repr=False)
    error: Json | None

    @property
    def has_ended(self) -> bool:
        return self.status not in ("queued", "running")


@dataclass(frozen=True)
class Picture:
    """A figure that the service drew. A notebook shows it."""

    svg: str = field(repr=False)

    def save(self, path: PathLike) -> None:
        """Write the figure as an SVG file."""
        Path(path).write_bytes(self.svg.encode())

    def _repr_svg_(self) -> str:
        return self.svg


@dataclass(frozen=True, repr=False)
class Result(_Answer):
    """The answer of a test, a screen or a study."""

    job_id: str
    test: str
    statistic: float | None
    p_value: float | None
    p_value_se: float | None
    reject: bool | None
    conclusion: str
    warnings: list[Json]
    sample: Json
    variables: Json
    details: Json
    provenance: Json

    @property
    def effects(self) -> list[Json]:
        """The sizes of the differences or effects, with their intervals. The main one is first."""
        effects: list[Json] = self.raw.get("effects", [])
        return effects

    @property
    def answered_by(self) -> str | None:
        """The test or formula that gave the answer, if the data contradicts the one asked for."""
        name: str | None = self.raw.get("answered_by")
        return name

    @property
    def table(self) -> list[Json]:
        """A study's rates, a checkup's findings, or a screen's or a sensitivity analysis's rows."""
        found = (self.details.get(name) for name in ("rates", "findings", "rows"))
        return next(filter(None, found), [])

    def to_frame(self, table: str | None = None) -> "pandas.DataFrame":
        """Return the main table, or the one of `details` that is named. This needs pandas.

        The main table holds a checkup's findings, a screen's outcomes, a study's rates, or else
        the effects. A test with none of those gives one row, with its p-value.
        """
        import pandas

        return pandas.DataFrame(records(self.raw, table))

    def plot(self, figure: int = 0) -> Picture:
        """Fetch one of the report's figures, by default that which explains the answer."""
        return Picture(self._get(f"figures/{figure:d}.svg"))

    def report(self, path: PathLike | None = None) -> Page:
        """Fetch the report, a single HTML page, and save it if a path is given."""
        page = Page(self._get("report"))
        if path is not None:
            Path(path).write_bytes(page.encode())
        return page

    def served_by(self, fetch: Callable[[str], httpx.Response]) -> Self:
        """Say how to reach the service. That is no field, so no copy holds the service's key."""
        vars(self)["_fetch"] = fetch
        return self

    def __getstate__(self) -> Json:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        return summary(self.raw)

    def _repr_html_(self) -> str:
        try:
            return self.report()._repr_html_()
        except CurvecheckError:
            # These classes keep a notebook from reading dollar signs in a name as mathematics.
            return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'

    def _get(self, part: str) -> str:
        if "_fetch" not in vars(self):
            detail = "This result has no client. Fetch it again with client.wait(result.job_id)."
            raise CurvecheckError({"code": "unreachable", "detail": detail}, self.job_id)
        return str(vars(self)["_fetch"](f"/v1/jobs/{self.job_id}/{part}").text)
