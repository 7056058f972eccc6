"""Print a report, and find what the paper has cut."""

import subprocess
from xml.etree import ElementTree

# A4 and the report's margin, in points.
WIDTH, HEIGHT, MARGIN = 595.3, 841.9, 45.3
# A word is put at two opposite corners of each picture and of each row of a table.
MARK = """() => [...document.querySelectorAll(".panel > svg, tbody tr")].map((part, k) => {
    const word = (text, tag, space) => {
        const made = document.createElementNS(`http://www.w3.org/${space}`, tag);
        made.textContent = text;
        made.style.fontSize = "4px";
        return made;
    };
    for (const [corner, share] of [["a", 0], ["z", 1]]) {
        if (part.tagName === "svg") {
            const { x, y, width, height } = part.viewBox.baseVal;
            const text = part.appendChild(word(`Q${k}${corner}Q`, "text", "2000/svg"));
            text.setAttribute("x", x + share * width);
            text.setAttribute("y", y + 5 + share * (height - 6));
            text.setAttribute("text-anchor", share ? "end" : "start");
        } else {
            const cell = part.cells[share * (part.cells.length - 1)];
            const text = cell.appendChild(word(`Q${k}${corner}Q`, "span", "1999/xhtml"));
            cell.style.position = "relative";
            const place = share ? { right: 0, bottom: 0 } : { left: 0, top: 0 };
            Object.assign(text.style, { position: "absolute" }, place);
        }
    }
    return part.closest("figure, section").querySelector("h3").textContent;
})"""


def cut_off(page, pdftotext, path):
    """Return the titles of the figures and tables with a part that is not whole on one page."""
    titles = page.evaluate(MARK)
    # Chromium would shrink every page to fit one wide table, up to a point.
    page.set_viewport_size({"width": round((WIDTH - 2 * MARGIN) * 96 / 72), "height": 900})
    page.emulate_media(media="print")
    too_wide = page.evaluate(
        """[...document.querySelectorAll("table")].filter((table) => table.offsetWidth > innerWidth)
            .map((table) => table.closest("section").querySelector("h3").textContent)"""
    )
    page.pdf(path=path, format="A4")
    boxes = subprocess.run([pdftotext, "-bbox", path, "-"], capture_output=True, check=True).stdout
    pages = {}
    for number, sheet in enumerate(ElementTree.fromstring(boxes).iterfind(".//{*}page")):
        for word in sheet:
            left, top, right, bottom = (
                float(word.get(k)) for k in ("xMin", "yMin", "xMax", "yMax")
            )
            if min(left, top, WIDTH - right, HEIGHT - bottom) > MARGIN - 2:
                pages.setdefault(word.text, set()).add(number)
    assert titles
    ends = ((pages.get(f"Q{k}aQ"), pages.get(f"Q{k}zQ")) for k in range(len(titles)))
    cut = [title for title, (a, z) in zip(titles, ends, strict=True) if not a or a != z]
    return sorted({*too_wide, *cut})
