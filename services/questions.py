"""The questions in plain words: the page offers them, and each is the title of its jobs."""

from pydantic import JsonValue

from services.store.records import Json
from shared_core.base.schema import Output
from shared_core.catalogue import METHODS
from shared_core.data.columns import Use
from shared_core.tables.standards import MEASURE, PARAMETER, is_named


class Question(Output):
    """A common question, and the request that asks it."""

    id: str
    text: str
    test: str
    group: Use | None = None
    """Whether it needs a group or takes none, where the test leaves that open."""
    options: dict[str, JsonValue] = {}
    """The options that the question settles. One that is null must be left out."""


_SHAPES = {
    (True, "zero"): "Do the groups differ?",
    (True, "constant"): "Do the groups change differently?",
    (False, "zero"): "Is the mean ever other than zero?",
    (False, "constant"): "Does the mean change over time?",
}
_LINE: dict[str, JsonValue] = {"degree": 1, "curve": None}


def _of_shape(id: str, has_group: bool, null: str) -> Question:
    group: Use = "required" if has_group else "unused"
    text = _SHAPES[has_group, null]
    return Question(id=id, text=text, test="mean-plrt", group=group, options={"null": null})


QUESTIONS = (
    Question(id="checkup", test="checkup", text="What matters, and which model fits?"),
    _of_shape("differ", True, "zero"),
    _of_shape("change", True, "constant"),
    Question(
        id="when",
        test="mean-bands",
        text="When do the groups differ, and by how much?",
        group="required",
    ),
    Question(id="model", test="mixed-model", text="How large is the effect in my mixed model?"),
    _of_shape("time", False, "constant"),
    Question(
        id="covariate", test="covariate-score", text="Is a covariate related to the response?"
    ),
    Question(
        id="trend", test="mixed-model-cusum", text="Is the trend a straight line?", options=_LINE
    ),
    Question(id="bends", test="sizer", text="Where does the trend bend?", options=_LINE),
    Question(
        id="covariance",
        test="covariance-score",
        text="Is a random intercept and slope enough?",
        options={"null": "linear"},
    ),
)
_TASKS = {
    "test": "{}",
    "screen": "In each outcome: {}",
    "power": "How many subjects does it take to answer “{}”",
    "placebo": "How often does “{}” raise a false alarm on data like this?",
    "scenario": "How often does {test} reject in a simulation?",
}


def question_of(job: Json) -> str:
    """Return what a job asks. It is given as the API shows it."""
    request = job["request"]
    task = request["kind"] if job["kind"] == "study" else job["kind"]
    return _TASKS[task].format(_asked(job["test"], request), test=job["test"])


def measure_of(job: Json) -> str | None:
    """Return what a job's response measured: as its result has it, or else its request."""
    request = job["request"]
    if job["kind"] == "screen" or not (columns := request.get("columns")):
        return None
    if job["result"]:
        names = job["result"]["variables"]
        return str(names.get("measure") or names["response"])
    for name, value in (columns.get("where") or {}).items():
        if isinstance(value, str) and is_named(name, f"{PARAMETER}|{MEASURE}"):
            return value
    response: str | None = columns.get("response")
    return response


def _asked(test: str, request: Json) -> str:
    options, has_group = request.get("options") or {}, _compares_groups(request)
    null = options.get("null")
    if test in ("mean-plrt", "mean-l2"):
        null = null or ("zero" if has_group else "constant")
        beyond = f"Do the groups differ by more than a {null} trend?"
        return _SHAPES.get((has_group, null), beyond if has_group else f"Is the mean {null}?")
    for question in QUESTIONS:
        if (
            question.test == test
            and question.group in (None, "required" if has_group else "unused")
            and all(options.get(name) in (None, own) for name, own in question.options.items())
        ):
            return question.text
    if test == "mean-bands":
        return "When is the mean other than zero?"
    if test.startswith("covariance") and null not in (None, "linear"):
        return f"Is the {null} model of the covariance enough?"
    return METHODS[test].question if test in METHODS else test


def _compares_groups(request: Json) -> bool:
    """A study can deal the subjects into groups of its own."""
    if (request.get("columns") or {}).get("group") or request.get("difference") is not None:
        return True
    if request.get("kind") != "placebo":
        return False
    from shared_core.simulation.catalogue import PLACEBOS

    return request["placebo"] in PLACEBOS and PLACEBOS[request["placebo"]].compares_groups
