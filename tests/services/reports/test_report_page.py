import base64
import csv
import hashlib
import io
import re
from html.parser import HTMLParser
from urllib.request import urlopen
from xml.etree import ElementTree

import numpy as np
import pytest

from services.job_requests import Source, local_job
from services.reports.content import presentation_of
from services.reports.effect_table import headline
from services.reports.page import render_report
from services.work import PARSERS, example_request
from shared_core.catalogue import METHODS
from shared_core.data.curves import Variables
from shared_core.framework.citations import HEMERIK, HOLM, STAICU, cited_in
from shared_core.framework.runner import run_blocks
from shared_core.inference.effects import Naming, effects_of
from shared_core.inference.vcov import LinearEstimates
from tests.support import TABLE
from tests.typed_text import LABELS, NAMES, NOTE, TYPED_TABLE

SOURCE = Source(TYPED_TABLE, "ab" * 32)
SHAPES = {"svg", "title", "desc", "defs", "clipPath", "g", "use", "image"}
SHAPES |= {"rect", "circle", "path", "text", "tspan"}


class Page(HTMLParser):
    """A page's elements, and its text by the innermost of a few kinds of element."""

    PLACES = ("svg", "style", "figure", "main")

    def __init__(self, html):
        super().__init__()
        self.elements, self.text, self._open = [], dict.fromkeys(self.PLACES, ""), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._open += [tag] * (tag in self.PLACES)

    def handle_endtag(self, tag):
        if tag in self.PLACES:
            assert self._open.pop() == tag

    def handle_data(self, data):
        if self._open:
            self.text[self._open[-1]] += data

    def values(self, *names):
        return [found[name] for _, found in self.elements for name in names if name in found]

    def files(self):
        links = [found for tag, found in self.elements if tag == "a"]
        return {a["download"]: urlopen(a["href"]).read().decode("utf-8-sig") for a in links}


