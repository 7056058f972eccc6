"""The service's messages name a request's fields. Name them as this caller spells them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from curvecheck.common import with_fixes
from services.problems import Problem, ProblemError
from shared_core.base.errors import DataError

Spelling = Callable[[str], str]
"""Given a field such as `columns.subject`, `options.degree` or `sheet`, returns its name here."""

# Text in quotes is the user's own, and is matched only so that it is passed over.
_FIELD = re.compile(
    r'"[^"]*"|`?\b(?:(?P<field>(?:columns|options)\.[a-z_]+)'
    r"|(?P<column>time_(?:values|origin|unit|format)|date_order|subject_within)"
    r"|(?:(?:[Tt]he )?parameter )?(?P<long>header_row|not_missing)"
    r"|(?:[Tt]he )?parameter (?P<short>sheet|encoding|delimiter|decimal|missing))\b`?"
)


def reworded(message: str, spell: Spelling) -> str:
    def replace(found: re.Match[str]) -> str:
        column = found["column"] and f"columns.{found['column']}"
        field = found["field"] or column or found["long"] or found["short"]
        return spell(field) if field else found[0]

    return _FIELD.sub(replace, message.replace("GET /v1/tests", "`curvecheck tests`"))


def detail_of(problem: Problem, spell: Spelling) -> str:
    detail = problem.detail
    for field in {fault.field for fault in problem.errors}:
        if (name := field.partition(".")[0]) not in ("columns", "options"):
            detail = re.sub(rf"(?<![^ ]){re.escape(field)}(?=: )", spell(name), detail)
    return reworded(detail, spell)


def as_keyword(field: str) -> str:
    return field.rpartition(".")[2]


@contextmanager
def as_data_errors() -> Iterator[None]:
    """Raise every refusal as a `DataError` that names the library's keywords."""
    try:
        yield
    except DataError as error:
        message = with_fixes(reworded(error.message, as_keyword), error.fixes)
        raise type(error)(error.code, message, error.field, error.fixes) from None
    except ProblemError as error:
        problem = error.problem
        field = problem.errors[0].field if problem.errors else None
        raise DataError(problem.code, detail_of(problem, as_keyword), field) from None
