"""The statistics: arrays in, typed results out. No I/O, no web framework, no queue."""

from shared_core.analysis import run_test
from shared_core.errors import DataError
from shared_core.results import Result
from shared_core.version import __version__

__all__ = ["DataError", "Result", "__version__", "run_test"]