def renamed(value):
    if isinstance(value, dict):
        return {key: renamed(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(renamed, value))
    return (NAMES | LABELS).get(value, value)


def finished(document, kind="test", source=SOURCE):
    plan = PARSERS[kind](document | {"metadata": {NOTE: NOTE, "nested": [NOTE[:5]]}}).plan(source)
    return plan.request, run_blocks(plan.work).model_dump(mode="json")


def example(name):
    document = renamed(example_request(METHODS[name]))
    if "n_resamples" in METHODS[name].options.model_fields:
        document["options"]["n_resamples"] = 99
    return document


@pytest.fixture(scope="module")
def job():
    request, result = finished(example("mean-l2"))
    shown = {"kind": "test", "test": "mean-l2", "status": "succeeded", "error": None}
    return shown | {"request": request.model_dump(mode="json"), "result": result}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", METHODS)
def test_every_report_is_whole_inert_and_shows_text_as_typed(name):
    request, result = finished(example(name))
    html = render_report(local_job("test", request, result), SOURCE)
    page = Page(html)

    assert result["conclusion"] in page.text["main"]
    methods = page.text["main"].partition("\nMethods\n")[2].partition("The analysis used")[0]
    papers = cited_in(methods)
    assert all(paper in page.text["main"] for paper in papers)
    years = set(re.findall(r"(?<![\d,.])(?:19|20)\d\d(?=[);])", methods))
    assert all(any(f"({year})" in paper for paper in papers) for year in years)
    assert f"curvecheck {result['provenance']['version']} with random seed 1." in page.text["main"]
    assert page.text["main"].count(NOTE) == 2
    assert NAMES["week"] in page.text["svg"]
    assert NAMES["score"] in page.text["svg"]
    if request.columns.group:
        assert all(label in page.text["figure"] for label in LABELS.values())
    assert not re.search(r"\bP0[1-9]\b", re.sub(r'"data:[^"]*"', "", html))

    assert not {tag for tag, _ in page.elements} & {"script", "img", "b", "i"}
    assert not page.values("style", "src", "onerror")
    ids = page.values("id")
    assert len(ids) == len(set(ids))
    links = [link.removeprefix("url(").rstrip(")") for link in page.values("href", "clip-path")]
    assert all(link.startswith("data:") or link[1:] in ids for link in links)
    assert len(html.encode()) < 750_000

    files = page.files()
    pictures = [ElementTree.fromstring(text) for name, text in files.items() if ".svg" in name]
    assert len(pictures) == html.count("<figure>")
    assert len(files) - len(pictures) == html.count('<section class="table">')
    assert {e.tag.partition("}")[2] for picture in pictures for e in picture.iter()} <= SHAPES
    words = "".join(text for picture in pictures for text in picture.itertext())
    typed = [NAMES["score"], *(LABELS.values() if request.columns.group else [])]
    assert all(text in words for text in typed)
    assert not re.search(r"\bP0[1-9]\b", words)


def test_a_report_cites_only_what_ran():
    def cited(name, **options):
        document = example(name)
        request, result = finished(document | {"options": document["options"] | options})
        return presentation_of(local_job("test", request, result), None).citations

    assert {HEMERIK, STAICU} <= set(cited("mean-plrt"))
    assert cited("mean-plrt", calibration="published") == [STAICU]


def effect_of(names, value, se, df, naming):
    return effects_of(names, LinearEstimates(*np.array([[value], [se], [df]])), [naming], 0.05)[0]


def test_the_effect_and_its_interval_come_first(job):
    names = Variables(**job["result"]["variables"])
    effect = effect_of(names, -4.3985, 1.6805, 133, Naming("arm", ("=B", "A"), time=4))
    html = render_report(job | {"result": job["result"] | {"effects": [effect.model_dump()]}}, None)
    assert "<strong>−4.4</strong> (95% interval −7.7 to −1.1)" in html
    assert html.index('id="effect"') < html.index('id="answer"') < html.index("<table")
    assert html.index("<table") < html.index("<figure>")
    _, row = csv.reader(io.StringIO(Page(html).files()["table-1.csv"]))
    assert list(map(float, row[1:5])) == [-4.3985, effect.lower, effect.upper, effect.p_value]


def test_a_cell_of_an_interaction_is_not_called_a_unit(job):
    names = Variables(**job["result"]["variables"])
    effect = effect_of(names, 0.4, 0.1, 100, Naming("sex[male]:arm[B]")).model_dump()
    assert "interaction sex[male]:arm[B]" in headline(job["result"] | {"effects": [effect]}).what


def test_the_headline_says_when_its_interval_is_not_the_answer(job):
    names = Variables(**job["result"]["variables"])
    effect = effect_of(names, 0.4, 0.1, 100, Naming("arm", ("B", "A"))).model_dump()
    result = job["result"] | {"effects": [effect], "reject": True}
    assert not headline(result).caution
    assert "average alone" in headline(result | {"reject": False}).caution
    doubted = {"contrasts": [effect | {"sandwich": {"lower": -0.121, "upper": 0.921}}]}
    assert "−0.12 to 0.92" in headline(result | {"details": doubted}).caution


def test_the_policy_allows_the_one_style_sheet_and_nothing_inline(job):
    page = Page(render_report(job, SOURCE))
    (policy,) = [found["content"] for _, found in page.elements if "http-equiv" in found]
    digest = base64.b64encode(hashlib.sha256(page.text["style"].encode()).digest()).decode()
    assert policy.startswith(f"default-src 'none'; style-src 'sha256-{digest}';")
    assert "unsafe" not in policy


def test_the_answer_comes_first_then_warnings_pictures_and_methods(job):
    warned = job["result"] | {"warnings": [{"code": "x", "message": "Beware <this>."}]}
    html = render_report(job | {"result": warned}, SOURCE)
    marks = ['id="answer"', "Beware &lt;this&gt;.", "<svg", 'id="methods"']
    places = list(map(html.index, marks))
    assert places == sorted(places)


def test_a_report_outlives_its_table(job):
    with_table, without = render_report(job, SOURCE), render_report(job, None)
    assert without.count("<figure>") == with_table.count("<figure>") - 1 > 0
    assert "expired or was deleted" in without
    assert "expired or was deleted" not in with_table


def test_a_failed_job_gives_its_cause_and_its_curves(job):
    error = {"code": "degenerate_data", "detail": f"Cannot fit {NOTE}."}
    page = Page(render_report(job | {"status": "failed", "result": None, "error": error}, SOURCE))
    assert f"This job failed, so there is no result. Cannot fit {NOTE}." in page.text["main"]
    assert "p-value" not in page.text["main"]
    assert NAMES["score"] in page.text["svg"]


def test_a_result_in_another_versions_shape_keeps_its_answer(job):
    page = Page(render_report(job | {"result": job["result"] | {"details": {"old": 1}}}, SOURCE))
    assert job["result"]["conclusion"] in page.text["main"]
    assert "Another version" in page.text["main"]


def test_control_characters_in_metadata_are_spelt_out(job):
    request = job["request"] | {"metadata": {"note": "a\x00b\u202ec\u3000d"}}
    assert "a\\x00b\\u202ec\u3000d" in render_report(job | {"request": request}, None)


def test_a_screens_report_ranks_its_outcomes_with_a_plot_for_each():
    parts = {"subject": NAMES["patient"], "time": NAMES["week"], "group": NAMES["arm"]}
    outcomes = [NAMES["sleep"], NAMES["patient"][::-1], NAMES["score"]]
    moved = TABLE.score + 20 * (TABLE.arm == "treated")
    source = Source(TYPED_TABLE.assign(**{outcomes[1]: "text", outcomes[2]: moved}), "")
    document = {"test": "mean-l2", "columns": parts, "responses": outcomes, "seed": 1}
    request, result = finished(document, "screen", source)
    html = render_report(local_job("screen", request, result), None)
    page = Page(html)
    _, *rows = csv.reader(io.StringIO(page.files()["table-1.csv"]))
    tested = sorted((row["rank"], row["label"]) for row in result["details"]["rows"][::2])
    assert [row[0] for row in rows] == [label for _, label in tested]
    assert html.count('<td class="plot"><svg') == 2
    assert html.count('<tr class="strong">') == result["details"]["alarms"] > 0
    assert result["details"]["rows"][1]["error"]["message"] in page.text["main"]
    assert HOLM in page.text["main"]
    assert not {tag for tag, _ in page.elements} & {"script", "img", "b", "i"}


@pytest.mark.parametrize("kind", ["scenario", "placebo"])
def test_a_study_has_a_report(kind):
    columns = {"subject": "patient", "time": "week", "response": "score", "group": "arm"}
    own = {"subjects": [20], "effects": [0, 2]} if kind == "scenario" else {"columns": columns}
    source = None if kind == "scenario" else Source(TABLE, "")
    document = {"kind": kind, "test": "mean-l2", "replicates": 10, "seed": 1, **own}
    request, result = finished(document, "study", source)
    page = Page(render_report(local_job("study", request, result), source))
    assert result["conclusion"] in page.text["main"]
    assert f"{result['details']['rates'][0]['upper']:.1%}" in page.text["main"]
    assert page.text["svg"]
    assert ("Columns" in page.text["main"]) == (kind == "placebo")
