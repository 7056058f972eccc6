"""Command-line flags that derive from the request's own models."""

import functools
import inspect
import json
from collections.abc import Callable, Iterable
from typing import Annotated, Any, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from services.store.records import Json
from shared_core.errors import DataError, quoted

Command = Callable[..., None]


def flags_from(**models: type[BaseModel]) -> Callable[[Command], Command]:
    """Replace each named parameter of a command with a flag for every field of its model.

    The command receives, under that name, a dictionary of the flags that were given.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            for name, model in models.items():
                values = {field: given.pop(field) for field in model.model_fields}
                given[name] = {f: v for f, v in values.items() if v not in (None, False, [])}
            command(**given)

        parameters = [
            expanded.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for expanded in (
                [_flag(*field) for field in models[own.name].model_fields.items()]
                if own.name in models
                else [own]
            )
        ]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return decorate


def parse_settings(pairs: Iterable[str], schema: Json) -> Json:
    """Read NAME=VALUE pairs as fields of a JSON Schema. A list is JSON, or is split at commas."""
    settings: Json = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or name in settings:
            message = f"Write {quoted(pair)} as NAME=VALUE, and give each name once."
            raise DataError("invalid_request", message)
        field = schema["properties"].get(name, {})
        types = {choice.get("type") for choice in field.get("anyOf", [field])}
        if "array" in types and not text.startswith("["):
            settings[name] = [item.strip() for item in text.split(",") if item.strip()]
        else:
            settings[name] = _literal(text)
    return settings


def _literal(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except ValueError:
        return text


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    flag, meaning = "--" + name.replace("_", "-"), (field.description or "").replace("`", "")
    kind: Any = str | None
    if get_origin(field.annotation) is list:
        kind, flag, meaning = list[str] | None, flag.removesuffix("s"), f"{meaning} Repeatable."
    elif bool in (field.annotation, *get_args(field.annotation)):
        kind = bool
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind, typer.Option(flag, help=" ".join(meaning.split()))],
    )
