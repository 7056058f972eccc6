"""Sections beside the validation's: the library's answers on the real data sets."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import curvecheck
from benchmarks import rates, real_data

Calls = Iterator[tuple[str, Callable[[], Any]]]
FEW_RESAMPLES = {"n_resamples": 199}
LICKS = {"wide": True, "cluster": "mouse", "where": {"session": 1}}
# Each file's subject, time, response, group and covariate, and any other fields.
FILES: dict[str, tuple[str, str | None, str | None, str | None, str | None, dict[str, Any]]] = {
    "antidepressant": ("PATIENT", "VISIT", "CHANGE", "THERAPY", "BASVAL", {}),
    "bcva": ("USUBJID", "AVISIT", "BCVA_CHG", "ARMCD", "BCVA_BL", {}),
    "bone": ("idnum", "age", "rspnbmd", "sex", "sex", {}),
    "cd4": ("subject", "month", "log_count", None, None, {}),
    "child_growth": ("subject", "day", "height", "sex", "weight", {}),
    "dti": ("subject", "position", "fa", "group", "sex", {}),
    "dti_ms": ("subject", "position", "fa", None, None, {}),
    "dti_visits": ("subject", "position", "fa", "visit", "visit", {"cluster": "subject"}),
    "fev": ("USUBJID", "AVISIT", "FEV1", "ARMCD", "FEV1_BL", {}),
    "gait": ("subject", "cycle", "knee", None, "hip", {}),
    "ground_force": ("subj", "pct", "y", "speed", "speed", {"cluster": "subj"}),
    "knee": ("subject", "pct", "knee", "pain", "sex", {}),
    "lick": ("curve", None, None, None, "lick_rate", LICKS),
    "pbc": ("id", "year", "platelet", "trt", "bili", {}),
    "progesterone": ("cycle", "day", "log_progesterone", "group", "group", {"cluster": "woman"}),
    "progesterone_nonconceptive": ("cycle", "day", "log_progesterone", None, None, {}),
    "respiratory": ("id", "visit", "outcome", "treat", "baseline", {"subject_within": "center"}),
    "seizures": ("subject", "period", "y", "trt", "lbase", {}),
    "viral_load": ("patient", "month", "rna", None, None, {}),
    "weather": ("station", "day", "temp", "region", "region", {}),
}
FORMULAS = [
    ("fev", "FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID)"),
    *(
        ("fev", f"FEV1 ~ ARMCD * AVISIT + {structure}(AVISIT | USUBJID)")
        for structure in ("cs", "csh", "ar1", "ar1h")
    ),
    ("pbc", "log(bili) ~ year * trt + age + (year | id)"),
    ("pbc", "albumin ~ trt * (year + I(year^2)) + (year || id)"),
    ("progesterone", "log_progesterone ~ group * bs(day, df=5) + (1 | woman/cycle)"),
    ("seizures", "y ~ trt + lbase + period"),
]


def call(function: Callable[..., Any], test: str, file: str, **settings: Any) -> Callable[[], Any]:
    """Return a call of the library on a file, with those of its columns that the test takes."""
    subject, time, response, group, covariate, more = FILES[file]
    method = rates.METHODS[test]
    columns = {"subject": subject, "time": time, "response": response, **more}
    if method.needs.cluster == "unused":
        columns.pop("cluster", None)
    if method.needs.group != "unused":
        columns["group"] = group
    if covariate and method.needs.covariates != "unused" and covariate != columns.get("group"):
        columns["covariates"] = [covariate]
    if "formula" in settings:
        columns = {"subject": subject, "time": time, "group": group}
    if "n_resamples" in method.options.model_fields:
        settings |= FEW_RESAMPLES
    keywords = {name: value for name, value in (columns | settings).items() if value is not None}
    return partial(function, test=test, data=real_data.FOLDER / f"{file}.csv", seed=1, **keywords)


def every_test() -> Calls:
    for file in FILES:
        for test in rates.METHODS:
            yield f"{test} on {file}", call(curvecheck.run, test, file)


def formulas() -> Calls:
    for file, formula in FORMULAS:
        yield formula, call(curvecheck.run, "mixed-model", file, formula=formula)


def studies_and_screens() -> Calls:
    study = partial(call, curvecheck.study, replicates=10)
    power = partial(study, kind="power", subjects=[60])
    yield "power of mean-plrt", power("mean-plrt", "antidepressant", difference=2, dropout=0.2)
    yield "power of covariate-score", power("covariate-score", "gait")
    yield "power of mixed-model-cusum", power("mixed-model-cusum", "cd4")
    yield "power with counts", power("mean-plrt", "seizures")
    yield "placebo with dropout", study("mixed-model", "fev", kind="placebo", dropout=0.3)
    responses = ["bili", "albumin", "platelet", "protime"]
    for test in ("mixed-model", "covariance-score"):
        screen = call(curvecheck.screen, test, "pbc", response=None, responses=responses)
        yield f"screen with {test}", screen


SECTIONS = {
    "real_tests": every_test,
    "real_formulas": formulas,
    "real_studies": studies_and_screens,
}
