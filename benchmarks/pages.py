"""Write and read the measured sections, a Markdown file each under benchmarks/results/."""

import re
from collections.abc import Iterable, Sequence

from benchmarks.real_data import ROOT

RESULTS = ROOT / "benchmarks" / "results"
Row = dict[str, str]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_section(page: str, name: str, text: str) -> None:
    """Save a section, whose heading becomes the file's title."""
    body = re.sub(r"^#(?=#+ )", "", text.strip(), flags=re.MULTILINE)
    footer = (
        f"Command: `python -m benchmarks {page} {name}`. "
        f"[The manual](../../../docs/{page}.md) gives the conditions that all sections share."
    )
    (RESULTS / page / f"{name}.md").write_text(f"{body}\n\n{footer}\n", encoding="utf-8")


def titles(page: str) -> dict[str, str]:
    """Return each saved section's title, by its name."""
    return {
        path.stem: path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        for path in sorted((RESULTS / page).glob("*.md"))
    }


def read_table(page: str, name: str, column: str) -> list[Row]:
    """Return the rows of a saved section's first table that has this column."""
    if tables := read_tables(page, name, column):
        return tables[0]
    raise LookupError(f"{page}/{name}.md has no table with the column {column!r}")


def read_tables(page: str, name: str, column: str) -> list[list[Row]]:
    text, found = (RESULTS / page / f"{name}.md").read_text(encoding="utf-8"), []
    for block in re.findall(r"(?:^\|.*\n)+", text, flags=re.MULTILINE):
        header, _, *rows = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in block.splitlines()
        )
        if column in header:
            found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found
