"""The sizes that a power study's table calls for."""

import math
from collections.abc import Collection, Sequence

from shared_core.studies.schema import PowerFindings, SampleSize, StudyRate, SubjectsNeeded
from shared_core.studies.search import crossing


def line_of(row: StudyRate | SampleSize | SubjectsNeeded) -> tuple[float, float, str | None]:
    """Return what the rows of one power curve share."""
    return row.visits, row.effect, row.calibration


def main_effect(effects: Collection[float]) -> float | None:
    """Of effects above zero, return the one that a conclusion speaks of."""
    return 1.0 if 1 in effects else min(effects, default=None)


def power_findings(
    rates: Sequence[StudyRate], wanted: float, pilot_p_value: float | None, covariance_basis: int
) -> PowerFindings:
    """`rates` is a study's table: subjects rising in each line, `robust` first."""
    tried = [row for row in rates if row.effect > 0]
    enough = [row for row in tried if row.rate is not None and row.rate >= wanted]
    fewest = {line_of(row): row.subjects for row in reversed(enough)}
    effect = main_effect({row.effect for row in tried})
    candidates = [r for r in enough if (r.effect, r.calibration) == (effect, rates[0].calibration)]
    return PowerFindings(
        wanted_power=wanted,
        effect=effect,
        smallest_size=min(
            candidates, key=lambda r: (r.subjects * r.visits, -r.lower), default=None
        ),
        subjects_needed=[
            SubjectsNeeded(
                visits=row.visits,
                effect=row.effect,
                calibration=row.calibration,
                subjects=fewest.get(line),
            )
            for line, row in {line_of(row): row for row in tried}.items()
        ],
        pilot_p_value=pilot_p_value,
        covariance_basis=covariance_basis,
    )


def sample_sizes(
    rates: Sequence[StudyRate], wanted: float, step: int, arms: int | None
) -> list[SampleSize]:
    """Return each power curve's crossing, rounded up to a multiple of `step`."""
    sizes = []
    for line, example in {line_of(row): row for row in rates if row.effect > 0}.items():
        if found := crossing([row for row in rates if line_of(row) == line], wanted):
            subjects, lower, upper = (step * math.ceil(value / step) for value in found)
            sizes.append(
                SampleSize(
                    visits=example.visits,
                    effect=example.effect,
                    calibration=example.calibration,
                    subjects=subjects,
                    per_arm=subjects // arms if arms else None,
                    lower=lower,
                    upper=upper,
                )
            )
    return sizes
