"""A placebo study of the pseudo likelihood ratio test on the DTI profiles, through the API."""

from benchmarks.pages import table
from benchmarks.validation.studies_service import RESAMPLES, studies, with_interval

REPLICATES = 1000


def section() -> str:
    with studies() as run:
        result = run(
            "dti.csv",
            kind="placebo",
            test="mean-plrt",
            columns={"subject": "subject", "time": "position", "response": "fa", "group": "group"},
            replicates=REPLICATES,
        )
    details = result.details
    rows = [
        [
            f"`{row.calibration}`",
            f"{100 * shares[details.levels.index(0.01)]:.1f}",
            with_interval(row),
            f"{100 * shares[details.levels.index(0.1)]:.1f}",
        ]
        for row, shares in zip(details.rates, details.rates_by_level, strict=True)
    ]
    return f"""## A placebo study of `mean-plrt` on the DTI profiles

One `placebo` study deals the {result.sample.subjects} subjects of `dti.csv` at random into groups
as large as the patients and the controls, {REPLICATES:,} times, and tests each deal under both
calibrations with {RESAMPLES} resamples. Every rejection is a false alarm. Cells are percentages.

{table(["Calibration", "At 1%", "At 5% (95% interval)", "At 10%"], rows)}

The study concludes: "{result.conclusion}\""""
