"""Each module with a `section()` writes its part of docs/performance.md."""
