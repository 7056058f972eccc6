"""The file that --report names."""

from pathlib import Path

from shared_core.base.errors import DataError


def check_writable(report: Path, table: Path | None) -> None:
    """Refuse a path before the work rather than after it. What is there is left as it is."""
    try:
        existed = report.exists() or report.is_symlink()
        if report.is_file() and table is not None and table.exists() and report.samefile(table):
            raise DataError("unwritable_file", f"The report would overwrite the data in {table}.")
        report.open("ab").close()
        if not existed:
            report.unlink()
    except OSError as error:
        raise _unwritable(report, error) from None


def write_report(report: Path, page: str) -> None:
    try:
        report.write_bytes(page.encode())
    except OSError as error:
        raise _unwritable(report, error) from None


def _unwritable(report: Path, error: OSError) -> DataError:
    return DataError("unwritable_file", f"Cannot write the report to {report}: {error.strerror}.")
