"""What every test requires of its curves."""

import numpy as np

from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves

TAKE_BOUNDS = "mixed-model, mean-plrt, mean-bands, effect-curves, covariate-score or checkup"


def check_curves(curves: Curves, needs: Needs) -> None:
    """Raise `DataError` for too few subjects or times, or a response that does not vary."""
    names = curves.variables
    if curves.censoring is not None and (names.link or not needs.censored):
        who = f'the family "{names.family}"' if names.link else "this test"
        raise DataError(
            "censored_unsupported",
            f"Column {quoted(names.response)} has values that are known only to lie beyond a limit "
            f"({np.count_nonzero(curves.censoring):,} in all), which {who} cannot take. To use the "
            "limit as the value, or to leave those rows out, would bias the result. "
            f"{'Leave the family out' if names.link else f'Use {TAKE_BOUNDS}'}.",
            "columns.family" if names.link else "test",
        )
    if curves.n_subjects < needs.min_subjects:
        raise DataError(
            "too_few_subjects",
            f"This test needs at least {needs.min_subjects} subjects, but column "
            f"{quoted(names.subject)} has {curves.n_subjects} with usable rows. "
            "Check that it is the column that identifies each curve.",
            "columns.subject",
        )
    if names.cluster and curves.n_clusters < needs.min_subjects:
        raise DataError(
            "too_few_clusters",
            f"This test needs at least {needs.min_subjects} independent clusters, but column "
            f"{quoted(names.cluster)} has {curves.n_clusters}.",
            "columns.cluster",
        )
    if len(curves.grid) < needs.min_times:
        raise DataError(
            "too_few_times",
            f"This test needs at least {needs.min_times} distinct times, but column "
            f"{quoted(names.time)} has {len(curves.grid)}. "
            "Check that it is the column along which the curves run.",
            "columns.time",
        )
    # Estimates in the user's units divide by up to the sixth power of the range.
    if len(curves.grid) > 1 and not 1e-30 < curves.time_half_range < 1e30:
        raise DataError(
            "extreme_units",
            f"Column {quoted(names.time)} spans {2 * curves.time_half_range:.3g}, which is too "
            "extreme to compute with. Rescale it.",
            "columns.time",
        )
    if np.ptp(curves.response) <= 1e-14 * np.abs(curves.response).max():
        raise DataError(
            "constant_response",
            f"Column {quoted(names.response)} holds the same value in every usable row, so "
            "there is nothing to test. Check that it is the measured value.",
            "columns.response",
        )
