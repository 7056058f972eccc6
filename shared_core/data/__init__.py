"""Validated curves, and the roles of columns."""
