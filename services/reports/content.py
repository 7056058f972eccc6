"""What there is to show of a job. Jobs come as the API shows them."""

from collections.abc import Callable
from functools import partial

from pydantic import ValidationError

from services.job_requests import Source
from services.problems import refusal
from services.reports.attendance import attendance_figure, attendance_table, sensitivity_note
from services.reports.colours import colours_of
from services.reports.data_figure import data_figure
from services.reports.effect_table import effect_table
from services.store.records import Json, StoredTable
from services.work import source_of
from shared_core.base.errors import DataError
from shared_core.base.plots import Figure, LinePanel, Presentation
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves, Variables
from shared_core.framework.censoring import censoring_in_words
from shared_core.framework.citations import cited_in
from shared_core.framework.results import Summary

MAX_TICKS = 10
EARLIER_RELEASE = (
    "That describes today's method. An earlier release computed this result, and could be misled "
    "without warning when subjects dropped out. If any did, submit the job again."
)


def presentation_of(job: Json, source: Source | None) -> Presentation:
    """Return a succeeded job's figures, tables and methods. The curves come last, if at hand."""
    try:
        draw = _presenter(job)
    except (KeyError, ValidationError):
        detail = (
            "Another version of curvecheck computed this result, and this one cannot draw it. "
            "Submit the job again."
        )
        raise refusal(409, "other_version", detail) from None
    own, curves = draw(), _curves_of(job, source)
    figures, tables, methods = [*own.figures, *_data_figures(curves)], own.tables, own.methods
    groups = list(curves.group_labels) if curves else []
    if job["kind"] != "study":
        result = Summary.model_validate(job["result"])
        names, attendance = result.variables, result.sample.attendance
        figures = [_with_visits(figure, names) for figure in figures]
        if names.measure:
            methods = f"The response, {names.response}, is the table's {names.measure}. {methods}"
        if (censored := result.sample.censored) and censored.below + censored.above:
            methods += f" {censoring_in_words(censored)}"
        if result.effects:
            effects = effect_table(result.effects, names)
            if result.test in ("mixed-model", "checkup"):
                effects = effects.model_copy(
                    update={"note": effects.note + sensitivity_note(result)}
                )
            tables = [effects, *tables]
        if attendance is None:
            methods += f" {EARLIER_RELEASE}"
        else:
            groups = [group.label for group in attendance.groups if group.label is not None]
            if job["kind"] == "test":
                tables = [*tables, attendance_table(attendance, names)]
    return Presentation(
        figures=figures,
        tables=tables,
        methods=methods,
        citations=cited_in(methods),
        colours=colours_of(figures, groups),
    )


def data_presentation(job: Json, source: Source | None) -> Presentation:
    """Return what there is to show without a result: the pictures of the data, if at hand."""
    figures = _data_figures(_curves_of(job, source))
    return Presentation(figures=figures, methods="", colours=colours_of(figures))


def _presenter(job: Json) -> Callable[[], Presentation]:
    # Studies and screens load scipy.stats, which a test's report can do without.
    if job["kind"] == "study":
        from shared_core.studies.figures import present_study
        from shared_core.studies.schema import StudyResult

        return partial(present_study, StudyResult.model_validate(job["result"]))
    if job["kind"] == "screen":
        from shared_core.studies.screen_figures import present_screen
        from shared_core.studies.screen_schema import ScreenResult

        return partial(present_screen, ScreenResult.model_validate(job["result"]))
    method = METHODS[job["test"]]
    options = method.options.model_validate(job["request"]["options"])
    return partial(method.present, method.result_type.model_validate(job["result"]), options)


def _curves_of(job: Json, source: Source | None) -> Curves | None:
    if source is None or job["kind"] != "test":
        return None
    try:
        method = METHODS[job["test"]]
        options = method.options.model_validate(job["request"]["options"])
        curves = source.curves(Columns(**job["request"]["columns"]).trusted(), method, options)
    except (KeyError, ValidationError, DataError):
        return None
    # An earlier release may have read the table in another way, and the picture would then mislead.
    if result := job["result"]:
        new = {notice.code for notice in curves.warnings} - {w["code"] for w in result["warnings"]}
        if "imputed_rows" in new or curves.variables.event != result["variables"].get("event"):
            return None
        if curves.censoring is not None and not result["sample"].get("censored"):
            return None
    return curves


def _data_figures(curves: Curves | None) -> list[Figure]:
    if curves is None:
        return []
    return [*filter(None, [attendance_figure(curves)]), data_figure(curves)]


def _with_visits(figure: Figure, names: Variables) -> Figure:
    """Write the visits' labels along each axis of time."""
    visits = {label: time for label, time in (names.time_values or {}).items() if time is not None}
    if not 1 < len(visits) <= MAX_TICKS:
        return figure
    panels = [
        panel.model_copy(update={"x_ticks": visits})
        if isinstance(panel, LinePanel) and panel.x_label == names.time_label and not panel.x_ticks
        else panel
        for panel in figure.panels
    ]
    return figure.model_copy(update={"panels": panels})


def stored_presentation(job: Json, table: StoredTable | None) -> str:
    """Return the presentation as JSON. This may run in another process."""
    return presentation_of(job, source_of(table)).model_dump_json()
