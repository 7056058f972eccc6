"""What the tests of a covariance ask of the data."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.methods.covariance.schema import EFFECTS, NullName
from shared_core.methods.covariance.score_null import leftovers, mean_span
from shared_core.model.covariance.stationary import batches_of

MIN_SUBJECTS = 3
FEW_SUBJECTS = 20
HEAVY_KURTOSIS = 0.75
# A stationary null keeps a dense matrix for each schedule of visits.
MAX_CORRELATIONS = 2**22
# Of every test here but the score test.
ASSUMPTIONS = Assumptions("covariance-score", "subjects")


def longer_than(curves: Curves, n_times: int) -> int:
    """Count the curves with more than `n_times` distinct times."""
    repeats = np.bincount(curves.curve[curves.repeats_a_time], minlength=curves.n_curves)
    return int(np.count_nonzero(curves.sizes - repeats > n_times))


def check_leftovers(curves: Curves, n_effects: int) -> None:
    """Refuse data in which the mean and each curve's own polynomial leave no rows or no noise."""
    check_long_curves(curves, n_effects)
    leftovers(curves, n_effects, mean_span(curves, n_effects))


def check_long_curves(curves: Curves, n_effects: int) -> None:
    names = curves.variables
    if (count := longer_than(curves, n_effects)) < MIN_SUBJECTS:
        raise DataError(
            "too_few_rows",
            f"This test needs at least {MIN_SUBJECTS} subjects that were seen at "
            f"{n_effects + 1} or more times, but column {quoted(names.subject)} has {count}. Check "
            "that it identifies the subject, and not the row or the visit. With two rows a "
            "subject, use covariance-bootstrap.",
            "columns.subject",
        )


def check_schedules(curves: Curves, null: NullName) -> None:
    if null not in EFFECTS and correlations(curves, 2) > MAX_CORRELATIONS:
        raise DataError(
            "too_large",
            f"The {null} null needs a matrix for each subject's own times, and these "
            f"curves, of up to {curves.sizes.max():,} rows, are too long for that. Thin or round "
            f"{quoted(curves.variables.time)} to a shared grid, or test a polynomial null.",
            "options.null",
        )


def correlations(curves: Curves, power: int) -> int:
    """Sum a power of the length over the schedules that a stationary null decomposes."""
    return sum(len(b.times) * int(b.times.shape[1] ** power) for b in batches_of(curves))


def few_subjects_notices(curves: Curves, n_effects: int) -> Iterator[Notice]:
    if (count := longer_than(curves, n_effects)) < FEW_SUBJECTS:
        yield Notice(
            code="few_subjects",
            message=f"Only {count} subjects were seen at {n_effects + 1} or more times. With so "
            "few the p-value is rough, and the test can miss large departures.",
        )


def heavy_tails_notices(studentised: Vector) -> Iterator[Notice]:
    """Warn, for a test that assumes Gaussian noise, where the residuals clearly are not."""
    excess = np.mean(studentised**4) / np.mean(studentised**2) ** 2 - 3
    if excess > max(HEAVY_KURTOSIS, 3 * np.sqrt(24 / len(studentised))):
        yield Notice(
            code="heavy_tails",
            message=f"The residuals have heavy tails (excess kurtosis {excess:.1f}). This test "
            "assumes Gaussian noise of constant variance, and may reject a true model without it. "
            "Use covariance-score, which does not.",
        )
