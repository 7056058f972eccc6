"""The error that the data or the request is at fault, and helpers to word it."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

LONGEST_QUOTE = 100
# Control characters, line separators, changes of writing direction, and halves of surrogate pairs.
_ACTIVE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class DataError(ValueError):
    """The input cannot be analysed. The message says why, where, and what to change.

    `code` is stable and safe to log. The message may quote cells, so it is not.
    `field` is the request field to change, such as `columns.response` or `options.degree`.
    Each of `fixes` is a complete way out: `{"label": ..., "columns": {...}, "reading": {...}}`.
    """

    def __init__(
        self,
        code: str,
        message: str,
        field: str | None = None,
        fixes: Iterable[dict[str, Any]] = (),
    ) -> None:
        super().__init__(code, message, field)
        self.code = code
        self.message = message
        self.field = field
        self.fixes = list(fixes)

    def __str__(self) -> str:
        return self.message


def fix(label: str, **columns: Any) -> dict[str, Any]:
    """Return a way out of a refusal that sets these fields of the request's `columns`."""
    return {"label": label, "columns": columns, "reading": {}}


def quoted(text: object) -> str:
    """Return a user's text in quotes, short, and with control characters spelt out."""
    plain = str(text)
    if len(plain) > LONGEST_QUOTE:
        plain = plain[: LONGEST_QUOTE - 1] + "…"
    return f'"{printable(plain)}"'


def printable(text: str) -> str:
    """Return the text with whatever a terminal or an encoder would act on escaped."""
    return _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Return quoted names, separated by commas, with a count in place of a long tail."""
    everything = list(names)
    shown = ", ".join(quoted(name) for name in everything[:most])
    return shown if len(everything) <= most else f"{shown} and {len(everything) - most} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists them all."""
    choices = list(known)
    nearest = get_close_matches(name[:200], choices, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean {quoted(nearest[0])}?"
    return f"The choices are {listed(choices, most=20)}." if choices else "There are none to set."
