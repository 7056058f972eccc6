"""The subjects, visits and covariates of a larger or smaller study, modelled on a pilot's."""

from dataclasses import replace

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError
from shared_core.data.assemble import assemble_curves, select_rows
from shared_core.data.curves import Covariate, Curves
from shared_core.methods.covariates.completion import all_records
from shared_core.model.covariates import depends_on_time_alone
from shared_core.simulation.nearest import nearest_records

# Added visits are drawn until they are new, which is slow if a curve nearly fills the times.
ROOM = 1.5
# A time is on the schedule if this share of the curves that last so long were seen then.
SCHEDULED = 0.25


def with_complete_covariates(curves: Curves) -> Curves:
    """Fill each gap from the curve's nearest record. Drop the curves that have none."""
    curve, time, _, covariates = all_records(curves)
    filled, keep = {}, np.ones(curves.n_rows, bool)
    for name, column in covariates.items():
        seen = np.flatnonzero(~np.isnan(column.values))
        source = seen[nearest_records(curve[seen], time[seen], curves.curve, curves.time)]
        own = curves.covariates[name].values
        filled[name] = Covariate(np.where(np.isnan(own), column.values[source], own), column.levels)
        keep &= curve[source] == curves.curve
    complete = replace(curves, covariates=filled, covariate_rows=None)
    return complete if keep.all() else select_rows(complete, keep)


def with_every_visit(curves: Curves) -> Curves:
    """Give each curve every visit of the shared schedule, with its nearest record's values."""
    ends = np.bincount(curves.grid_index[curves.starts + curves.sizes - 1])
    lasting = np.maximum(np.cumsum(ends[::-1])[::-1], SCHEDULED * curves.n_curves)
    is_scheduled = np.bincount(curves.grid_index) >= SCHEDULED * lasting
    seen = np.zeros((curves.n_curves, len(curves.grid)), bool)
    seen[curves.curve, curves.grid_index] = True
    owner, visit = np.nonzero(~seen & is_scheduled)
    kept = np.flatnonzero(is_scheduled[curves.grid_index])
    row = np.append(kept, nearest_records(curves.curve, curves.time, owner, curves.grid[visit]))
    time = np.append(curves.time[kept], curves.grid[visit])
    return assemble_curves(
        curves.subject_of_curve[curves.curve[row]],
        time,
        curves.response[row],
        cluster=curves.cluster[row],
        group=curves.group[row],
        group_labels=curves.group_labels,
        covariates=_covariates_at(curves, row, time, _of_time(curves)),
        like=curves,
    )


