"""Every test's time on the real data sets, with its default options."""

from functools import partial
from typing import Any

from benchmarks import real_data, timing
from benchmarks.pages import table
from shared_core import DataError, run_test
from shared_core.catalogue import METHODS

# Each file's subject, time and response, then its group and its covariate.
FILES = {
    "cd4.csv": ("subject", "month", "log_count", None, None),
    "dti.csv": ("subject", "position", "fa", "group", "group"),
    "child_growth.csv": ("subject", "day", "height", "sex", "weight"),
    "gait.csv": ("subject", "cycle", "knee", None, "hip"),
    "progesterone.csv": ("cycle", "day", "log_progesterone", "group", "group"),
}


def work(test: str, file: str) -> Any:
    subject, time, response, group, covariate = FILES[file]
    columns: dict[str, Any] = {"subject": subject, "time": time, "response": response}
    if test.startswith(("mean-", "effect-", "checkup")):
        columns["group"] = group
    if METHODS[test].needs.covariates == "required" and covariate:
        columns["covariates"] = [covariate]
    return partial(run_test, test, real_data.read(file), seed=1, **columns)


def milliseconds(test: str, file: str) -> str:
    try:
        return f"{1000 * timing.seconds(work(test, file), 2):,.0f}"
    except DataError:
        return ""


def section() -> str:
    rows = [[f"`{test}`", *(milliseconds(test, file) for file in FILES)] for test in METHODS]
    return f"""## Every test on the real data

Milliseconds from a DataFrame to the result, with default options. The tests of a mean and the
checkup get the file's groups. An empty cell is a test that the file's design does not suit.

{table(["Test", *(f"`{file}`" for file in FILES)], rows)}
"""
