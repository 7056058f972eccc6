"""The fitted null covariance in the user's units, and the conclusion about it."""

from math import comb

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.base.plots import Grid
from shared_core.data.curves import Curves
from shared_core.framework.results import conclude
from shared_core.methods.covariance.schema import (
    DESCRIPTIONS,
    CovarianceNullFit,
    NullName,
)
from shared_core.model.semidefinite import matrix_sqrt


def verdict(curves: Curves, model: str, p_value: float, alpha: float) -> str:
    """Return the conclusion about `model`, a phrase from `DESCRIPTIONS`."""
    names = curves.variables
    subject = f"how {quoted(names.response_label)} varies over {quoted(names.time)} within subjects"
    return conclude(
        p_value,
        alpha,
        rejected=f"There is evidence that {model} does not describe {subject}",
        retained=f"This test found no clear evidence against {model} as a model of {subject}, "
        "which does not show that the model is right",
    )


def polynomial_report(
    curves: Curves, name: NullName, covariance: Matrix, noise_variance: float
) -> CovarianceNullFit:
    """Expand random coefficients of powers of the inner time in powers of the user's."""
    q, centre, half = len(covariance), curves.time_centre, curves.time_half_range
    change = np.zeros((q, q))
    with np.errstate(all="ignore"):
        for low, high in zip(*np.triu_indices(q), strict=True):
            change[low, high] = comb(high, low) * (-centre / half) ** (high - low) / half**low
        root = change @ matrix_sqrt(covariance)
        effects = root @ root.T
    if not np.isfinite(effects).all():
        raise DataError(
            "out_of_range",
            f"In the units of {quoted(curves.variables.time)} the variances of the subjects' "
            "effects are too large to report. Multiply that column by a power of ten.",
            "columns.time",
        )
    return CovarianceNullFit(
        name=name,
        intercept_variance=effects[0, 0],
        slope_variance=effects[1, 1] if q > 1 else None,
        covariance=effects[0, 1] if q > 1 else None,
        effects_covariance=effects.tolist(),
        noise_variance=noise_variance,
    )


def null_table(fit: CovarianceNullFit) -> Grid:
    fitted = fit.model_dump(exclude={"name", "effects_covariance"}, exclude_none=True)
    return Grid(
        title=f"The fitted null model: {DESCRIPTIONS[fit.name]}",
        header=["parameter", "estimate"],
        rows=[[name.replace("_", " "), value] for name, value in fitted.items()],
    )
