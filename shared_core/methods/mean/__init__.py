"""Tests of a mean curve's shape, and of differences between groups."""
