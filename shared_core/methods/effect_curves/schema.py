"""The options and the details of `effect-curves`."""

from typing import Literal

from pydantic import Field, field_validator

from shared_core.base.plots import Series
from shared_core.base.schema import Input, Output
from shared_core.formula.grammar import LONGEST_FORMULA, parse_formula
from shared_core.framework.method import Resamples
from shared_core.inference.coefficient_curves import Kind

SummaryKind = Literal["area", "window", "peak", "peak_time", "extreme", "extreme_time"]


class EffectCurvesOptions(Input):
    formula: str | None = Field(default=None, min_length=1, max_length=LONGEST_FORMULA)
    """Fixed terms as in R, such as `knee ~ sex * pain`, without the time: each coefficient is a
    curve over it. By default, the group and the covariates."""
    windows: list[tuple[float, float]] = Field(default=[], max_length=20)
    """Stretches of time to average over, each `[start, end]`."""
    margin: float | None = Field(default=None, gt=0)
    """Find where each band lies within ± this. For a log response, and for odds and rates, it is
    a ratio m, and equivalence runs from 1/m to m."""
    n_resamples: Resamples = 1999

    @field_validator("windows", mode="before")
    @classmethod
    def _accept_one_window(cls, given: object) -> object:
        is_one = (
            isinstance(given, list | tuple) and given and isinstance(given[0], int | float | str)
        )
        return [given] if is_one else given

    @property
    def extra_terms(self) -> list[str]:
        return parse_formula(self.formula).columns if self.formula else []


class EffectCurve(Output):
    """One level against another, one more unit of a covariate, or one cell of an interaction."""

    term: str
    group: str | None
    reference: str | None
    """The levels compared, for a factor's main effect."""
    curve: Series
    """With a band that holds at all times at once. For a binary or count response, a ratio."""
    intervals: list[tuple[float, float]]
    """The `[start, end]` stretches where the band excludes zero, or for a ratio one."""
    equivalent: list[tuple[float, float]] | None
    """With a `margin`, those where it lies within the margin."""
    p_value: float | None
    """Of no effect at any time. Null if the data determines the curve nowhere."""
    p_adjusted: float | None
    """The same, allowing for all the curves."""


class CurveTermTest(Output):
    """That all of a term's curves are zero throughout, given the other terms."""

    term: str
    statistic: float | None
    """The largest |t| over its curves and the times."""
    p_value: float | None
    p_adjusted: float | None
    """Allowing for all the terms."""


class CurveSummary(Output):
    """One number of a group's mean curve, or of an effect. Null where the data does not give it."""

    kind: SummaryKind
    """`area` is the integral over time, and `window` a mean. A difference's `peak` and `peak_time`
    compare the two groups' peaks. `extreme` is the effect's own furthest point from zero."""
    label: str
    term: str | None
    group: str | None
    reference: str | None
    """Null for a group's own mean."""
    start: float | None
    end: float | None
    """The times that it covers."""
    estimate: float | None
    lower: float | None
    upper: float | None


class EffectCurvesDetails(Output):
    formula: str | None
    curves: list[EffectCurve]
    """By term. A main effect beside an interaction is taken at the other terms' means."""
    terms: list[CurveTermTest]
    tested: list[str]
    """The terms behind `p_value`: the group if there is one, or else all."""
    means: list[Series]
    """The adjusted mean of each cell of the factors, with a pointwise band."""
    summaries: list[CurveSummary]
    estimator: Kind
    level: float
    """The confidence level of the bands and the intervals: one less alpha."""
