"""What a test finds, and the result that users get."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Literal, Self, TypeVar

import numpy
import scipy
from pydantic import ConfigDict

from shared_core.base.schema import Notice, Output
from shared_core.data.attendance import Attendance, attendance_of
from shared_core.data.curves import Curves, Variables
from shared_core.inference.effects import AnyEffect
from shared_core.version import __version__

DetailsT = TypeVar("DetailsT", bound=Output)


@dataclass(frozen=True, kw_only=True)
class Finding(Generic[DetailsT]):
    """A test's own part of the result. The runner adds the rest.

    `conclusion` is a sentence in the user's column names, and never words a pass as proof.
    `curves` is set only by a test that analysed other rows than it was given.
    """

    statistic: float | None
    p_value: float | None
    p_value_se: float | None = None
    conclusion: str
    details: DetailsT
    effects: Sequence[AnyEffect] = ()
    answered_by: str | None = None
    warnings: Sequence[Notice] = ()
    curves: Curves | None = None


class Censored(Output):
    """How many of the observations are known only to lie below a limit, or above one."""

    below: int
    above: int

    @classmethod
    def of(cls, curves: Curves) -> Self:
        if curves.censoring is None:
            return cls(below=0, above=0)
        return cls(below=int((curves.censoring < 0).sum()), above=int((curves.censoring > 0).sum()))


class Sample(Output):
    """What was analysed."""

    subjects: int
    observations: int
    dropped_rows: int
    design: Literal["common", "irregular"]
    clusters: int | None = None
    """The independent units. Like `attendance`, it is null in results from before it was added."""
    attendance: Attendance | None = None
    censored: Censored | None = None

    @classmethod
    def of(cls, curves: Curves) -> Self:
        return cls(
            subjects=curves.n_subjects,
            observations=curves.n_rows,
            dropped_rows=curves.dropped_rows,
            design=curves.design,
            clusters=curves.n_clusters,
            attendance=attendance_of(curves),
            censored=Censored.of(curves),
        )


class Provenance(Output):
    """With the request, enough to repeat the result."""

    version: str
    seed: int
    data_sha256: str
    compute_seconds: float
    reading: dict[str, str | int] | None = None
    """The parameters with which the file was read. Null for a data frame, and for a data set that
    release 0.1 stored."""
    libraries: dict[str, str] | None = None
    """The versions of NumPy and SciPy. Null in results of release 0.1."""

    @classmethod
    def of(cls, seed: int, data_sha256: str, compute_seconds: float) -> Self:
        return cls(
            version=__version__,
            seed=seed,
            data_sha256=data_sha256,
            compute_seconds=compute_seconds,
            libraries={"numpy": numpy.__version__, "scipy": scipy.__version__},
        )


class Summary(Output):
    """A result without its details."""

    test: str
    statistic: float | None
    p_value: float | None
    """A resampling p-value is (1 + k) / (1 + resamples), so it is never 0."""
    p_value_se: float | None
    """The Monte Carlo standard error of the p-value. It is 0 if all signs were enumerated."""
    reject: bool | None
    """Whether `p_value <= alpha`."""
    conclusion: str
    effects: list[AnyEffect] = []
    """How large the groups' differences or the covariates' effects are, the main one first."""
    answered_by: str | None = None
    """The test or formula that gave `p_value`, `reject` and `effects`, if the data contradicts the
    one that was asked for. `details.own_p_value` is then that one's."""
    warnings: list[Notice]
    sample: Sample
    variables: Variables
    provenance: Provenance


class Result(Summary, Generic[DetailsT]):
    """A test's answer."""

    # Pydantic would look for docstrings on whatever line fills in the type, and can fail there.
    model_config = ConfigDict(use_attribute_docstrings=False)

    details: DetailsT


def conclude(p_value: float, alpha: float, *, rejected: str, retained: str) -> str:
    """Return the clause that applies as a sentence with its p-value. Give clauses no full stop."""
    return f"{rejected if p_value <= alpha else retained} ({format_p(p_value)})."


def format_p(p_value: float) -> str:
    return f"p = {p_value:.3g}" if p_value > 1e-300 else "p < 1e-300"
