"""Exit codes that a pipeline can act on."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import NoReturn

from curvecheck.cli.flags import as_flags, flag_of
from curvecheck.common import Json
from curvecheck.wording import detail_of, reworded
from services.problems import ProblemError
from shared_core.base.errors import DataError, printable


class Exit(IntEnum):
    FAILED = 1
    """The service could not start, or the job failed through no fault of its input."""
    BAD_INPUT = 2
    """The command, the request or the data is at fault. The same call will fail again."""
    UNAVAILABLE = 3
    """The service cannot be reached, is busy, or refuses the key."""
    REJECTED = 4
    """The hypothesis was rejected, and --fail-on-reject was given."""


def leave(code: Exit, message: str, fixes: Sequence[Json] = ()) -> NoReturn:
    lines = [f"curvecheck: {message}", *["Run again with one of these:"] * bool(fixes)]
    for fix in fixes:
        lines += [f"  {fix['label']}:", f"    {as_flags(fix['columns'] | fix['reading'])}"]
    print(*map(printable, lines), sep="\n", file=sys.stderr)
    sys.exit(code)


@contextmanager
def explained_exits() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        leave(Exit.BAD_INPUT, reworded(error.message, flag_of), error.fixes)
    except ProblemError as error:
        status, detail = error.problem.status, detail_of(error.problem, flag_of)
        if status in (401, 403, 429, 502, 503, 504):
            leave(Exit.UNAVAILABLE, detail)
        fixes = [fix.model_dump() for fix in error.problem.fixes]
        leave(Exit.BAD_INPUT if status in (400, 413, 422) else Exit.FAILED, detail, fixes)
    except Exception as error:
        from services.settings import StartupError  # Slow to import, and most commands need none.

        if not isinstance(error, StartupError):
            raise
        leave(Exit.FAILED, str(error))