class VisitPlan:
    """Draws studies of one size, whose responses are still those of the pilot's nearest rows.

    Each simulated cluster copies a pilot cluster's groups, covariates and pattern of visits. Curves
    on a common grid keep one, spread over the same range. Otherwise visits are dropped at random,
    or added at random among the times at which others were seen (Chen et al. 2019, section 7.3).
    """

    def __init__(self, pilot: Curves, subjects: int, visits: float) -> None:
        self._pilot = pilot
        self._clusters = max(1, round(subjects * pilot.n_clusters / pilot.n_subjects))
        self._factor = visits * pilot.n_curves / pilot.n_rows
        if len(pilot.grid) == 1 and not np.isclose(self._factor, 1):
            message = "A pilot with one time says nothing of other visits. Leave out visits."
            raise DataError("too_few_times", message, "visits")
        self._of_time = _of_time(pilot)

    def draw(self, rng: np.random.Generator) -> Curves:
        pilot, donors = self._pilot, self._donors(rng)
        cluster, donor_curve = _expand(np.bincount(pilot.cluster_of_curve), donors)
        curve, row = _expand(pilot.sizes, donor_curve)
        time = pilot.time[row]
        if not np.isclose(self._factor, 1):
            if pilot.design == "common":
                curve, row, time = self._on_another_grid(curve, row)
            else:
                curve, row, time = self._at_random_times(rng, curve, row, donor_curve)
        return assemble_curves(
            pilot.subject_of_curve[donor_curve[curve]],
            time,
            pilot.response[row],
            cluster=cluster[curve],
            group=pilot.group[row],
            group_labels=pilot.group_labels,
            covariates=_covariates_at(pilot, row, time, self._of_time),
            like=pilot,
        )

    def _donors(self, rng: np.random.Generator) -> Indices:
        """Use the pilot's clusters as evenly as may be, and keep each group's share."""
        pilot = self._pilot
        order = np.lexsort((rng.random(pilot.n_clusters), pilot.group[pilot.cluster_starts]))
        steps = np.arange(self._clusters) * pilot.n_clusters + rng.integers(pilot.n_clusters)
        return order[steps // self._clusters]

    def _on_another_grid(self, curve: Indices, row: Indices) -> tuple[Indices, Indices, Vector]:
        """A curve has a new time if it had the nearest old one, so dropout keeps its shape."""
        old = self._pilot.grid
        places = np.linspace(0, len(old) - 1, max(1, round(len(old) * self._factor)))
        heirs = np.bincount(np.rint(places).astype(np.intp), minlength=len(old))
        parent, place = _expand(heirs, self._pilot.grid_index[row])
        return curve[parent], row[parent], np.interp(places, np.arange(len(old)), old)[place]

    def _at_random_times(
        self, rng: np.random.Generator, curve: Indices, row: Indices, donor_curve: Indices
    ) -> tuple[Indices, Indices, Vector]:
        pilot = self._pilot
        sizes = pilot.sizes[donor_curve]
        wanted = np.maximum((sizes * self._factor + rng.random(len(sizes))).astype(np.intp), 1)
        if self._factor < 1:
            order = np.lexsort((rng.random(len(row)), curve))
            kept = order[row - pilot.starts[donor_curve[curve]] < wanted[curve]]
            return curve[kept], row[kept], pilot.time[row[kept]]

        times = pilot.grid
        while 1 < len(times) < ROOM * wanted.max():
            times = np.sort(np.concatenate([times, (times[1:] + times[:-1]) / 2]))
        taken = np.unique(curve * len(times) + np.searchsorted(times, pilot.time[row]))
        added, lacking = np.empty(0, np.intp), wanted - sizes
        while lacking.any():
            owners = np.repeat(np.arange(len(sizes)), lacking)
            drawn = owners * len(times) + rng.integers(len(times), size=len(owners))
            new = np.setdiff1d(drawn, np.concatenate([taken, added]))
            added = np.concatenate([added, new])
            lacking = lacking - np.bincount(new // len(times), minlength=len(sizes))
        owner, time = added // len(times), times[added % len(times)]
        nearest = nearest_records(pilot.curve, pilot.time, donor_curve[owner], time)
        return np.append(curve, owner), np.append(row, nearest), np.append(pilot.time[row], time)


def _of_time(pilot: Curves) -> set[str]:
    """Return the covariates that only tell the time, such as a day or a visit's label."""
    return {
        name
        for name, column in pilot.covariates.items()
        if depends_on_time_alone(pilot.time, column.values)
    }


def _covariates_at(
    pilot: Curves, row: Indices, time: Vector, of_time: set[str]
) -> dict[str, Covariate]:
    """Take the covariates of the pilot's rows, but those that tell the time at the new times."""
    covariates = {name: column.take(row) for name, column in pilot.covariates.items()}
    for name in of_time:
        first = pilot.covariates[name].take(np.unique(pilot.grid_index, return_index=True)[1])
        if first.levels is None:
            covariates[name] = Covariate(np.interp(time, pilot.grid, first.values))
        else:
            place = np.interp(time, pilot.grid, np.arange(len(pilot.grid)))
            covariates[name] = first.take(np.rint(place).astype(np.intp))
    return covariates


def _expand(sizes: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """For items stored in runs of these sizes, list those of the chosen runs.

    Returns each item's place in `chosen`, and its index among all the items.
    """
    counts = sizes[chosen]
    owner = np.repeat(np.arange(len(chosen)), counts)
    shift = np.cumsum(sizes)[chosen] - np.cumsum(counts)
    return owner, np.arange(len(owner)) + shift[owner]
