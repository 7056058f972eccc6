"""Measurements that write the evidence pages. Run `python -m benchmarks --help`."""
