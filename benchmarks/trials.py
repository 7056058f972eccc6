"""Simulated trials whose values after dropout follow each assumption of `dropout-sensitivity`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
COLUMNS = {"subject": "id", "time": "t", "response": "y", "group": "arm"}


@dataclass(frozen=True)
class Trial:
    """`gains` is the treated arm's mean at each visit. Subjects leave more often after high values.

    If `is_unequal`, the treated have a larger spread and a weaker correlation. `gaps` is the share
    of the other visits that are missed by chance.
    """

    subjects: int = 200
    gains: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    is_unequal: bool = False
    leaving: float = 0.3
    gaps: float = 0.0

    def covariance(self, arm):
        visits = np.arange(len(self.gains))
        spread, correlation = (1.5, 0.4) if arm and self.is_unequal else (1.0, 0.8)
        deviations = spread * np.linspace(1, 1.5, len(visits))
        return (
            np.outer(deviations, deviations) * correlation ** abs(visits - visits[:, None]) ** 0.5
        )

    def draw(self, rng):
        """Return the arms, the baselines, the values had nobody left, and who leaves when."""
        arm, count = np.arange(self.subjects) % 2, len(self.gains)
        base, normals = rng.normal(size=self.subjects), rng.normal(size=(self.subjects, count))
        roots = np.linalg.cholesky([self.covariance(0), self.covariance(1)])
        values = np.where(arm[:, None], normals @ roots[1].T + self.gains, normals @ roots[0].T)
        hazard = 2 * (1 - (1 - self.leaving) ** (1 / (count - 1))) * expit(values[:, :-1])
        stays = np.cumprod(rng.random(hazard.shape) > hazard, axis=1)
        return arm, base, values, 1 + stays.sum(axis=1)

    def table(self, rng):
        arm, base, values, event = self.draw(rng)
        visits = np.arange(len(self.gains))
        is_gap = (rng.random(values.shape) < self.gaps) & (visits < event[:, None] - 1)
        who, visit = np.nonzero((visits < event[:, None]) & ~is_gap)
        response = values[who, visit] + 0.5 * base[who]
        arms = np.array(["control", "treated"])[arm[who]]
        return pd.DataFrame(
            {"id": who, "t": visit + 1, "arm": arms, "base": base[who], "y": response}
        )

    def implied(self, assumption, rng):
        """Return the difference at the last visit, from the values that an assumption implies."""
        arm, _, values, event = self.draw(rng)
        gains, reference, last = np.array(self.gains), self.covariance(0), values[:, -1].copy()
        for seen in range(1, len(gains)) if assumption != "mar" else ():
            who = (arm == 1) & (event == seen)
            slopes = np.linalg.solve(reference[:seen, :seen], reference[:seen, -1])
            before = gains[:seen] * (assumption != "copy_reference")
            after = gains[seen - 1] * (assumption == "copy_increments")
            last[who] = after + (values[who, :seen] - before) @ slopes
        return last[arm == 1].mean() - last[arm == 0].mean()

    def under_null(self, assumption):
        """Return the trial with the last gain that makes the implied difference zero."""
        large = (replace(self, subjects=10**6, gains=(*self.gains[:-1], last)) for last in (0, 1))
        zero, one = (each.implied(assumption, np.random.default_rng(0)) for each in large)
        return replace(self, gains=(*self.gains[:-1], zero / (zero - one)))
