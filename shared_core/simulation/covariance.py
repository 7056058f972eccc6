"""Scenarios and placebos for the tests of a covariance."""

from shared_core.simulation.sources import AnyScenario, Placebo

SCENARIOS: tuple[AnyScenario, ...] = ()
PLACEBOS: tuple[Placebo, ...] = ()
