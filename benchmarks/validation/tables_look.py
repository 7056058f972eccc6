"""How often the look at a table warns of a fault that the table does not have."""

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
    "Binary": lambda _, z, scale: (z > np.log10(scale) / 4) * 1.0,
}


def _parts(subject: str, time: str, response: str, **more: Any) -> Parts:
    return {"subject": subject, "time": time, "response": response} | more


# Each real table, its columns, and the warnings for which it has the cause.
REAL: list[tuple[str, Parts, set[str]]] = [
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
    ("respiratory.csv", _parts("id", "visit", "outcome", group="treat"), {"reused_ids"}),
    ("respiratory.csv", _parts("id", "visit", "outcome", subject_within="center"), set()),
    ("seizures.csv", _parts("subject", "period", "y", group="trt", covariates=["base"]), set()),
    ("weather.csv", _parts("station", "day", "temp", group="region"), set()),
]
_ANY = Needs(group="optional", cluster="optional", covariates="optional")


def look_codes(frame: pd.DataFrame, parts: Parts) -> set[str]:
    """Return the codes of every warning about the table, apart from its gaps and its family."""
    try:
        curves = build_curves(frame, Columns(**parts), _ANY)
    except DataError as error:
        return {error.code} - {"constant_response"}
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
            "time": np.repeat(days, copies),
            "pain": rng.integers(0, 4, len(subject)),
            "y": SHAPES[shape](rng, z, 10 ** rng.uniform(0, 3)),
        }
    )
    frame["y"] = frame["y"].mask(rng.random(len(frame)) < rng.choice([0, 0.1]))
    return frame, _parts("id", "time", "y", group="arm", covariates=["age"])


def section() -> str:
    rng, rows = np.random.default_rng(0), []
    for shape in SHAPES:
        found = [look_codes(*clean_table(rng, shape)) for _ in range(TABLES)]
        kinds = Counter(code for codes in found for code in codes)
        share = 100 * sum(map(bool, found)) / TABLES
        which = ", ".join(f"`{code}` {count}" for code, count in kinds.most_common())
        rows.append([shape, held(f"{shape} in per cent", share, 2, at_most=1) + "%", which])
    wrong = sum(look_codes(real_data.read(name), parts) != codes for name, parts, codes in REAL)
    return "\n\n".join(
        [
            "## False warnings about tables",
            f"{TABLES:,} faultless trials for each kind of response, with 6 to 150 subjects and "
            "3 to 12 visits, shared or irregular. Two in five have duplicates or triplicates, "
            "with no column that numbers them. Any warning from "
            "[the data checks](../../../docs/input.md#data-checks) counts.",
            table(["Response", "Tables warned of", "Warnings"], rows),
            f"Of {len(REAL)} analyses of the {len({name for name, _, _ in REAL})} real data sets, "
            f"{wrong} got a warning without its cause, or lacked one that had it.",
        ]
    )
