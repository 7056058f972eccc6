"""Every test that curvecheck offers."""

from collections import UserDict
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from shared_core.base.errors import DataError, quoted, suggestion
from shared_core.framework.method import AnyMethod, with_bounds_costed
from shared_core.framework.stand_in import resolved


class _Catalogue(UserDict[str, Any]):
    """Holds a test's module by name until it is asked for, so that running one loads no other."""

    def __getitem__(self, name: str) -> Any:
        if isinstance(module := self.data[name], str):
            method = with_bounds_costed(import_module(f"shared_core.{module}").METHOD)
            self.data[name] = resolved(method, find_method)
        return self.data[name]


METHODS: Mapping[str, AnyMethod] = _Catalogue(
    {
        "checkup": "checkup",
        "mixed-model": "methods.mixed.run",
        "dropout-sensitivity": "methods.dropout.run",
        "covariance-score": "methods.covariance.score",
        "covariance-bootstrap": "methods.covariance.bootstrap",
        "covariance-direct": "methods.covariance.direct",
        "covariance-multivariate": "methods.covariance.multivariate",
        "mean-plrt": "methods.mean.plrt",
        "mean-bands": "methods.mean.bands",
        "mean-l2": "methods.mean.l2",
        "covariate-score": "methods.covariates.score",
        "covariate-quasi-f": "methods.covariates.quasi_f",
        "covariate-bootstrap-f": "methods.covariates.bootstrap_f",
        "covariate-lme": "methods.covariates.lme",
        "effect-curves": "methods.effect_curves.run",
        "mixed-model-gof": "methods.trend.gof",
        "mixed-model-cusum": "methods.trend.cusum",
        "sizer": "methods.trend.sizer",
    }
)


def find_method(name: str) -> AnyMethod:
    if name not in METHODS:
        message = f"There is no test {quoted(name)}. {suggestion(name, METHODS)}"
        raise DataError("unknown_test", message, "test")
    return METHODS[name]
