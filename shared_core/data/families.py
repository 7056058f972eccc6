"""Which family a response seems to have, and options that only a Gaussian one takes."""

import numpy as np

from shared_core.base.errors import DataError
from shared_core.data.columns import Family
from shared_core.data.curves import Curves

# Counts are small if half are at most the first of these and some at most the second. Unlike
# scores on a scale they have a long upper tail, so at least this skewness.
SMALL_MEDIAN, SMALL_LEAST, MIN_SKEWNESS = 12, 2, 0.3


def gaussian_only(curves: Curves, what: str, instead: str, field: str) -> None:
    """Refuse an option that has no meaning for a binary or count response."""
    if (family := curves.variables.family) != "gaussian":
        message = f'{what} is for Gaussian responses, not for the family "{family}". {instead}.'
        raise DataError("family_unsupported", message, field)


def measured_only(curves: Curves, what: str, instead: str, field: str) -> None:
    """Refuse the same, and a censored response."""
    gaussian_only(curves, what, instead, field)
    if curves.censoring is not None:
        message = f"{what} does not take values that lie beyond a limit. {instead}."
        raise DataError("censored_unsupported", message, field)


def apparent_family(curves: Curves) -> Family | None:
    """Return the family that a response analysed as Gaussian seems to have, if another."""
    values = curves.response
    if curves.variables.family != "gaussian" or curves.variables.transform:
        return None
    if curves.censoring is not None:
        return None
    low, high = values.min(), values.max()
    if np.all((values == low) | (values == high)):
        return "binomial"
    if not 0 <= low <= SMALL_LEAST or np.any(values % 1) or np.median(values) > SMALL_MEDIAN:
        return None
    centred = (values - values.mean()) / (high - low)
    is_skewed = np.mean(centred**3) > MIN_SKEWNESS * np.mean(centred**2) ** 1.5
    return "poisson" if is_skewed else None
