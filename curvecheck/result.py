"""What the library's functions return."""

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from curvecheck.common import Json, Page, records, summary
from services.job_requests import Source, WorkRequest, local_job
from shared_core.base.plots import Presentation
from shared_core.base.schema import Notice
from shared_core.data.curves import Variables
from shared_core.framework.results import Provenance, Sample, Summary
from shared_core.inference.effects import AnyEffect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of a test, a screen or a study, with the fields that the service gives it."""

    test: str
    statistic: float | None
    p_value: float | None
    p_value_se: float | None
    """How much the p-value would vary with the seed."""
    reject: bool | None
    conclusion: str
    effects: list[AnyEffect]
    """The sizes of the differences or effects, with their intervals. The main one is first."""
    answered_by: str | None
    """The test or formula that gave the answer, if the data contradicts the one asked for."""
    warnings: list[Notice]
    sample: Sample
    variables: Variables
    provenance: Provenance
    details: Any
    """The test's own estimates, as attributes."""
    _job: Json
    _source: Source | None

    @classmethod
    def of(cls, kind: str, request: WorkRequest, found: Summary, source: Source | None) -> Self:
        job = local_job(kind, request, found.model_dump(mode="json"))
        return cls(**dict(found), _job=job, _source=source)

    @property
    def request(self) -> Json:
        """The request, with every default filled in. On the same data it repeats this result."""
        request: Json = self._job["request"]
        return request

    @property
    def raw(self) -> Json:
        """The whole result, as the service's JSON."""
        raw: Json = self._job["result"]
        return raw

    @property
    def figures(self) -> list[str]:
        """The titles of the figures that `plot` can draw."""
        return [figure.title for figure in self._presentation.figures]

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """Return the main table, or the one of `details` that is named, such as `coefficients`.

        The main table holds a checkup's findings, a screen's outcomes, a study's rates, or else
        the effects. A test with none of those gives one row, with its p-value.
        """
        return pd.DataFrame(records(self.raw, table))

    def plot(self, figure: int = 0) -> "Figure":
        """Draw one of `figures`, by default that which explains the answer, with matplotlib."""
        from services.reports.canvas import matplotlib_figure

        shown, into = self._presentation, None
        if not -len(shown.figures) <= figure < len(shown.figures):
            raise IndexError(f"This result has {len(shown.figures)} figures, counted from 0.")
        # A notebook and `plt.show()` know only pyplot's figures. Elsewhere it would hoard them.
        if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
            from matplotlib import pyplot

            into = pyplot.figure()
            if "inline" in pyplot.get_backend():
                # The figure is shown as the cell's value, and would be again at the cell's end.
                pyplot.close(into)
        return matplotlib_figure(shown.figures[figure], shown.colours, into)

    def report(self, path: str | os.PathLike[str] | None = None) -> Page:
        """Return the report, a single HTML page, and save it if a path is given."""
        if path is not None:
            Path(path).expanduser().write_bytes(self._page.encode())
        return self._page

    def __repr__(self) -> str:
        return summary(self.raw)

    def _repr_html_(self) -> str:
        return self._page._repr_html_()

    @cached_property
    def _presentation(self) -> Presentation:
        from services.reports.content import presentation_of

        return presentation_of(self._job, self._source)

    @cached_property
    def _page(self) -> Page:
        from services.reports.page import render_report

        return Page(render_report(self._job, self._source))
