"""The report: one HTML page that needs nothing else."""

from functools import cache
from typing import TYPE_CHECKING

from markupsafe import Markup

from services.job_requests import Source, WorkRequest
from services.problems import ProblemError
from services.questions import measure_of, question_of
from services.reports.content import data_presentation, presentation_of
from services.reports.downloads import Download, csv_text, download
from services.reports.effect_table import headline
from services.reports.numbers import number_text, p_text, times_text
from services.reports.policy import POLICY, STYLE
from services.reports.svg import showable, swatch
from services.reports.tables import (
    LONG_CELL,
    NO_VALUE,
    SHORT_HEADING,
    Facts,
    TextTable,
    listed_facts,
    metadata_facts,
    text_table,
)
from services.store.records import Json, StoredTable
from services.work import source_of
from shared_core.base.plots import Presentation
from shared_core.tables.anonymous import without_labels
from shared_core.version import __version__

if TYPE_CHECKING:
    from jinja2 import Template

    from services.reports.drawing import DrawnFigure


def render_report(job: Json, source: Source | None) -> str:
    """Return the page of a job that has ended, given as the API shows it.

    `source` is its table, or None once that is gone.
    """
    result = job["result"] or {}
    notes = [warning["message"] for warning in result.get("warnings", [])]
    shown = data_presentation(job, None if result else source)
    if result:
        try:
            shown = presentation_of(job, source)
        except ProblemError as error:
            notes.append(error.problem.detail)
    tables = _tables(shown)
    is_test = job["kind"] == "test"
    return _template().render(
        policy=POLICY,
        style=Markup(STYLE),
        test=job["test"],
        question=question_of(job),
        measure=measure_of(job),
        answered_by=result.get("answered_by"),
        status=job["status"],
        effect=headline(result),
        answer=_answer(job),
        key_facts=_key_facts(job) if result and is_test else [],
        warnings=notes,
        lead_tables=tables[True],
        figures=_figures(shown),
        data_is_gone=bool(result) and is_test and source is None,
        tables=tables[False],
        methods=shown.methods,
        version=result.get("provenance", {}).get("version", __version__),
        seed=job["request"]["seed"],
        citations=shown.citations,
        record={title: facts for title, facts in _record(job).items() if facts},
    )


def stored_report(job: Json, table: StoredTable | None) -> str:
    """Return the page of a stored job. This may run in another process."""
    return render_report(job, source_of(table))


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("services.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: showable(value) if type(value) is str else value,
    )
    sizes = {"long_cell": LONG_CELL, "short_heading": SHORT_HEADING}
    return environment.get_template(
        "report.html", globals={"swatch": swatch, "no_value": NO_VALUE, **sizes}
    )


def _figures(shown: Presentation) -> list[tuple["DrawnFigure", Download]]:
    # Matplotlib is slow to import.
    from services.reports.drawing import draw_figure
    from services.reports.sheet import sheet_of

    drawn = [draw_figure(figure, f"f{k}", shown.colours) for k, figure in enumerate(shown.figures)]
    return [
        (figure, download(f"figure-{number}.svg", "image/svg+xml", sheet_of(figure)))
        for number, figure in enumerate(drawn, 1)
    ]


def _tables(shown: Presentation) -> dict[bool, list[tuple[TextTable, Download]]]:
    """Return the tables by whether they lead."""
    tables: dict[bool, list[tuple[TextTable, Download]]] = {True: [], False: []}
    in_order = sorted((grid for grid in shown.tables if grid.rows), key=lambda grid: not grid.lead)
    for number, grid in enumerate(in_order, 1):
        file = download(f"table-{number}.csv", "text/csv", csv_text(grid))
        tables[grid.lead].append((text_table(grid, shown.colours), file))
    return tables


def _answer(job: Json) -> str:
    if job["result"]:
        return str(job["result"]["conclusion"])
    if job["status"] == "cancelled":
        return "This job was cancelled before it finished, so there is no result."
    return f"This job failed, so there is no result. {job['error']['detail']}"


def _key_facts(job: Json) -> Facts:
    result, facts = job["result"], []
    if result["p_value"] is not None:
        facts += [("p-value", p_text(result["p_value"]))]
        if result["p_value_se"]:
            facts += [("Monte Carlo error", number_text(result["p_value_se"], 2))]
    if result["statistic"] is not None:
        facts += [("Statistic", number_text(result["statistic"]))]
    sample = result["sample"]
    facts += [
        ("Level", f"{job['request']['alpha']:g}"),
        ("Subjects", f"{sample['subjects']:,}"),
        ("Observations", f"{sample['observations']:,}"),
    ]
    for side, count in (sample.get("censored") or {}).items():
        facts += [(f"Values {side} a limit", f"{count:,}")] * bool(count)
    if sample["dropped_rows"]:
        facts += [("Rows left out", f"{sample['dropped_rows']:,}")]
    return [*facts, ("Times", "shared" if sample["design"] == "common" else "irregular")]


def _record(job: Json) -> dict[str, Facts]:
    request, result = job["request"], job["result"] or {}
    provenance = result.get("provenance", {})
    columns = {part: name for part, name in (request.get("columns") or {}).items() if name}
    columns = without_labels(columns, request.get("by"))
    if columns and result:
        columns |= {part: name for part, name in result["variables"].items() if name}
    if columns.get("family") == "gaussian":
        del columns["family"]
    if request.get("responses"):
        columns.pop("response", None)
    if columns.get("time_values"):
        columns["time_values"] = times_text(columns["time_values"])
    shared = {*WorkRequest.model_fields, "columns", "options"}
    study = {name: value for name, value in request.items() if name not in shared}
    seconds, finished = provenance.get("compute_seconds"), job.get("finished_at")
    run = {
        "test": job["test"],
        "job": job.get("id"),
        "ended": finished and f"{finished[:10]} {finished[11:19]} UTC",
        "error code": job["error"] and job["error"]["code"],
        "seed": request["seed"],
        "version": provenance.get("version"),
        **(provenance.get("libraries") or {}),
        "computed in": seconds and f"{seconds:.2f} s",
        "data SHA-256": provenance.get("data_sha256") or None,
    }
    return {
        job["kind"].capitalize(): listed_facts(study),
        "Reading": listed_facts(provenance.get("reading") or {}),
        "Columns": listed_facts(columns),
        "Options": listed_facts({"alpha": request["alpha"], **(request.get("options") or {})}),
        "Metadata": metadata_facts(request["metadata"]),
        "Run": listed_facts(run),
    }
