import json
import re
import subprocess

import pytest

from benchmarks import headlines
from benchmarks.real_data import ROOT
from services.settings import Settings
from shared_core.catalogue import METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES += sorted((ROOT / "benchmarks").rglob("*.md"))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", headlines.PAGES)
def test_the_headlines_are_short_and_are_those_of_the_saved_results(page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    assert text == headlines.generated(page), "run `python -m benchmarks headlines`"
    assert len(text.splitlines()) <= 100


def test_the_guide_leads_to_every_test():
    guide = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    links = re.findall(r"\[`([a-z0-9-]+)`\]\((methods/[a-z-]+\.md)\)", guide)
    assert {name for name, _ in links} == set(METHODS)
    for name, page in links:
        assert f"`{name}`" in (ROOT / "docs" / page).read_text(encoding="utf-8")


def test_the_operations_page_lists_every_setting_with_its_default():
    text = (ROOT / "docs/operations.md").read_text()
    listed = dict(re.findall(r"^\| `([A-Z_]+)` \| (.*?) \|", text, re.M))
    assert set(listed) == {name.upper() for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        if isinstance(field.default, int | float):
            assert float(listed[name.upper()]) == field.default, name


def test_the_readme_s_curl_call_gives_the_answer_that_it_shows(service, program):
    program("curl")
    readme = (ROOT / "README.md").read_text()
    (command,) = re.findall(r"```sh\n(curl .*?)```", readme, re.S)
    (shown,) = map(json.loads, re.findall(r"```json\n(.*?)```", readme, re.S))
    command = command.replace("http://127.0.0.1:8000", service.url)
    job = json.loads(subprocess.check_output(command, shell=True))
    assert job["status"] == shown["status"]
    assert shown["result"].items() <= job["result"].items()
