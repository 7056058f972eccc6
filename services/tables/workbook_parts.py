"""What the parts of an .xlsx file show and its reader does not: far cells, and bare formulas."""

import io
import re
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice, pairwise

from services.tables.limits import TableLimits

_SHEET_TAG = re.compile(rb"<(?:\w+:)?sheet\s[^<>]*?:id=[\"']([^\"'<>]*)")
_RELATION = re.compile(rb"<(?:\w+:)?Relationship\s[^<>]*")
_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]{1,3})([0-9]{1,7})"')
_CELL = rb'<c r="([A-Z]{1,3})([0-9]{1,7})"[^<>]*(?<!/)>'
_FILLED = re.compile(_CELL + rb"<(?:f|v|is)[ >]")
_BARE_FORMULA = re.compile(
    _CELL + rb'(?<! t="str">)' + rb"<f(?:[^<>]*/>|[^<>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)
# A reader fills the whole rectangle of a sheet's cells. Past this size, look for what stretches it.
_LARGE_AREA = 5_000_000
_MAX_STRAYS, _FAR_ROWS, _FAR_COLUMNS = 5, 1000, 100


@dataclass
class SheetFaults:
    """`far` holds the references of cells far from the rest, which were `removed` if few.

    `uncalculated` counts, by column from zero, the formulas that have no stored value.
    """

    far: list[str] = field(default_factory=list)
    removed: bool = False
    uncalculated: Counter[int] = field(default_factory=Counter)


def inspect_workbook(data: bytes, limits: TableLimits) -> tuple[bytes, dict[int, SheetFaults]]:
    """Return the workbook without its stray cells, and the faults of each sheet by position.

    The archive must have passed `unzip`, which bounds the size of its parts.
    """
    faults: dict[int, SheetFaults] = {}
    changed: dict[str, bytes] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        seen: dict[str, SheetFaults] = {}
        for place, name in _sheet_parts(archive):
            if name not in seen:
                seen[name], part = _faults(archive.read(name), limits)
                if seen[name].removed:
                    changed[name] = part
            faults[place] = seen[name]
    return (repacked(data, changed) if changed else data), faults


def repacked(data: bytes, changed: dict[str, bytes] | None = None) -> bytes:
    """Return the archive written afresh, with plain headers and any `changed` parts."""
    fresh = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(fresh, "w") as new:
        for name in dict.fromkeys(old.namelist()):
            new.writestr(name, (changed or {}).get(name) or old.read(name))
    return fresh.getvalue()


def _sheet_parts(archive: zipfile.ZipFile) -> list[tuple[int, str]]:
    names = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= names:
        return []
    targets = {}
    for tag in _RELATION.findall(archive.read("xl/_rels/workbook.xml.rels")):
        found = dict(re.findall(rb"\s(Id|Target)=[\"']([^\"']*)", tag))
        target = found.get(b"Target", b"").decode(errors="replace")
        targets[found.get(b"Id")] = target[1:] if target.startswith("/") else f"xl/{target}"
    ids = _SHEET_TAG.findall(archive.read("xl/workbook.xml"))
    return [(place, targets[key]) for place, key in enumerate(ids) if targets.get(key) in names]


def _faults(part: bytes, limits: TableLimits) -> tuple[SheetFaults, bytes]:
    """Return a sheet's faults, and its XML without the stray cells."""
    faults = SheetFaults()
    if b"<f" in part and re.search(rb"</f>(?:<v ?/>|<v></v>|</c>)", part):
        faults.uncalculated.update(_column(found[1]) for found in _BARE_FORMULA.finditer(part))
    last = _FILLED.match(part, max(part.rfind(b'<c r="'), 0))
    corners = [found for found in (_EXTENT.search(part[:5000]), last) if found]
    height = max((int(found[2]) for found in corners), default=0)
    width = max((_column(found[1]) + 1 for found in corners), default=0)
    is_large = (
        height * width > _LARGE_AREA or width > limits.max_columns or height > limits.max_rows
    )
    if not is_large or 10 * part.count(b"</c>") > height * width:
        return faults, part
    rows, columns = set(), set()
    for cell in _FILLED.finditer(part):
        rows.add(int(cell[2]))
        columns.add(cell[1])
    last_row = _before_gap(rows, _FAR_ROWS)
    last_column = _before_gap(set(map(_column, columns)), _FAR_COLUMNS)
    beyond = (
        c for c in _FILLED.finditer(part) if int(c[2]) > last_row or _column(c[1]) > last_column
    )
    far = list(islice(beyond, _MAX_STRAYS + 1))
    faults.far = [(cell[1] + cell[2]).decode() for cell in far]
    faults.removed = 0 < len(far) <= _MAX_STRAYS < part.count(b"</c>") - len(far)
    for cell in reversed(far) if faults.removed else ():
        part = part[: cell.start()] + part[cell.start() :].partition(b"</c>")[2]
    return faults, part


def _before_gap(places: set[int], gap: int) -> int:
    ordered = sorted(places) or [0]
    return next((a for a, b in pairwise(ordered) if b - a > gap), ordered[-1])


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters))) - 1
