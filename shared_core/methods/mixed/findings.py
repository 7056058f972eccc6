"""The rows in which `checkup` and `mixed-model` report their checks."""

from typing import Literal

from shared_core.base.schema import Output

Topic = Literal["covariance", "trend", "group", "covariate"]


class CheckupFinding(Output):
    """One test of one hypothesis. It is an alarm if `p_adjusted` is at most alpha."""

    test: str
    """The test's name in the catalogue."""
    question: str
    """What was asked, in the user's names."""
    p_value: float
    """The test's own p-value. For `sizer`, that of the largest value on its two maps."""
    p_adjusted: float
    """The p-value after allowing for all the other findings."""
    conclusion: str
    """The answer, by `p_adjusted`."""
    topic: Topic | None = None
    """What the question is about. Like the fields below, it is null in early results."""
    status: Literal["passed", "failed"] | None = None
    """`failed` marks an alarm: the simpler account, such as a line or no difference, fell."""
    borderline: bool | None = None
    """Whether another seed could change the status."""


class CheckupSkip(Output):
    """A question that was not tested."""

    test: str
    """The test's name in the catalogue."""
    question: str
    """What it would have asked."""
    code: str
    """The code of the test's refusal, or `test_failed` for a fault of curvecheck's own."""
    reason: str
    """The cause in words."""
    topic: Topic | None = None
    """What the question is about. Null in early results."""
