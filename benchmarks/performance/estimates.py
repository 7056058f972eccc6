"""How near the estimates that pick a job's lane are to the measured times."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.performance.all_tests import FILES
from benchmarks.timing import held
from services.job_requests import Source, parse_analysis
from services.work import warm_up
from shared_core import DataError
from shared_core.catalogue import METHODS
from shared_core.framework.runner import run_blocks
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

PARTS = ("subject", "time", "response", "group", "covariates")
TRIALS = {"shared times": "shared", "irregular times": "continuous"}


def _tables(subjects: int) -> Iterator[tuple[str, pd.DataFrame, tuple[str | None, ...]]]:
    for file in ("cd4.csv", "dti.csv", "child_growth.csv"):
        yield f"`{file}`", real_data.read(file), FILES[file]
    for label, times in TRIALS.items():
        rng = np.random.default_rng(0)
        data = simulate_trial(rng, ClinicalDesign(subjects=subjects, visits=10, times=times))
        data["dose"] = rng.standard_normal(len(data))
        yield f"Trial, {label}", data, ("subject", "time", "response", "arm", "dose")


def ratio(test: str, data: pd.DataFrame, names: tuple[str | None, ...]) -> float | None:
    """Return the estimate over the processor time, or None if the test refuses the table."""
    columns: dict[str, Any] = dict(zip(PARTS, names, strict=True))
    needs = METHODS[test].needs
    is_used = needs.covariates == "required" and columns["covariates"]
    columns["covariates"] = [columns["covariates"]] if is_used else []
    if needs.group == "unused":
        del columns["group"]
    columns = {part: name for part, name in columns.items() if name}
    try:
        return _measured({"test": test, "columns": columns}, data)
    except DataError:
        return None


def _measured(document: dict[str, Any], data: pd.DataFrame) -> float:
    request, started = parse_analysis(document | {"seed": 1}), time.process_time()
    plan = request.plan(Source(data, "unhashed"))
    run_blocks(plan.work).model_dump(mode="json")
    return plan.cost / (time.process_time() - started)


def _demanding() -> Iterator[tuple[str, float]]:
    """Yield the same ratio for models with many parameters."""
    rng = np.random.default_rng(0)
    columns = {"subject": "subject", "time": "time", "response": "response"}
    long = simulate_trial(rng, ClinicalDesign(subjects=100, visits=100))
    gaps, serial = long.sample(frac=0.9, random_state=0), "response ~ time + ar1h(time | subject)"
    sites = simulate_trial(rng, ClinicalDesign(subjects=900, visits=8))
    sites["site"] = [f"site {k % 45}" for k in pd.factorize(sites["subject"])[0]]
    for label, data, request in (
        ("`ar1h` on 100 visits", long, {"options": {"formula": serial}}),
        ("The same, with gaps", gaps, {"options": {"formula": serial}}),
        (
            "135 fixed effects",
            sites,
            {"options": {"formula": "response ~ site * poly(time, 2) + (1 | subject)"}},
        ),
        (
            "A checkup with a covariate of 45 levels",
            sites,
            {"test": "checkup", "columns": columns | {"covariates": ["site"]}},
        ),
    ):
        yield label, _measured({"test": "mixed-model", "columns": columns} | request, data)


def section(subjects: int = 3000) -> str:
    warm_up()
    factors, labels, rows = [], [], [[f"`{test}`"] for test in METHODS]
    for label, data, names in _tables(subjects):
        labels.append(label)
        for row, test in zip(rows, METHODS, strict=True):
            found = ratio(test, data, names)
            row.append("" if found is None else f"{found:.2f}")
            factors += [max(found, 1 / found)] if found else []
    demanding = dict(_demanding())
    factors += [max(found, 1 / found) for found in demanding.values()]
    worst = held("the worst estimate's factor", max(factors), at_most=3)
    return f"""## Estimates of cost

The service picks a job's lane, splits it and applies `CURVECHECK_MAX_COST_SECONDS` by an estimate
of its time. A cell is that estimate over the processor time from the table to the result, with
default options. The trials are simulated, with {subjects:,} subjects at 10 times. An empty cell is
a test that the table's design does not suit. No estimate is off by more than a factor of {worst}.

{table(["Test", *labels], rows)}

{table(["Many parameters", "Ratio"], [(name, f"{x:.2f}") for name, x in demanding.items()])}"""
