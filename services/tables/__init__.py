"""Turn the bytes of a file into a table. Every failure is a `DataError`."""

from services.tables.options import ReadOptions

__all__ = ["ReadOptions"]
