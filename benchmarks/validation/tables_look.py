"""How often the data checks refuse a table, or warn of it, for a fault that it does not have."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import held
from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves

TABLES = 2000
Parts = dict[str, Any]
# From standard normal values and a scale between 1 and 1,000, to a response.
SHAPES: dict[str, Callable[[np.random.Generator, Vector, float], Vector]] = {
    "Normal, one decimal": lambda _, z, scale: (scale * (1 + z / 5)).round(1),
    "Whole numbers near 99": lambda _, z, scale: (85 + 3 * np.log(2 * scale) * z).round(),
    "Changes around zero, whole": lambda _, z, scale: (scale**0.5 * (z + 2)).round(),
    "Log-normal, whole": lambda _, z, scale: (scale * np.exp(z)).round(),
    "Log-normal with σ = 2, whole": lambda _, z, scale: (scale**0.5 * np.exp(2 * z)).round(),
    "Heavy tails (t, 2 df), whole": lambda rng, z, scale: (
        scale**0.5 * (5 + z / np.sqrt(rng.chisquare(2, len(z)) / 2))
    ).round(),
    "Overdispersed counts": lambda rng, z, scale: rng.poisson(scale**0.4 * np.exp(z - 1)) * 1.0,
    "A scale from 0 to 10": lambda _, z, scale: (np.log(scale) + 2 * z).round().clip(0, 10),
    "Percentages with a ceiling": lambda _, z, scale: (
        (95 + np.log(9 * scale) * z).round().clip(0, 100)
    ),
    "Log-normal, two decimals": lambda _, z, scale: (scale**0.5 * np.exp(z) / 10).round(2),
    "A slider, 0 to 100": lambda _, z, scale: (30 * (np.log10(scale) + z)).round(1).clip(0, 100),
    "Continuous, with zeros": lambda _, z, scale: (scale**0.5 * (z + 0.5)).round(2).clip(0),
    "Binary": lambda _, z, scale: (z > np.log10(scale) / 4) * 1.0,
}


def _parts(subject: str, time: str, response: str, **more: Any) -> Parts:
    return {"subject": subject, "time": time, "response": response} | more


# Each real table, its columns, and the findings for which it has the cause.
REAL: list[tuple[str, Parts, set[str]]] = [
    ("antidepressant.csv", _parts("PATIENT", "VISIT", "CHANGE", group="THERAPY"), set()),
    ("antidepressant.csv", _parts("PATIENT", "RELDAYS", "PGIIMP", covariates=["BASVAL"]), set()),
    ("bone.csv", _parts("idnum", "age", "rspnbmd", group="sex"), set()),
    ("knee.csv", _parts("subject", "pct", "knee", covariates=["sex", "pain"]), set()),
    ("lick.csv", {"subject": "curve", "cluster": "mouse", "wide": True}, set()),
    ("viral_load.csv", _parts("patient", "month", "rna", transform="log"), set()),
    (
        "bcva.csv",
        _parts("USUBJID", "AVISIT", "BCVA_CHG", group="ARMCD", covariates=["BCVA_BL"]),
        set(),
    ),
    ("cd4.csv", _parts("subject", "month", "count"), set()),
    (
        "child_growth.csv",
        _parts("subject", "day", "height", group="sex", covariates=["weight"]),
        set(),
    ),
    ("dti.csv", _parts("subject", "position", "fa", group="group"), set()),
    ("dti_ms.csv", _parts("subject", "position", "fa"), set()),
    (
        "dti_visits.csv",
        _parts("subject", "position", "fa", group="visit", cluster="subject"),
        set(),
    ),
    ("dti_visits.csv", _parts("subject", "position", "fa"), {"pooled_measures"}),
    ("fev.csv", _parts("USUBJID", "AVISIT", "FEV1", group="ARMCD", covariates=["FEV1_BL"]), set()),
    ("gait.csv", _parts("subject", "cycle", "knee", covariates=["hip"]), set()),
    ("ground_force.csv", _parts("subj", "pct", "y", group="speed", cluster="subj"), set()),
    ("ground_force.csv", _parts("subj", "pct", "y", group="speed"), {"reused_ids"}),
    ("pbc.csv", _parts("id", "year", "platelet", group="trt", covariates=["bili", "age"]), set()),
    ("progesterone.csv", _parts("cycle", "day", "log_progesterone", group="group"), set()),
    ("progesterone_nonconceptive.csv", _parts("cycle", "day", "log_progesterone"), set()),
    ("respiratory.csv", _parts("id", "visit", "outcome", group="treat"), {"refused: reused_ids"}),
    ("respiratory.csv", _parts("id", "visit", "outcome", subject_within="center"), set()),
    ("seizures.csv", _parts("subject", "period", "y", group="trt", covariates=["base"]), set()),
    ("weather.csv", _parts("station", "day", "temp", group="region"), set()),
]
_ANY = Needs(group="optional", cluster="optional", covariates="optional", censored=True)


def findings(frame: pd.DataFrame, parts: Parts) -> set[str]:
    """Return the refusal, or the code of every warning apart from the gaps and the family."""
    try:
        curves = build_curves(frame, Columns(**parts), _ANY)
    except DataError as error:
        return {f"refused: {error.code}"} - {"refused: constant_response"}
    return {warning.code for warning in curves.warnings} - {"rows_dropped", "discrete_response"}


def clean_table(rng: np.random.Generator, shape: str) -> tuple[pd.DataFrame, Parts]:
    """Return a faultless trial of random size: at visits or on any days, some in replicate."""
    subjects, visits = int(rng.choice([6, 12, 20, 50, 150])), int(rng.choice([3, 4, 6, 12]))
    days = np.tile(np.arange(visits) * rng.choice([1, 7, 33]), (subjects, 1))
    if rng.random() < 0.4:
        span = int(rng.choice([30, 100, 1000]))
        days = np.sort([rng.choice(span, visits, replace=False) for _ in range(subjects)])
    copies = int(rng.choice([1, 1, 1, 2, 3]))
    subject = np.repeat(np.arange(subjects), visits * copies)
    z = 0.7 * rng.standard_normal(subjects)[subject] + 0.7 * rng.standard_normal(len(subject))
    frame = pd.DataFrame(
        {
            "id": subject + 1,
            "arm": np.array(["placebo", "active"])[subject % 2],
            "age": rng.integers(18, 100, subjects)[subject],
            "sex": rng.choice(["F", "M"], subjects)[subject],
            "site": rng.choice([101, 102, 999], subjects)[subject],
            "time": np.repeat(days, copies),
            "pain": rng.integers(0, 4, len(subject)),
            "y": SHAPES[shape](rng, z, 10 ** rng.uniform(0, 3)),
        }
    )
    frame["y"] = frame["y"].mask(rng.random(len(frame)) < rng.choice([0, 0.1]))
    if copies > 1 and rng.random() < 0.5:
        frame["replicate"] = frame.index % copies + 1
    if copies > 1 and rng.random() < 0.3:
        frame = frame.iloc[np.argsort(frame.index % copies, kind="stable")]
    return frame, _parts("id", "time", "y", group="arm", covariates=["age"])


def section() -> str:
    rng, rows, refusals = np.random.default_rng(0), [], 0
    for shape in SHAPES:
        found = [findings(*clean_table(rng, shape)) for _ in range(TABLES)]
        kinds = Counter(code for codes in found for code in codes)
        refused = sum(count for code, count in kinds.items() if code.startswith("refused"))
        warned = 100 * (sum(map(bool, found)) - refused) / TABLES
        which = ", ".join(f"`{code}` {count}" for code, count in kinds.most_common())
        shown = held(f"{shape} in per cent", warned, 2, at_most=1)
        rows.append([shape, f"{100 * refused / TABLES:.2f}%", f"{shown}%", which])
        refusals += refused
    share = held("refusals in per cent", 100 * refusals / TABLES / len(SHAPES), 2, at_most=0.2)
    wrong = sum(findings(real_data.read(name), parts) != codes for name, parts, codes in REAL)
    return "\n\n".join(
        [
            "## False refusals of tables",
            f"{TABLES:,} faultless trials for each kind of response, with 6 to 150 subjects and "
            "3 to 12 visits, shared or irregular. Two in five have duplicates or triplicates, "
            "side by side or stacked, and half of those number them. "
            f"[The data checks](../../../docs/input.md#data-checks) refused {share}% of all.",
            table(["Response", "Refused", "Warned of", "Findings"], rows),
            f"Of {len(REAL)} analyses of the {len({name for name, _, _ in REAL})} real data sets, "
            f"{held('real analyses misjudged', wrong, 0, at_most=0)} got a finding without its "
            "cause, or lacked one that had it. The only refusal is of `respiratory.csv` without "
            "`subject_within`.",
        ]
    )
