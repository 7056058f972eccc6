"""Scenarios and placebos for the tests of a mixed model's trend."""

from shared_core.simulation.sources import AnyScenario, Placebo

SCENARIOS: tuple[AnyScenario, ...] = ()
PLACEBOS: tuple[Placebo, ...] = ()
