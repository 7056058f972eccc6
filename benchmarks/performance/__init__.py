"""Each module with a `section()` writes its file in benchmarks/results/performance."""
