"""Simulated tables of shapes that nothing was tuned to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Shape:
    """`kept` is the share of the rows that is seen. `levels` counts a covariate's."""

    subjects: int
    visits: int
    kept: float = 1.0
    is_irregular: bool = False
    arms: int = 2
    levels: int = 0
    clusters: int = 0
    is_binary: bool = False

    def table(self) -> pd.DataFrame:
        """Each subject has a level, a slope and a wave. `y2` and `y3` are further outcomes."""
        rng, size = np.random.default_rng(0), (self.subjects, self.visits)
        who, visit = np.indices(size)
        t = (visit + self.is_irregular * rng.uniform(0, 1, size)) / self.visits
        arm, x = who % self.arms, rng.normal(size=self.subjects)[who]
        columns = {"id": who, "t": (12 * t).round(5), "arm": np.char.add("arm", arm.astype(str))}
        columns["x"] = x.round(3)
        shared = 0.4 * x + 0.3 * arm * t + np.sin(2 * t)
        for name, count in (("region", self.levels), ("site", self.clusters)):
            if count:
                level = who // self.arms % count
                columns[name] = np.char.add(name, level.astype(str))
                shared += 0.5 * rng.normal(size=count)[level]
        for name in ("y", "y2", "y3"):
            level, slope, wave = rng.normal(size=(3, self.subjects, 1))
            y = shared + level + slope * t + 0.4 * wave * np.cos(5 * t) + rng.normal(0, 0.6, size)
            columns[name] = (y > 1).astype(int) if self.is_binary else y.round(4)
        is_seen = (rng.random(size) < self.kept) | (visit == 0)
        return pd.DataFrame({name: values[is_seen] for name, values in columns.items()})


SHAPES = {
    "few subjects": Shape(16, 5),
    "small trial": Shape(240, 6, kept=0.85),
    "many subjects": Shape(4000, 5, kept=0.9),
    "dense": Shape(30, 250),
    "dense with gaps": Shape(70, 60, kept=0.85),
    "sparse": Shape(1200, 4, kept=0.7, is_irregular=True),
    "many arms": Shape(320, 6, arms=8),
    "many levels": Shape(420, 6, levels=35),
    "many clusters": Shape(900, 5, clusters=150),
    "binary": Shape(500, 6, kept=0.9, is_binary=True),
}
