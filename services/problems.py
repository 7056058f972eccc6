"""Errors as users get them: RFC 9457 problem details."""

from collections.abc import Sequence
from http import HTTPStatus

from pydantic import ValidationError

from shared_core.base.errors import DataError, printable
from shared_core.base.schema import Fix, Output


class Fault(Output):
    """One field of the request, and what is wrong with it."""

    field: str
    message: str


class Problem(Output):
    """Why a request was refused, or why a job failed."""

    type: str = "about:blank"
    title: str
    status: int
    code: str
    """A stable name for the cause."""
    detail: str
    errors: list[Fault] = []
    fixes: list[Fix] = []
    """The ways out, where the table is in doubt. Apply one of them."""

    @classmethod
    def of(cls, status: int, code: str, detail: str, errors: Sequence[Fault] = ()) -> "Problem":
        title = HTTPStatus(status).phrase
        return cls(title=title, status=status, code=code, detail=detail, errors=list(errors))

    @classmethod
    def of_data(cls, error: DataError, status: int = 422) -> "Problem":
        # A message may hold half a surrogate pair from the user's text, which JSON cannot carry.
        message = error.message.encode(errors="backslashreplace").decode()
        faults = [Fault(field=error.field, message=message)] if error.field else []
        fixes = [Fix(**each) for each in error.fixes]
        return cls.of(status, error.code, message, faults).model_copy(update={"fixes": fixes})

    @classmethod
    def of_faults(cls, faults: Sequence[Fault]) -> "Problem":
        detail = " ".join(f"{fault.field}: {fault.message.rstrip('.')}." for fault in faults)
        return cls.of(422, "invalid_request", detail.replace("?.", "?"), faults)

    @classmethod
    def of_validation(cls, error: ValidationError) -> "Problem":
        return cls.of_faults([fault(e["loc"], e["msg"]) for e in error.errors()[:20]])


class ProblemError(Exception):
    """A refusal. `retry_after` is in seconds."""

    def __init__(self, problem: Problem, retry_after: int | None = None) -> None:
        super().__init__(problem, retry_after)
        self.problem = problem
        self.retry_after = retry_after


def refusal(status: int, code: str, detail: str, retry_after: int | None = None) -> ProblemError:
    return ProblemError(Problem.of(status, code, detail), retry_after)


def fault(location: Sequence[int | str], message: str) -> Fault:
    """Return a fault from pydantic's location and message."""
    field = printable(".".join(map(str, location))[:200]) or "body"
    return Fault(field=field, message=printable(message.removeprefix("Value error, ")))
