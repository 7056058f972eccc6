"""The two kinds of recipe for simulated data sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from shared_core.base.arrays import Vector
from shared_core.base.schema import Input
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Curves
from shared_core.tables.build import build_curves

Sampler: TypeAlias = Callable[[np.random.Generator], Curves]


class ScenarioDesign(Input):
    """The size of a simulated study. A scenario's subclass adds defaults and its own settings."""

    subjects: int = Field(ge=2, le=1_000_000)
    visits: int = Field(ge=1, le=100_000)
    effect: float = Field(default=0.0, ge=-1e6, le=1e6)
    """The size of the departure from the null hypothesis, on the paper's scale."""


DesignT = TypeVar("DesignT", bound=ScenarioDesign)


@dataclass(frozen=True, kw_only=True)
class Scenario(Generic[DesignT]):
    """A paper's model. `tests` names those whose null hypothesis holds when the effect is zero."""

    name: str
    description: str
    tests: tuple[str, ...]
    design: type[DesignT]
    columns: Callable[[DesignT], Columns]
    simulate: Callable[[np.random.Generator, DesignT], pd.DataFrame]

    def sampler(self, design: DesignT, needs: Needs) -> Sampler:
        columns = self.columns(design).trusted()
        return lambda rng: build_curves(self.simulate(rng, design), columns, needs)


AnyScenario: TypeAlias = Scenario[Any]


@dataclass(frozen=True, kw_only=True)
class Placebo:
    """A way to make the null hypothesis of `tests` true in real data, keeping its untidiness.

    `fits` says whether it suits curves of this kind (with groups, paired, and so on). `prepare`
    takes the curves and the test's checked options. One that `keeps_responses` moves only labels
    or covariates, and so suits binary, count and censored responses too.
    """

    name: str
    description: str
    tests: tuple[str, ...]
    prepare: Callable[[Curves, Any], Sampler]
    fits: Callable[[Curves], bool] = lambda curves: True
    keeps_responses: bool = False
    compares_groups: bool = False


def by_record(values: Vector | None, count: int) -> Vector | None:
    """Extend each row's exposure or censoring to `all_records`, which end with unmeasured rows."""
    return None if values is None else np.pad(values, (0, count - len(values)), constant_values=1)
