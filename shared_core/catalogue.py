"""Every test that curvecheck offers."""

from shared_core import checkup, covariance, covariates, mean, mixed_models
from shared_core.errors import DataError, quoted, suggestion
from shared_core.method import AnyMethod

METHODS: dict[str, AnyMethod] = {
    method.name: method
    for method in (
        checkup.METHOD,
        *covariance.METHODS,
        *mean.METHODS,
        *covariates.METHODS,
        *mixed_models.METHODS,
    )
}


def find_method(name: str) -> AnyMethod:
    if name not in METHODS:
        message = f"There is no test {quoted(name)}. {suggestion(name, METHODS)}"
        raise DataError("unknown_test", message, "test")
    return METHODS[name]
