"""What the service keeps of patients: no unneeded column, and no label in anything that it says."""

import base64
import html
import json
import re

import pytest

from benchmarks.harness import until
from benchmarks.receiver import Receiver
from services.tables.storage import decode_table
from services.work import example_request
from shared_core.catalogue import METHODS
from shared_core.simulation.example import example_table
from tests import support
from tests.support import COLUMNS, TABLE, answer, problem, request, submit

MARK = "ZQXJ"
EMBEDDED = re.compile(r";base64,([\w+/=]+)")
NAMED = TABLE.assign(name=f"Mr {MARK} " + TABLE.patient, born="1961-04-12", unit="points")


def stored(service, dataset_id):
    with service.redis() as store:
        record = store.hgetall(f"curvecheck:dataset:{dataset_id}")
    assert not any(MARK.encode() in value for value in record.values())
    return list(decode_table(record[b"table"]))


def test_inline_data_is_stored_without_the_columns_that_its_job_does_not_need(service, http):
    job = support.ended(http, submit(http, request(data=NAMED.to_dict("list"))))
    with service.redis() as store:
        inline = store.hget(f"curvecheck:job:{job['id']}", "dataset").decode()
    assert stored(service, inline) == ["patient", "week", "score", "unit"]
    assert answer(job["result"]) == answer(support.result(http, request()))


@pytest.mark.parametrize(
    "keep", ["patient|week|score", "Score, week,patient", ["score", "patient|week"]]
)
def test_an_upload_keeps_the_named_columns_and_those_that_the_checks_read(service, http, keep):
    made = http.post("/v1/datasets", content=NAMED.to_csv(index=False), params={"keep": keep})
    names = [column["name"] for column in made.json()["columns"]]
    assert names == stored(service, made.json()["id"]) == ["patient", "week", "score", "unit"]


def test_a_name_keeps_its_run_of_columns_also_in_a_table_too_wide_for_a_thread(http):
    names = ["id", "name", *(f"{stem}_{time}" for stem in ("sbp", "dbp") for time in range(600))]
    text = "\n".join(map(",".join, [names, ["1"] * len(names)]))
    made = http.post("/v1/datasets", content=text, params={"keep": "id|sbp"}).json()
    assert [column["name"] for column in made["columns"]] == ["id", *names[2:602]]


def test_a_misspelt_column_to_keep_is_refused(http):
    refused = http.post("/v1/datasets?keep=patient|wek", content=support.CSV)
    assert 'mean "week"' in problem(refused, 422, "missing_column")["detail"]


def planted_requests(table):
    """Yield each test's example, and then requests that put the labels into a model."""
    chosen = {"where": {"patient": sorted(set(table.patient))[1:], "name": sorted(set(table.name))}}
    for method in METHODS.values():
        body = example_request(method)
        if "n_resamples" in method.options.model_fields:
            body["options"]["n_resamples"] = 19
        yield "/v1/jobs", body | {"columns": body["columns"] | chosen}
    ordered = COLUMNS | {"levels": {"name": sorted(set(table.name), reverse=True)}}
    for formula, columns in (
        ("score ~ patient + week", COLUMNS),
        ("score ~ name + week", ordered),
        ("score ~ factor(number) + week", COLUMNS),
    ):
        yield (
            "/v1/jobs",
            {"test": "mixed-model", "columns": columns, "options": {"formula": formula}},
        )
    groups = {"test": "mean-l2", "columns": COLUMNS | chosen | {"group": "arm"}}
    yield "/v1/screens", groups | {"responses": ["score", "sleep"]}
    yield "/v1/studies", groups | {"kind": "placebo", "replicates": 10}


def test_a_planted_label_is_in_no_result_report_webhook_or_log(service, http):
    table = example_table(24)
    table = table.assign(
        patient=MARK + table.patient,
        name=f"Ms {MARK} " + table.patient,
        number=7_319_000 + table.patient.str[1:].astype(int),
    )
    dataset_id = support.upload(http, table.to_csv(index=False))
    with Receiver() as receiver:
        more = {"dataset_id": dataset_id, "webhook": receiver.webhook | {"include_result": True}}
        ids = [submit(http, body | more, path) for path, body in planted_requests(table)]
        said = {}
        for job_id in ids:
            job = support.ended(http, job_id)
            assert job["status"] == "succeeded", (job["test"], job["error"])
            page = http.get(f"/v1/jobs/{job_id}/report").raise_for_status().text
            # The report's downloads are in base64, where any four letters can occur by chance.
            page = EMBEDDED.sub(lambda found: str(base64.b64decode(found[1])), html.unescape(page))
            said[f"{job['test']} {job['request']['options'].get('formula')} {job_id}"] = (
                json.dumps(job["result"]) + page
            )
        until(lambda: len(receiver.received) >= len(ids))
    said |= {"webhooks": str([each.body for each in receiver.received]), "log": service.logs()}
    assert [
        place for place, text in said.items() if re.search(f"{MARK}|73190\\d\\d\\b", text)
    ] == []
