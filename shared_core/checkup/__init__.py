"""One job that runs the tests which fit the design, and says which model the data supports."""

from shared_core.checkup.run import METHOD

__all__ = ["METHOD"]
