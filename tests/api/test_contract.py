import json
import re
from collections import Counter

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from benchmarks.real_data import ROOT
from tests import support
from tests.api.contract import CONTRACT, EXAMPLES, schema_errors

OPERATIONS = [(path, method) for path, methods in CONTRACT["paths"].items() for method in methods]
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
RECORDED = json.loads((ROOT / "api/examples.json").read_bytes())


def test_the_committed_contract_is_current():
    committed = json.loads((ROOT / "openapi/openapi.json").read_text(encoding="utf-8"))
    # Compared apart, since pytest would print both documents whole.
    is_current = committed == json.loads(json.dumps(CONTRACT))
    assert is_current, "run `make openapi`"


def test_every_reference_resolves_and_no_two_models_share_a_name():
    used = Counter(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(CONTRACT)))
    assert set(used) == set(CONTRACT["components"]["schemas"])
    assert [name for name in used if "__" in name] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_works_and_its_job_fits_the_schema(service, name):
    path, body = EXAMPLES[name]
    job = support.ended(service.http, support.submit(service.http, body, path))
    assert job["status"] == "succeeded", job["error"]
    assert schema_errors("Job", job) == []


def test_every_json_answer_shows_examples_that_fit_its_schema():
    bare = set()
    for path, method in OPERATIONS:
        for status, response in CONTRACT["paths"][path][method]["responses"].items():
            for media, content in response.get("content", {}).items():
                if "json" in media and "$ref" in content["schema"] and "examples" not in content:
                    bare.add(status)
    assert bare <= {"403"}
    for name, example in RECORDED.items():
        assert schema_errors(example["schema"], example["value"]) == [], "run `make examples`"
        assert CONTRACT["components"]["examples"][name]["value"] == example["value"]


def test_the_example_of_a_result_is_what_its_request_gives(service):
    shown = RECORDED["mean-plrt"]["value"]
    dataset_id = support.upload(service.http, service.http.get("/v1/example.csv").content)
    result = support.result(service.http, shown["request"] | {"dataset_id": dataset_id})
    for read in (
        lambda each: each["statistic"],
        lambda each: each["p_value"],
        lambda each: each["effects"][0]["estimate"],
    ):
        assert read(shown["result"]) == pytest.approx(read(result), rel=1e-3), "run `make examples`"


def test_the_reference_page_loads_only_what_the_service_serves(service):
    links = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(links) == 4
    assert all("//" not in link and service.http.get(link).is_success for link in links)


@pytest.mark.outside
@pytest.mark.parametrize(("path", "method"), OPERATIONS)
def test_schemathesis_finds_no_server_error_and_no_answer_off_the_schema(service, path, method):
    http, operation = service.http, schemathesis.openapi.from_dict(CONTRACT)[path][method]
    known = {"dataset_id": support.upload(http)}
    known["job_id"] = support.ended(http, support.submit(http, support.request(19)))["id"]
    cases = st.one_of([operation.as_strategy(generation_mode=mode) for mode in GenerationMode])

    @given(case=cases, aim=st.booleans())
    @settings(
        max_examples=60 if method == "post" and "{" not in path else 12,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    def check(case, aim):
        if isinstance(case.body, dict):
            # A made-up URL must never be dialled.
            case.body.pop("webhook", None)
            if aim and "columns" in case.body:
                case.body |= {"data": None, "columns": support.COLUMNS, **known}
                del case.body["job_id"]
        if aim and case.path_parameters:
            case.path_parameters = {name: known.get(name, 0) for name in case.path_parameters}
        for place, name in ((case.query, "wait"), (case.headers, "prefer")):
            if method == "post" and place:
                place.pop(name, None)
        response = case.call_and_validate(base_url=service.url, checks=CHECKS)
        if response.status_code == 202:
            http.delete(f"/v1/jobs/{response.json()['id']}")

    check()
