"""Find the record of a curve that lies nearest to a time."""

import numpy as np

from shared_core.base.arrays import Indices, Vector


def nearest_records(
    curve: Indices, time: Vector, wanted_curve: Indices, wanted_time: Vector
) -> Indices:
    """Return the index of the nearest record: in the same curve, if that has any."""
    both = np.append(time, wanted_time)
    position = (both - both.min()) / (np.ptp(both) or 1.0)
    return nearest_on_unit_scale(curve, position[: len(time)], wanted_curve, position[len(time) :])


def nearest_on_unit_scale(
    curve: Indices, position: Vector, wanted_curve: Indices, wanted_position: Vector
) -> Indices:
    """The same, for times that are already on [0, 1]."""
    # Spacing the curves far apart on one axis makes this a single search.
    known, wanted = 3 * curve + position, 3 * wanted_curve + wanted_position
    order = np.argsort(known, kind="stable")
    midpoints = (known[order][1:] + known[order][:-1]) / 2
    return np.asarray(order[np.searchsorted(midpoints, wanted)])
