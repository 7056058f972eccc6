"""Command-line flags that derive from the request's own models."""

import functools
import inspect
import json
import re
import shlex
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from curvecheck.common import Json
from shared_core.base.errors import DataError, listed, quoted

Command = Callable[..., None]
# The fields that are objects, and how their flags are written.
_PAIRS = {"where": "COLUMN=A,B", "levels": "COLUMN=A,B", "time_values": "LABEL=TIME"}
_PAIRS |= {"recode": "COLUMN:OLD=NEW"}
# These are all taken as lists, since a repeat would otherwise replace the first in silence.
_ONE_COLUMN = ("subject", "time", "group", "cluster", "subject_within", "exposure", "censored")
_JOINED = ("missing", "not_missing", "keep")
_KINDS = dict.fromkeys((*_ONE_COLUMN, "response", "numeric"), "COLUMN")
_KINDS |= {"covariates": "TERM", "header_row": "N", "delimiter": "CHAR", "decimal": "CHAR"}
_KINDS |= {"accept": "CODE", "per_subject": "COLUMN", "angle_period": "TURN"}
_KINDS |= dict.fromkeys(("detection_limit", "upper_limit"), "NUMBER|COLUMN")
_REPEATED = ("covariates", "responses", "settings", "options")
_NO_FLAG = ("body", "columns", "kind", "test")


def flags_from(**models: type[BaseModel]) -> Callable[[Command], Command]:
    """Replace each named parameter of a command with a flag for every field of its model.

    The command receives, under that name, a dictionary of the flags that were given. It gets
    `response` as a list, so that a repeat is seen.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            for name, model in models.items():
                values = {field: given.pop(field) for field in model.model_fields}
                given[name] = {
                    field: _value(field, value)
                    for field, value in values.items()
                    if value not in (None, [], model.model_fields[field].default)
                }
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


def one_response(columns: Json) -> Json:
    responses = columns.get("response", [])
    if len(responses) > 1:
        raise DataError(
            "invalid_request",
            f"--response is given {len(responses)} times ({listed(responses)}), and this command "
            "tests one. To test them all, allowing for their number, use `curvecheck screen`.",
        )
    return columns | {"response": responses[0]} if responses else columns


def one_column(field: str, names: list[str]) -> str:
    if len(set(names)) > 1:
        message = f"{flag_of(field)} takes one column, but is given {listed(names)}."
        raise DataError("invalid_request", message)
    return names[0]


def flag_of(field: str) -> str:
    """Return the flag that sets a field of the request."""
    part, _, name = field.rpartition(".")
    if part == "options":
        return "--formula" if name == "formula" else f"--option {name}"
    if name in _NO_FLAG:
        return name
    return "--" + (name[:-1] if name in _REPEATED else name).replace("_", "-")


def as_flags(fields: Json) -> str:
    """Return the flags that set these fields of `columns`, or these reading parameters."""
    flags = []
    for field, value in fields.items():
        flag = flag_of(field)
        if isinstance(value, bool):
            flags.append(flag if value else f"--no-{flag[2:]}")
        else:
            texts = _as_pairs(field, value) if field in _PAIRS else _as_list(value)
            flags += [f"{flag} {shlex.quote(_as_text(text))}" for text in texts]
    return " ".join(flags)


def _as_pairs(field: str, value: Json) -> list[str]:
    """Write NAME=VALUE if that reads back as it should, and else JSON."""
    cells = value.items()
    meant: Json
    if field == "recode":
        meant = {name: {k: _as_text(v) or None for k, v in own.items()} for name, own in cells}
        pairs = [f"{name}:{k}={_as_text(v)}" for name, own in cells for k, v in own.items()]
    else:
        meant = {name: [_as_text(v) or None for v in _as_list(own)] for name, own in cells}
        pairs = [f"{name}={','.join(map(_as_text, _as_list(own)))}" for name, own in cells]
    with suppress(DataError):
        if _pairs(field, pairs) in (meant, value):
            return pairs
    return [json.dumps(value, ensure_ascii=False)]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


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
        if "array" in types and not text.startswith(("[", "{")):
            settings[name] = [item.strip() for item in text.split(",") if item.strip()]
        else:
            value = _literal(text)
            # A group may be labelled 1, and a formula is text whatever it looks like.
            is_text = types <= {"string", "null"} and not isinstance(value, str | None)
            settings[name] = text if is_text else value
    return settings


def _value(field: str, given: Any) -> Any:
    if field in _ONE_COLUMN:
        return one_column(field, given)
    if field in _JOINED:
        return "|".join(given)
    return _pairs(field, given) if field in _PAIRS else given


def _pairs(field: str, texts: list[str]) -> Json:
    """Read a JSON object, or NAME=VALUE. Values stay text, so that 01 is not 1."""
    found: Json = {}
    for text in texts:
        if isinstance(whole := _literal(text), dict):
            found |= whole
            continue
        is_times = field == "time_values"
        for pair in re.split(r"(?<=[0-9l=]),(?=[^,]*=)", text) if is_times else [text]:
            name, equals, value = pair.rpartition("=") if is_times else pair.partition("=")
            if not equals or (field == "recode" and ":" not in name):
                flag = field.replace("_", "-")
                message = f"Write --{flag} {quoted(text)} as {_PAIRS[field]}, or as a JSON object."
                raise DataError("invalid_request", message, f"columns.{field}")
            if is_times:
                found[name.strip()] = _literal(value.strip() or "null")
            elif field == "recode":
                column, _, old = name.partition(":")
                found.setdefault(column, {})[old] = value or None
            else:
                # A comma before a space belongs to its value, as in "Glucose, fasting".
                earlier = found.get(name, [])
                earlier = earlier if isinstance(earlier, list) else [earlier]
                found[name] = earlier + [item or None for item in re.split(r",(?! )", value)]
    return found


def _literal(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except ValueError:
        return text


def _metavar(name: str, field: FieldInfo) -> str:
    kinds = (kind for kind in get_args(field.annotation) if get_origin(kind) is Literal)
    choices = "|".join(choice for kind in kinds for choice in get_args(kind))
    return (_PAIRS | _KINDS).get(name, choices or "TEXT")


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    flag, meaning = flag_of(name), (field.description or "").replace("`", "")
    kind: Any = str | None
    default = None
    if name in _PAIRS:
        kind, meaning = list[str] | None, f"{meaning} Repeatable, or one JSON object."
    elif get_origin(field.annotation) is list or name in _JOINED:
        kind, meaning = list[str] | None, f"{meaning} Repeatable."
    elif name in (*_ONE_COLUMN, "response"):
        kind = list[str] | None
    elif field.annotation is bool:
        kind, default = bool, False
    elif bool in get_args(field.annotation):
        kind, flag = bool | None, f"{flag}/--no-{flag[2:]}"
    option = typer.Option(flag, metavar=_metavar(name, field), help=" ".join(meaning.split()))
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, option],
    )
