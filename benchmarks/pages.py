"""Write measured sections into the pages under docs/."""

import re
from collections.abc import Iterable, Sequence

from benchmarks.real_data import ROOT


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_section(page: str, name: str, text: str) -> None:
    """Put `text` between the section's markers, or at the end of the page if it is new."""
    path = ROOT / "docs" / f"{page}.md"
    start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    command = f"Command: `python -m benchmarks {page} {name}`"
    block = f"{start}\n{text.strip()}\n\n{command}\n{end}"
    old = path.read_text(encoding="utf-8") if path.exists() else ""
    new, found = re.subn(f"{start}.*{end}", lambda _: block, old, flags=re.DOTALL)
    path.write_text(new if found else f"{old}\n{block}\n", encoding="utf-8")
