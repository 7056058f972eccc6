"""Remake the pictures under docs/images, from reports on the simulated example.

It needs the `dev` extra, and Chromium on the path.
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from benchmarks.browser import launch_chromium  # noqa: E402
from services.job_requests import Source, local_job, parse_analysis  # noqa: E402
from services.reports.content import presentation_of  # noqa: E402
from services.reports.page import render_report  # noqa: E402
from services.reports.sheet import figure_svg  # noqa: E402
from shared_core.framework.runner import run_blocks  # noqa: E402
from shared_core.simulation.example import example_table  # noqa: E402

WIDTH = 900
COLUMNS = {"subject": "patient", "time": "week", "response": "score", "group": "arm"}


def main() -> None:
    chromium = shutil.which("chromium") or sys.exit("chromium is not on the path.")
    source = Source(example_table(120, dropout=True), "")
    plan = parse_analysis({"test": "mixed-model", "columns": COLUMNS, "seed": 1}).plan(source)
    job = local_job("test", plan.request, run_blocks(plan.work).model_dump(mode="json"))
    shown = presentation_of(job, source)
    effect, *_, seen, curves = shown.figures
    panels = [
        curves.panels[0].model_copy(update={"title": "Mean of those seen"}),
        seen.panels[0].model_copy(update={"title": seen.title}),
    ]
    figures = {"tutorial-data": curves.model_copy(update={"panels": panels})}
    figures["tutorial-effect"] = effect
    with sync_playwright() as playwright:
        page = launch_chromium(playwright, chromium).new_page(
            viewport={"width": WIDTH, "height": 600}, device_scale_factor=1.5
        )
        page.set_content(render_report(job, source))
        save_the_top(page)
        for name, figure in figures.items():
            page.goto("about:blank")
            page.set_content(figure_svg(figure, shown.colours))
            save(name, page.locator("svg").first.screenshot())


def save_the_top(page: Page) -> None:
    first = page.locator("figure").first.bounding_box()
    top = {"x": 0, "y": 0, "width": WIDTH, "height": first["y"] + first["height"] + 12}
    save("report", page.screenshot(full_page=True, clip=top))


def save(name: str, screenshot: bytes) -> None:
    picture = Image.open(io.BytesIO(screenshot)).convert("RGB")
    compact = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
    compact.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
