"""The statistics: arrays in, typed results out. No I/O, no web framework, no queue."""

from typing import TYPE_CHECKING

from shared_core.errors import DataError
from shared_core.version import __version__

if TYPE_CHECKING:
    from shared_core.analysis import run_test

__all__ = ["DataError", "__version__", "run_test"]


def __getattr__(name: str) -> object:
    """Load SciPy and pandas on first use, so that processes which compute nothing start fast."""
    if name != "run_test":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from shared_core.analysis import run_test

    return run_test
