"""Validated curves: the one form in which every test receives its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.base.schema import Notice, Output
from shared_core.data.columns import Family
from shared_core.data.terms import Term


class Variables(Output):
    """The user's names for the columns, and how time and the response were read."""

    subject: str = "subject"
    time: str = "time"
    response: str = "response"
    group: str | None = None
    cluster: str | None = None
    time_unit: str | None = None
    """The unit of the reported times, where the service chose or converted it."""
    time_origin: str | None = None
    """What time zero is, where the service set it."""
    transform: str | None = None
    """The function that was applied to the response."""
    subject_within: str | None = None
    """The column within which the subjects' labels were told apart."""
    time_values: dict[str, float | None] | None = None
    """The time that each label stood for, earliest first. Null for a label that was left out."""
    family: Family = "gaussian"
    event: str | None = None
    """The label that counts as 1, for a binary response given as labels."""
    exposure: str | None = None
    measure: str | None = None
    """What the response measured, with its unit, where the table says: by a column such as
    `PARAM`, or by the file's label for the variable."""

    @property
    def time_label(self) -> str:
        return f"{self.time} ({self.time_unit})" if self.time_unit else self.time

    def visit_at(self, time: float) -> str | None:
        """Return the label that a time stands for, if the table had labels."""
        return next((name for name, at in (self.time_values or {}).items() if at == time), None)

    @property
    def response_term(self) -> str:
        """The response as a formula writes it."""
        return f"{self.transform}({self.response})" if self.transform else self.response

    @property
    def measure_label(self) -> str:
        return self.measure or self.response

    @property
    def response_label(self) -> str:
        return f"{self.transform}({self.measure_label})" if self.transform else self.measure_label

    @property
    def event_label(self) -> str:
        return f"{self.measure_label} = {self.event}" if self.event else self.measure_label

    @property
    def mean_label(self) -> str:
        """What a mean curve shows."""
        if self.family == "poisson":
            return f"rate of {self.measure_label}" + (
                f" per {self.exposure}" if self.exposure else ""
            )
        return f"risk of {self.event_label}" if self.family == "binomial" else self.response_label

    @property
    def contrast_label(self) -> str:
        """What a curve that compares two means shows."""
        kind = {"binomial": "odds ratio", "poisson": "rate ratio"}.get(self.family)
        return f"{kind} of {self.event_label}" if kind else self.response_label

    @property
    def linear_label(self) -> str:
        """What a model makes linear."""
        return f"the {self.link} of {self.event_label}" if self.link else self.response_label

    @property
    def link(self) -> str | None:
        """The scale on which shapes are tested, if it is not the response's own."""
        return {"binomial": "log odds", "poisson": "log rate"}.get(self.family)


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column's values by row, NaN where missing. A factor's values index its `levels`."""

    values: Vector
    levels: tuple[str, ...] | None = None

    def take(self, rows: Indices) -> "Covariate":
        return Covariate(self.values[rows], self.levels)


@dataclass(frozen=True, eq=False)
class CovariateRows:
    """Rows that hold covariates but no response, sorted by curve and time."""

    curve: Indices
    time: Vector
    covariates: Mapping[str, Covariate]


@dataclass(frozen=True, eq=False)
class Unobserved:
    """Subjects with no usable response, an entry each. Each column has levels of its own."""

    group: Covariate
    covariates: Mapping[str, Covariate]
    annotations: Mapping[str, Covariate]


@dataclass(frozen=True, eq=False)
class Curves:
    """Repeated measurements, without their labels and in a canonical order.

    A curve is one subject's rows in one group. A cluster is the independent unit: the subject,
    unless the user named a larger one. Rows are sorted by cluster, curve and time, so `curve` and
    `cluster_of_curve` count up from zero. Make one with `build_curves` or `assemble_curves`.
    """

    time: Vector
    response: Vector
    curve: Indices
    subject_of_curve: Indices
    cluster_of_curve: Indices
    group_of_curve: Indices
    group_labels: tuple[str, ...] = ()
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    covariate_rows: CovariateRows | None = None
    terms: tuple[Term, ...] = ()
    extra_terms: tuple[Term, ...] = ()
    variables: Variables = field(default_factory=Variables)
    dropped_rows: int = 0
    warnings: tuple[Notice, ...] = ()
    exposure: Vector | None = None
    """Each row's time at risk, for counts that have one."""
    empty_times: Vector = field(default_factory=lambda: np.zeros(0))
    """The time of each row of the table that could not be used."""
    censoring: Vector | None = None
    """By row, -1 where the true value lies below `response`, +1 above, and 0 if it was observed.
    None if no row is censored."""
    annotations: Mapping[str, Covariate] = field(default_factory=dict)
    """The column of each `AnnotationName`, by row. They play no part in the curves' order."""
    unobserved: Unobserved | None = None
    later_control: str | None = None
    """A group that is named as the control but is not the reference, where no order was given."""
    stated_levels: Mapping[str, object] = field(default_factory=dict)
    """The request's `levels`, which a fix that adds to them must repeat."""

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def n_curves(self) -> int:
        return len(self.cluster_of_curve)

    @property
    def n_subjects(self) -> int:
        return int(self.subject_of_curve.max()) + 1

    @property
    def n_clusters(self) -> int:
        return int(self.cluster_of_curve[-1]) + 1

    @property
    def n_groups(self) -> int:
        return max(1, len(self.group_labels))

    @cached_property
    def cluster(self) -> Indices:
        """Each row's cluster."""
        return self.cluster_of_curve[self.curve]

    @cached_property
    def group(self) -> Indices:
        """Each row's index into `group_labels`; zero where there are no groups."""
        return self.group_of_curve[self.curve]

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each curve."""
        return np.bincount(self.curve)

    @cached_property
    def starts(self) -> Indices:
        """The first row of each curve."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cluster_starts(self) -> Indices:
        """The first row of each cluster."""
        return np.flatnonzero(np.diff(self.cluster, prepend=-1))

    @cached_property
    def grid(self) -> Vector:
        """The distinct times, rising, in the user's units."""
        return np.unique(self.time)

    @cached_property
    def grid_index(self) -> Indices:
        """Each row's place in `grid`."""
        return np.searchsorted(self.grid, self.time)

    @property
    def time_centre(self) -> float:
        return float(self.grid[0] + self.grid[-1]) / 2

    @property
    def time_half_range(self) -> float:
        return float(self.grid[-1] - self.grid[0]) / 2 or 1.0

    @cached_property
    def scaled_grid(self) -> Vector:
        """The distinct times on [-1, 1]."""
        return np.clip(self.scale_time(self.grid), -1.0, 1.0)

    @cached_property
    def scaled_time(self) -> Vector:
        """Each row's time on [-1, 1]."""
        return self.scaled_grid[self.grid_index]

    @cached_property
    def repeats_a_time(self) -> Indices:
        """The rows that have the same curve and time as the row before."""
        return np.flatnonzero((np.diff(self.curve) == 0) & (np.diff(self.time) == 0)) + 1

    @cached_property
    def filled_share(self) -> float:
        """The share of the cells of the curves-by-times table that hold a value."""
        return (self.n_rows - len(self.repeats_a_time)) / (self.n_curves * len(self.grid))

    @cached_property
    def events(self) -> float:
        """What limits a mean's coefficients: measured rows, the rarer outcome or the count."""
        if self.censoring is not None:
            return float(np.sum(self.censoring == 0))
        total = float(self.response.sum())
        if self.variables.family == "binomial":
            return min(total, self.n_rows - total)
        return min(total, self.n_rows) if self.variables.link else self.n_rows

    @property
    def design(self) -> Literal["common", "irregular"]:
        """`common` if the curves share a grid: over half of its cells are filled."""
        return "common" if self.filled_share > 0.5 else "irregular"

    @property
    def is_paired(self) -> bool:
        """Whether some cluster appears in several groups."""
        same_cluster = np.diff(self.cluster_of_curve) == 0
        return bool(np.any(same_cluster & (np.diff(self.group_of_curve) != 0)))

    def scale_time(self, time: Vector) -> Vector:
        """Map the user's times to the inner scale, on which the data spans [-1, 1]."""
        return (time - self.time_centre) / self.time_half_range

    def user_time(self, scaled: Vector) -> Vector:
        """Map inner times back to the user's units."""
        return self.time_centre + scaled * self.time_half_range

    def sum_by_curve(self, values: Array) -> Array:
        """Sum shape (rows, ...) to (curves, ...)."""
        return np.add.reduceat(values, self.starts, axis=0)

    def sum_by_cluster(self, values: Array) -> Array:
        """Sum shape (rows, ...) to (clusters, ...)."""
        return np.add.reduceat(values, self.cluster_starts, axis=0)

    def as_matrix(self, values: Vector) -> Matrix:
        """Lay one value a row out as (curves, distinct times): NaN in gaps, replicates averaged."""
        shape = (self.n_curves, len(self.grid))
        cell = self.curve * shape[1] + self.grid_index
        totals = np.bincount(cell, values, shape[0] * shape[1])
        counts = np.bincount(cell, minlength=len(totals))
        means: Vector = np.divide(
            totals, counts, out=np.full(len(totals), np.nan), where=counts > 0
        )
        return means.reshape(shape)
