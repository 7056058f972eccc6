"""From a formula to a model."""
