"""Help on a test's options, from their own schema."""

import json
import textwrap
from typing import TYPE_CHECKING, Any

from typer.core import TyperCommand

from curvecheck.common import Json

if TYPE_CHECKING:
    from shared_core.framework.method import AnyMethod

WIDTH = 78
_KINDS = {"integer": "N", "number": "X", "string": "TEXT", "boolean": "true|false"}


class CommandOfATest(TyperCommand):
    """A command whose help ends with the options of the test that its arguments name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["words"] = [word for word in args if not word.startswith("-")]
        return super().parse_args(ctx, args)

    def get_help(self, ctx: Any) -> str:
        usual = super().get_help(ctx)
        if not ctx.meta.get("words"):
            return usual
        from shared_core.catalogue import METHODS

        named = [METHODS[word] for word in ctx.meta["words"] if word in METHODS]
        return "\n\n".join([usual, *map(describe_test, named[:1])])


def describe_test(method: "AnyMethod") -> str:
    lines = [_filled(f"{method.name}: {method.question}", 0)]
    flags = {"group": "--group", "cluster": "--cluster", "covariates": "--covariate"}
    for use, verb in (("required", "Needs"), ("optional", "Takes")):
        taken = [flag for part, flag in flags.items() if getattr(method.needs, part) == use]
        taken += ["--family"] if method.needs.families and use == "optional" else []
        lines += [f"{verb} {', '.join(taken)}."] if taken else []
    fields = method.options.model_json_schema()["properties"]
    lines.append("" if fields else "It has no options.")
    for name, field in fields.items():
        default = field.get("default")
        usual = "" if default is None else " Default: {}.".format(json.dumps(default).strip('"'))
        lines.append(f"  --option {name}={_values(field)}")
        lines.append(_filled(field.get("description", "").replace("`", "") + usual, 6))
    return "\n".join(lines)


def _values(field: Json) -> str:
    if "anyOf" in field:
        return "|".join(filter(None, map(_values, field["anyOf"])))
    if "enum" in field:
        return "|".join(map(str, field["enum"]))
    return "A,B,..." if field.get("type") == "array" else _KINDS.get(field.get("type", ""), "")


def _filled(text: str, indent: int) -> str:
    margin = " " * indent
    words = " ".join(text.split())
    return textwrap.fill(words, WIDTH, initial_indent=margin, subsequent_indent=margin)
