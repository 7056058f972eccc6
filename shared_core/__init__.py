"""The tests and studies, as a library that needs no server and reads no files."""

from importlib import import_module
from typing import TYPE_CHECKING

from shared_core.base.errors import DataError

if TYPE_CHECKING:
    from shared_core.analysis import run_test
    from shared_core.studies.run import run_study

__all__ = ["DataError", "run_study", "run_test"]
_HOMES = {"run_test": "shared_core.analysis", "run_study": "shared_core.studies.run"}


def __getattr__(name: str) -> object:
    """Load SciPy and pandas on first use, so that processes which compute nothing start fast."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
