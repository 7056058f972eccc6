"""How large a table may be, and the refusal of a larger one."""

from dataclasses import dataclass

from shared_core.base.errors import DataError


class LimitError(DataError):
    """The input is past a limit on its size. The message names the limit."""


@dataclass(frozen=True)
class TableLimits:
    """`max_bytes` holds for the file as sent, and again once it is unpacked."""

    max_bytes: int = 100 * 2**20
    max_rows: int = 2_000_000
    max_columns: int = 5_000
    max_json_depth: int = 32

    def check_bytes(self, count: int) -> None:
        if count > self.max_bytes:
            raise self.too_large()

    def check_shape(self, rows: int = 0, columns: int = 0) -> None:
        if columns > self.max_columns:
            raise LimitError(
                "too_many_columns",
                f"The table has more columns than the limit of {self.max_columns:,} "
                "(max_columns). Send only the columns that the test needs.",
            )
        if rows > self.max_rows:
            raise LimitError(
                "too_many_rows",
                f"The table has more rows than the limit of {self.max_rows:,} (max_rows). "
                "Send fewer subjects or a coarser grid of times.",
            )
        # A sparse or compressed file can describe far more cells than it has bytes. No plain
        # text within the limit can, as each cell takes a separator.
        self.check_bytes(rows * columns)

    def too_large(self) -> LimitError:
        return LimitError(
            "too_large",
            f"Unpacked, the data is larger than the limit of {self.max_bytes:,} bytes "
            "(max_bytes). Send only the rows and columns that the test needs.",
        )
