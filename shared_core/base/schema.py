"""Base classes for what users send and what they get back."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from shared_core.base.errors import DataError, printable, quoted, suggestion


class Input(BaseModel):
    """Something a user writes. A misspelt field is refused, with a guess at the right one."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _suggest_for_unknown_fields(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        unknown = [str(name) for name in given if name not in cls.model_fields]
        if unknown:
            errors = [_unknown_field(name, list(cls.model_fields)) for name in unknown[:20]]
            raise ValidationError.from_exception_data(cls.__name__, errors)
        return given


class Output(BaseModel):
    """Something a user reads. It cannot hold NaN or infinity, which JSON lacks: use None."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class Notice(Output):
    """A reason for caution, and its remedy."""

    code: str
    message: str


class Fix(Output):
    """A complete way out of a refusal."""

    label: str
    columns: dict[str, Any] = {}
    """Fields to set in the request's `columns`. Each includes what the request had there."""
    reading: dict[str, Any] = {}
    """Parameters with which to upload the file again."""


def request_error(error: ValidationError, prefix: str = "") -> DataError:
    first = error.errors()[0]
    field = ".".join(map(str, filter(None, [prefix, *first["loc"]])))
    message = first["msg"].removeprefix("Value error, ")
    return DataError("invalid_request", f"{field}: {message}", field)


def _unknown_field(name: str, known: list[str]) -> InitErrorDetails:
    text = f"Unknown name {quoted(name)}. {suggestion(name, known)}"
    error = PydanticCustomError("unknown_field", "{text}", {"text": text})
    return InitErrorDetails(type=error, loc=(printable(name[:100]),), input=None)
