"""A power study's subjects an arm, beside the textbook's formula for a difference at one visit."""

import numpy as np
from scipy.stats import norm

from benchmarks import rates, real_data
from benchmarks.pages import table
from benchmarks.validation.studies_service import studies
from shared_core.base.arrays import Matrix

FILE = "fev.csv"
COLUMNS = {"subject": "USUBJID", "time": "AVISIT", "response": "FEV1", "group": "ARMCD"}
# The visit, the difference there, the power and the dropout.
CASES = [(4, 5.0, 0.8, 0.0), (3, 2.0, 0.9, 0.0), (4, 5.0, 0.8, 0.3)]


def section() -> str:
    pilot = real_data.read(FILE)
    pilot["FEV1"] = pilot["FEV1"].astype(float)
    pilot["left"] = pilot["FEV1"] - pilot.groupby(["ARMCD", "AVISIT"])["FEV1"].transform("mean")
    covariance = pilot.pivot(index="USUBJID", columns="AVISIT", values="left").cov().to_numpy()
    rows = []
    with studies() as run:
        for visit, difference, power, dropout in CASES:
            answer = run(
                FILE,
                kind="power",
                test="mixed-model",
                columns=COLUMNS,
                options={"at": visit},
                difference=difference,
                wanted_power=power,
                dropout=dropout,
            ).details.power.sample_size
            variance = _variances(covariance, dropout)[visit - 1]
            quantiles = norm.isf(rates.ALPHA / 2) + norm.ppf(power)
            textbook = 2 * variance * (quantiles / difference) ** 2
            rows.append(
                [
                    f"{difference:g} at visit {visit}",
                    f"{power:.0%}",
                    f"{dropout:.0%}",
                    f"{textbook:.1f}",
                    f"{answer.per_arm} ({answer.lower // 2} to {answer.upper // 2})"
                    if answer
                    else "none found",
                    f"{answer.per_arm / textbook:.2f}" if answer else "",
                ]
            )
    header = ["Difference", "Power", "Dropout", "Formula", "Study (95% interval)", "Ratio"]
    return f"""## Power studies beside the textbook's formula

Subjects an arm for a difference at one visit, from `power` studies of `mixed-model` with
`{FILE}` as the pilot and the default 500 data sets a row. The formula is
2 (z₀.₉₇₅ + z_power)² σ² / difference², where σ² is the pilot's variance within arms at that visit.
With dropout, σ² comes from the information that each pattern of visits holds, given the pilot's
covariance. The formula is for a z-test; a t-test needs about one more subject an arm.

{table(header, rows)}"""


def _variances(covariance: Matrix, dropout: float) -> Matrix:
    """Return the variance of each visit's estimated mean, for one enrolled subject."""
    visits = len(covariance)
    staying = (1 - dropout) ** (np.arange(visits) / (visits - 1))
    information = np.zeros_like(covariance)
    for seen, share in enumerate(-np.diff(staying, append=0), 1):
        information[:seen, :seen] += share * np.linalg.inv(covariance[:seen, :seen])
    return np.diag(np.linalg.inv(information))
