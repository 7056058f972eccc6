"""Hypothesis tests for repeated measurements and curves.

There is a function for each question, and none needs a server:

    result = curvecheck.mean_test(
        "trial.csv", subject="patient", time="week", response="score", group="arm"
    )
    result.p_value, result.to_frame(), result.plot(), result.report("report.html")
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from curvecheck.common import ModelError
    from curvecheck.questions import (
        checkup,
        covariance_test,
        covariate_test,
        dropout_sensitivity,
        effect_curves,
        mean_test,
        mixed_model,
        run,
        trend_test,
    )
    from curvecheck.result import Result
    from curvecheck.studies import screen, study
    from curvecheck.tables import example, read
    from shared_core.base.errors import DataError
    from shared_core.version import __version__

__all__ = [
    "DataError",
    "ModelError",
    "Result",
    "__version__",
    "checkup",
    "covariance_test",
    "covariate_test",
    "dropout_sensitivity",
    "effect_curves",
    "example",
    "mean_test",
    "mixed_model",
    "read",
    "run",
    "screen",
    "study",
    "trend_test",
]

_HOMES = dict.fromkeys(__all__, "curvecheck.questions") | {
    "DataError": "shared_core.base.errors",
    "ModelError": "curvecheck.common",
    "Result": "curvecheck.result",
    "__version__": "shared_core.version",
    "example": "curvecheck.tables",
    "read": "curvecheck.tables",
    "screen": "curvecheck.studies",
    "study": "curvecheck.studies",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Load pandas and SciPy on first use, so that the import and the command start fast."""
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import_module("curvecheck.siblings").check_siblings()
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
