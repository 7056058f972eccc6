"""Real curves, split at random, with a known effect added to one half."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import expit

from benchmarks import real_data
from benchmarks.rates import Source
from shared_core.data.assemble import assemble_curves
from shared_core.data.curves import Covariate, Variables
from shared_core.data.terms import Term

# The curve, the time and the response.
FILES = {
    "knee.csv": (["subject"], "pct", "knee"),
    "gait.csv": (["subject"], "cycle", "knee"),
    "dti.csv": (["subject"], "position", "fa"),
    "weather.csv": (["station"], "day", "temp"),
    "ground_force.csv": (["subj", "speed"], "pct", "y"),
    "bone.csv": (["idnum"], "age", "rspnbmd"),
}
# Of the share of the range of time. The bump is an eighth of it wide.
SHAPES = {
    "shift": np.ones_like,
    "wave": lambda u: np.sin(2 * np.pi * u),
    "bump": lambda u: np.cos(8 * np.pi * (u - 0.4)) ** 2 * (np.abs(u - 0.4) < 1 / 16),
}
GROUPS = ("plain", "planted")


@cache
def curves_in(file):
    """Return each row's curve, time, response, and residual about a smooth mean."""
    labels, time, response = FILES[file]
    frame = real_data.read(file).dropna(subset=[response])
    times, values = frame[time].to_numpy(float), frame[response].to_numpy(float)
    mean = frame.groupby(time)[response].transform("mean").to_numpy()
    if file == "bone.csv":
        mean = np.polynomial.Polynomial.fit(times, values, 7)(times)
    return frame.groupby(labels).ngroup().to_numpy(), times, values, values - mean


@dataclass(frozen=True)
class Planted:
    """`size` is in residual deviations. With `dropout`, high planted curves stop halfway."""

    file: str
    shape: str
    size: float = 1.0
    subjects: int | None = None
    dropout: bool = False

    def truth(self, times):
        _, every, _, residuals = curves_in(self.file)
        return (
            self.size * residuals.std() * SHAPES[self.shape]((times - every.min()) / np.ptp(every))
        )

    def draw(self, rng):
        """Return curves that have the halves both as groups and as a covariate."""
        curve, times, values, residuals = curves_in(self.file)
        rank = rng.permutation(curve.max() + 1)[curve]
        half, kept = rank % 2, rank < (self.subjects or np.inf)
        if self.dropout:
            is_early = times <= (times.min() + times.max()) / 2
            counts = np.bincount(curve, is_early)[curve]
            early = np.bincount(curve, residuals * is_early)[curve] / np.maximum(counts, 1)
            chance = expit(-1.2 + 1.5 * half * early / residuals.std()) * (counts > 0)
            kept &= is_early | (rng.random(curve.max() + 1)[curve] > chance)
        curves = assemble_curves(
            curve[kept],
            times[kept],
            (values + half * self.truth(times))[kept],
            group=half[kept],
            group_labels=GROUPS,
            covariates={"half": Covariate(half[kept].astype(float), GROUPS)},
        )
        return replace(curves, variables=Variables(group="half"))

    @property
    def source(self):
        return Source(repr(self), lambda *_: self.draw)


def as_covariate(curves):
    return replace(
        curves,
        terms=(Term("half", (("half", 1),)),),
        group_of_curve=0 * curves.group_of_curve,
        group_labels=(),
        variables=Variables(),
    )
