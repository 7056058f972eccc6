"""Files inside a report, as addresses that a link can save with no script."""

import csv
import io
import re
from dataclasses import dataclass
from urllib.parse import quote

from services.reports.svg import showable
from shared_core.base.plots import Grid

# A spreadsheet runs a cell that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?", re.ASCII)


@dataclass(frozen=True)
class Download:
    name: str
    address: str


def download(name: str, media_type: str, content: str) -> Download:
    body = quote(content, safe=" /:=,;()'")
    return Download(name, f"data:{media_type};charset=utf-8,{body}")


def csv_text(grid: Grid) -> str:
    """Return the whole table, with numbers in full and text that no spreadsheet will run."""
    text = io.StringIO()
    # Without a byte order mark, Excel misreads UTF-8.
    text.write("\ufeff")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, grid.header))
    writer.writerows(map(_cell, row) for row in grid.rows)
    return text.getvalue()


def _cell(value: str | float | None) -> str | float | None:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if value is None:
        return None
    text = showable(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
