"""What a job may ask for. There is one request model for each test of the catalogue."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, Literal, Self, TypeVar

import pandas as pd
from pydantic import AfterValidator, ConfigDict, Field, JsonValue, ValidationError, create_model
from pydantic_core import to_json

from services.problems import Problem, ProblemError
from services.store.records import Json
from services.webhooks.secret import check_secret
from shared_core.base.errors import DataError
from shared_core.base.schema import Input, Notice
from shared_core.catalogue import METHODS, find_method
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod, extra_terms
from shared_core.framework.results import Summary
from shared_core.framework.runner import LARGEST_SEED, Analysis, Work, draw_seed
from shared_core.tables.build import build_curves

ResultT = TypeVar("ResultT", bound=Summary)

METADATA_BYTES = 16_384
# For the base of models that `create_model` makes. Pydantic would search the whole stack for each
# one's source, at a tenth of a second a model.
MADE_BY_CALL = ConfigDict(use_attribute_docstrings=False)


def _small(metadata: dict[str, JsonValue]) -> dict[str, JsonValue]:
    if len(to_json(metadata)) > METADATA_BYTES:
        raise ValueError(f"The limit is {METADATA_BYTES:,} bytes of JSON")
    return metadata


class WebhookRequest(Input):
    """Where to announce that the job has ended."""

    url: str = Field(max_length=2000)
    secret: Annotated[str, Field(max_length=500), AfterValidator(check_secret)] | None = Field(
        default=None, exclude=True, repr=False
    )
    """`whsec_` and 24 to 64 random bytes in base64. By default, the service's own secret signs."""
    include_result: bool = False


@dataclass(frozen=True)
class Source:
    """The table that a request names, with its file's SHA-256 and the warnings from reading it."""

    frame: pd.DataFrame
    sha256: str
    warnings: tuple[Notice, ...] = ()
    reading: Json | None = None
    """The parameters that its file was read with."""

    def curves(self, columns: Columns, method: AnyMethod, options: Input) -> Curves:
        curves = build_curves(self.frame, columns, method.needs, extra_terms(options))
        return replace(curves, warnings=tuple(dict.fromkeys([*self.warnings, *curves.warnings])))


@dataclass(frozen=True)
class Plan:
    """A request that can be run: every default is filled in, and `cost` is in core seconds."""

    request: "WorkRequest"
    work: Work[Any]
    cost: float


class WorkRequest(Input):
    """What every kind of job shares."""

    test: str
    dataset_id: str | None = Field(default=None, max_length=100)
    """An uploaded data set. Give this or `data`."""
    data: list[dict[str, Any]] | dict[str, list[Any]] | None = Field(default=None, exclude=True)
    """The table itself, row by row (a list of objects) or column by column (an object of lists)."""
    alpha: float = Field(default=0.05, gt=0, lt=1)
    seed: int | None = Field(default=None, ge=0, le=LARGEST_SEED, strict=True)
    """Without one, a seed is drawn and reported."""
    webhook: WebhookRequest | None = None
    metadata: Annotated[dict[str, JsonValue], AfterValidator(_small)] = {}
    """Your own labels. They come back with the job and its webhook."""

    def plan(self, source: Source | None) -> Plan:
        """Check the request against its data, or raise `DataError`."""
        raise NotImplementedError

    def seeded(self) -> tuple[Self, int]:
        seed = draw_seed() if self.seed is None else self.seed
        return self.model_copy(update={"seed": seed}), seed


class AnalysisRequest(WorkRequest):
    """One test of one table."""

    model_config = MADE_BY_CALL

    columns: Columns
    options: Any

    def plan(self, source: Source | None) -> Plan:
        if source is None:
            raise DataError("data_needed", "Give dataset_id or data.", "dataset_id")
        method = METHODS[self.test]
        curves = source.curves(self.columns, method, self.options)
        options = method.check(curves, self.options)
        request, seed = self.seeded()
        return Plan(
            request.model_copy(update={"options": options}),
            Analysis(method, curves, options, self.alpha, seed, source.sha256),
            method.cost(curves, options),
        )


def name_field(method: AnyMethod) -> Any:
    """Return the definition of a model's `test` field, which only this test's name fits."""
    return Literal[method.name], ...


def class_name(method: AnyMethod, suffix: str) -> str:
    return method.name.title().replace("-", "") + suffix


@cache
def request_model(test: str) -> type[AnalysisRequest]:
    """Made on first use, so that a command which runs one test loads no other."""
    method = find_method(test)
    return create_model(
        class_name(method, "Request"),
        __base__=AnalysisRequest,
        __doc__=method.question,
        test=name_field(method),
        options=(method.options, Field(default_factory=method.options)),
    )


def parse_analysis(document: Json) -> WorkRequest:
    """Return the request in a JSON document, or raise an error that names the faulty fields."""
    check_test(document)
    return parse_as(request_model(document["test"]), document)


def check_test(document: Json) -> None:
    if not isinstance(document.get("test"), str):
        raise DataError("invalid_request", "Name a test; GET /v1/tests lists them.", "test")
    find_method(document["test"])


def parse_as(model: type[WorkRequest], document: Json) -> WorkRequest:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise ProblemError(Problem.of_validation(error)) from None


def with_reading(result: ResultT, reading: Json | None) -> ResultT:
    """Record how the file was read, which the statistics know nothing of."""
    provenance = result.provenance.model_copy(update={"reading": reading})
    return result.model_copy(update={"provenance": provenance})


def local_job(kind: str, request: WorkRequest, result: Json) -> Json:
    """Return work that was done in this process as the API would show its job."""
    job = {"kind": kind, "test": request.test, "status": "succeeded", "error": None}
    return job | {"request": request.model_dump(mode="json"), "result": result}
