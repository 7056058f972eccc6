"""The shapes of the API's answers, as OpenAPI describes them."""

from datetime import datetime
from typing import Annotated, Any, Literal, Union

from fastapi import Query
from pydantic import Field, JsonValue, create_model

from services.job_requests import MADE_BY_CALL, class_name, name_field
from services.problems import Problem
from services.questions import Question
from services.store.records import Kind, Status
from services.tables.table import ColumnInfo
from shared_core.base.schema import Notice, Output
from shared_core.catalogue import METHODS
from shared_core.data.columns import Needs
from shared_core.framework.method import AnyMethod
from shared_core.framework.results import Summary
from shared_core.studies.schema import StudyResult
from shared_core.studies.screen_schema import ScreenResult

Limit = Annotated[int, Query(ge=1, le=1000, description="A page of large items holds fewer.")]
Cursor = Annotated[str | None, Query(pattern="^[0-9]{1,15}$")]


class _TestResult(Summary):
    model_config = MADE_BY_CALL


def _result_model(method: AnyMethod) -> type[Output]:
    return create_model(
        class_name(method, "Result"),
        __base__=_TestResult,
        test=name_field(method),
        details=(method.details, ...),
    )


AnyResult: Any = Annotated[
    Union[tuple(map(_result_model, METHODS.values()))],  # noqa: UP007
    Field(discriminator="test"),
]


class Dataset(Output):
    """An uploaded table."""

    id: str
    rows: int
    columns: list[ColumnInfo]
    warnings: list[Notice]
    sha256: str
    reading: dict[str, str | int] | None = None
    """The parameters that it was read with. Absent from a data set that release 0.1 stored."""
    expires_at: datetime
    """It stays longer only while an unfinished job needs it."""


class DatasetPage(Output):
    items: list[Dataset]
    next_cursor: str | None


class JobProgress(Output):
    done: int
    total: int


class DeliveryAttempt(Output):
    at: datetime
    seconds: float
    status_code: int | None
    error: str | None


class Delivery(Output):
    """The state of a job's webhook."""

    id: str
    """The `webhook-id` header, the same on every attempt."""
    url: str
    status: Literal["waiting", "pending", "delivered", "failed"]
    """`waiting` until the job ends, then `pending` while attempts remain."""
    next_attempt_at: datetime | None
    attempts: list[DeliveryAttempt]


class JobState(Output):
    id: str
    kind: Kind
    test: str
    status: Status
    progress: JobProgress
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    """Set when the job ends: an unfinished job does not expire."""
    request: dict[str, JsonValue]
    """What was run, defaults included. Inline data and the webhook secret are left out."""
    metadata: dict[str, JsonValue]
    error: Problem | None
    webhook: Delivery | None


class Job(JobState):
    """A job, with its result once it has succeeded."""

    result: AnyResult | StudyResult | ScreenResult | None
    """The result of the test, the study or the screen, as `kind` says."""


class ListedJob(JobState):
    """A job whose result has no `details`."""

    result: Summary | None
    question: str
    """What it asks, as its report's title has it."""
    measure: str | None
    """What its response measured. Null for a screen or a scenario."""


class JobPage(Output):
    items: list[ListedJob]
    next_cursor: str | None


class CatalogueEntry(Output):
    """A test that the service offers."""

    name: str
    question: str
    needs: Needs
    """The columns and the design that it needs, beside subject, time and response."""
    options: dict[str, JsonValue]
    """The JSON Schema of its options."""
    has_p_value: bool
    """Whether screens and studies can use it."""
    compares_arms: bool
    """Whether a power study of it takes a `difference`."""
    citation: str
    example: dict[str, JsonValue]
    """A request that works on the table at `/v1/example.csv`."""


class Catalogue(Output):
    items: list[CatalogueEntry]
    questions: list[Question]


class Health(Output):
    status: Literal["ok"] = "ok"
    version: str
