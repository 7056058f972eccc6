"""What a study may ask for, and what it reports."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    JsonValue,
    ValidationInfo,
    field_validator,
)

from shared_core.base.schema import Input, Output
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.framework.method import Calibration
from shared_core.framework.results import Summary
from shared_core.simulation.dropout import After, Cause, Where
from shared_core.studies.replicates import RejectionRate

StudyKind = Literal["scenario", "power", "placebo"]

T = TypeVar("T")
Axis = Annotated[
    list[T],
    Field(min_length=1, max_length=50),
    # R's JSON writers turn a vector of one into a scalar.
    BeforeValidator(lambda given: [given] if isinstance(given, int | float | str) else given),
    AfterValidator(lambda values: sorted(set(values))),
]
MAX_SUBJECTS = 100_000
Subjects = Annotated[int, Field(ge=2, le=MAX_SUBJECTS)]
Shape = Literal["linear", "step", "constant"] | Annotated[list[float], Field(max_length=1000)]


class StudyBase(Input):
    """What every kind of study shares."""

    test: str
    """The test to run on each simulated data set. It must give a p-value."""
    options: dict[str, JsonValue] = Field(default={}, validate_default=True)
    """The test's options. Defaults that depend on the data are settled for each data set."""
    calibrations: Axis[Calibration] | None = None
    """The calibrations to compare on the same data sets, in place of `options.calibration`. By
    default, a placebo study of a Gaussian response takes both, and the others take `robust`."""
    replicates: int = Field(default=500, ge=10, le=100_000)
    """How many data sets to simulate for each row of the table."""

    @field_validator("options")
    @classmethod
    def _fill_options(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if info.data.get("test") not in METHODS:
            return given
        options: Input = METHODS[info.data["test"]].options.model_validate(given)
        if getattr(options, "inference", "auto") != "auto" and "checks" not in given:
            # A study reads only the p-value, which the checks of a model as written do not change.
            options = options.model_copy(update={"checks": False})
        # Whether the calibration was named decides which ones are run.
        unnamed = {"calibration"} - options.model_fields_set
        return options.model_dump(mode="json", exclude=unnamed)


class ScenarioStudy(StudyBase):
    """A paper's model, at every combination of subjects, visits and effects. It takes no data."""

    kind: Literal["scenario"]
    scenario: str | None = Field(default=None, max_length=100)
    """By default, the first scenario that suits the test."""
    settings: dict[str, JsonValue] = {}
    """The scenario's own settings, apart from subjects, visits and effect."""
    subjects: Axis[Subjects] | None = None
    """By default, the scenario's own number."""
    visits: Axis[Annotated[int, Field(ge=1, le=100_000)]] | None = None
    """Visits for each subject. By default, the scenario's own number."""
    effects: Axis[Annotated[float, Field(ge=-1e6, le=1e6)]] = [0.0]
    """Departures from the null hypothesis, on the paper's scale. At zero it holds."""


class PowerStudy(StudyBase):
    """Data simulated from a model of your pilot data, with other numbers of subjects or visits."""

    kind: Literal["power"]
    columns: Columns
    difference: float | None = None
    """The difference to detect between two arms, in the response's units after any transform. It
    holds where `mixed-model` compares the groups, and for another test at the last visit.
    By default, the pilot's own effect is used."""
    shape: Shape | None = None
    """How the difference arises: `linear` from zero at the first visit (the default), a `step`
    straight after the first visit, `constant` throughout, or its relative size at each visit."""
    dropout: float | None = Field(default=None, ge=0, le=0.9)
    """The share of subjects who leave before the last visit. By default, visits are missed as
    they were in the pilot."""
    dropout_after: Cause = "random"
    """Whether subjects leave at random, or more often after a high or a low value."""
    search: bool | None = None
    """Whether to search for the number of subjects that reaches `wanted_power`. By default, if
    there is a `difference` and no `subjects`."""
    max_subjects: Subjects | None = None
    """The most subjects, in all, that a search may try. By default, ten times its first guess."""
    subjects: Axis[Subjects] | None = None
    """The numbers to try, in all arms together, in place of a search. By default, once, twice
    and four times the pilot's number."""
    visits: Axis[Annotated[float, Field(ge=1, le=100_000)]] | None = None
    """The average number of visits in a curve. By default, the pilot's."""
    effects: Axis[Annotated[float, Field(ge=0, le=100)]] = [1.0]
    """Multiples of `difference`, or else of the pilot's departure from the null hypothesis. At
    zero the null holds."""
    wanted_power: float = Field(default=0.8, gt=0, lt=1)
    """The power to reach."""
    covariance_basis: int | None = Field(default=None, ge=1, le=20)
    """The B-splines that describe each subject's own curve. By default AIC chooses, for a test of
    the covariance among models richer than its null. More take more noise for structure."""

    @property
    def is_search(self) -> bool:
        return bool(self.difference and not self.subjects) if self.search is None else self.search


class PlaceboStudy(StudyBase):
    """Your own data with the null hypothesis made true, to count the test's false alarms there."""

    kind: Literal["placebo"]
    columns: Columns
    placebo: str | None = Field(default=None, max_length=100)
    """By default, the first placebo that suits the test and the data."""
    dropout: float = Field(default=0.0, ge=0, le=0.9)
    """The share of subjects who then leave for good, by a chance that follows their values."""
    dropout_after: After = "high"
    """Whether a high or a low value makes a subject likelier to leave."""
    dropout_in: Where = "everyone"
    """`one-group` lets only the last group leave, which is what misleads a comparison."""


KINDS: dict[str, type[StudyBase]] = {
    "scenario": ScenarioStudy,
    "power": PowerStudy,
    "placebo": PlaceboStudy,
}


class StudyRate(RejectionRate):
    """One row of a study's table."""

    subjects: int
    visits: float
    """The average number in a curve."""
    effect: float
    """Zero where the null hypothesis holds, as it does in every placebo."""
    calibration: Literal["robust", "published"] | None
    """Null for a test that has only one."""


class SubjectsNeeded(Output):
    """The fewest subjects, of those tried, that reach the wanted power."""

    visits: float
    effect: float
    calibration: Literal["robust", "published"] | None
    subjects: int | None
    """Null if no number that was tried reaches it."""


class SampleSize(Output):
    """Where the power curve crosses the wanted power. Subjects are counted as they enrol."""

    visits: float
    effect: float
    calibration: Literal["robust", "published"] | None
    subjects: int
    """In all arms together."""
    per_arm: int | None
    """Null unless the subjects are shared equally among separate groups."""
    lower: int
    upper: int
    """A 95% interval for `subjects`, which covers the simulation's own error and no other."""


class Assumed(Output):
    """What a study of a stated difference took to be true."""

    difference: float
    margin: float = 0.0
    """The nearest difference under H0. An effect e stands for margin + e (difference − margin)."""
    shape: Shape
    time: float
    """When the difference holds, in the user's units."""
    deviation: float
    """The response's standard deviation at that time, given the arm and the covariates."""
    unadjusted_deviation: float | None = None
    """The same, given the arm alone. Null without covariates."""

    def at(self, effect: float) -> float:
        """Return the true difference that an effect stands for."""
        return self.margin + effect * (self.difference - self.margin) + 0.0


class PowerFindings(Output):
    """What only a power study reports."""

    wanted_power: float
    effect: float | None
    """The effect that `smallest_size` is for: 1 if that was tried, else the least above zero."""
    smallest_size: StudyRate | None
    """The row with the fewest observations that reaches the wanted power, or null if none does.
    Of two calibrations, it is for `robust`."""
    subjects_needed: list[SubjectsNeeded]
    pilot_p_value: float | None
    """The test's p-value on the pilot data itself. Null with a `difference`."""
    covariance_basis: int
    """The B-splines that described each subject's own curve. Up to 4 make it a polynomial."""
    sample_size: SampleSize | None = None
    """The answer: for `effect`, and the visits nearest to the pilot's. Null if the sizes tried do
    not show where the power crosses `wanted_power`."""
    sample_sizes: list[SampleSize] = []
    """The same for each number of visits, effect and calibration whose crossing shows."""
    assumed: Assumed | None = None
    """Null without a `difference`."""
    dropout: float | None = None
    """As it was asked for."""
    dropout_after: Cause = "random"
    sides: int = 2
    null_hypothesis: str | None = None
    """What the test is to reject, unless that is no effect, with two sides."""
    formula: str | None = None
    """The model that each simulated study is analysed by, for a test that takes one."""
    covariates: list[str] = []
    """The columns that the analysis adjusts for, or tests."""
    searched: bool = False
    """Whether a search chose the sizes of `rates`."""


class StudyDetails(Output):
    """Details of a study."""

    kind: StudyKind
    source: str
    """The name of the scenario or the placebo, or `pilot`."""
    description: str
    """How the data sets were made."""
    alpha: float
    n_resamples: int | None
    """The resamples of each test, if it takes any."""
    rates: list[StudyRate]
    levels: list[float]
    """The levels at which `rates_by_level` counts."""
    rates_by_level: list[list[float | None]]
    """For each row of `rates`, the share of its p-values at or below each level. Where the null
    hypothesis holds, a calibrated test gives the levels themselves."""
    power: PowerFindings | None


class StudyResult(Summary):
    """A study's answer. Its `statistic`, `p_value` and `reject` are null.

    `sample` describes your data or, for a scenario, one data set of the first row.
    `provenance.data_sha256` is empty where no file was read.
    """

    details: StudyDetails
