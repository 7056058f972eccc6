"""Remake docs/images/report.png: the start of a report on the simulated example.

It needs the `dev` extra, and Chromium on the path.
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from benchmarks.browser import launch_chromium  # noqa: E402
from services.job_requests import Source, parse_analysis  # noqa: E402
from services.reports.page import local_report  # noqa: E402
from services.work import example_request  # noqa: E402
from shared_core.catalogue import METHODS  # noqa: E402
from shared_core.runner import run_blocks  # noqa: E402
from shared_core.simulation.example import example_table  # noqa: E402

WIDTH = 900


def main() -> None:
    chromium = shutil.which("chromium") or sys.exit("chromium is not on the path.")
    source = Source(example_table(), "")
    plan = parse_analysis(example_request(METHODS["covariance-score"])).plan(source)
    result = run_blocks(plan.work).model_dump(mode="json")
    with sync_playwright() as playwright:
        page = launch_chromium(playwright, chromium).new_page(
            viewport={"width": WIDTH, "height": 600}, device_scale_factor=1.5
        )
        page.set_content(local_report("test", plan.request, result, source))
        first = page.locator("figure").first.bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH, "height": first["y"] + first["height"] + 12}
        picture = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=top)))
    compact = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    compact.save(ROOT / "docs" / "images" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
