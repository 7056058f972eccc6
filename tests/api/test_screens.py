import numpy as np
import pytest

from api.schemas import Job
from benchmarks.harness import until
from benchmarks.laboratory import LABORATORY_COLUMNS, laboratory_table, run_screen, stacked
from benchmarks.receiver import Receiver
from services.job_requests import Source
from services.screen_requests import parse_screen
from tests import support
from tests.support import answer, ended, problem, submit

PATH = "/v1/screens"
TABLE = stacked(laboratory_table(np.random.default_rng(0), 30, [0, 4, 0, 0, 0, 0]))
COLUMNS = LABORATORY_COLUMNS | {"response": "value"}
BODY = {"test": "mean-plrt", "columns": COLUMNS, "by": "lab", "seed": 2}
DATA = {"data": TABLE.to_dict("list")}


def test_a_screen_is_a_job_whose_rows_are_single_jobs(service):
    http = service.http
    body = BODY | DATA | {"adjust": "fdr", "options": {"n_resamples": 99}}
    job = ended(http, submit(http, body, PATH))
    local = run_screen(
        "mean-plrt", TABLE, by="lab", adjust="fdr", seed=2, n_resamples=99, **COLUMNS
    )
    assert answer(job["result"]) == answer(local.model_dump(mode="json"))
    assert Job.model_validate(job).result.details == local.details
    assert (job["kind"], job["progress"]) == ("screen", {"done": 6, "total": 6})

    alone = {name: value for name, value in body.items() if name not in ("by", "adjust")}
    alone["columns"] = COLUMNS | {"where": {"lab": "lab3"}}
    assert support.result(http, alone)["p_value"] == local.details.rows[2].p_value
    again = ended(http, submit(http, job["request"] | DATA, PATH))
    assert answer(again["result"]) == answer(job["result"])


@pytest.mark.outside
def test_a_screen_in_parts_survives_its_process_and_sends_one_webhook(service):
    def cost(n_resamples):
        asked = parse_screen(BODY | {"options": {"n_resamples": n_resamples}})
        return asked.plan(Source(TABLE, "")).cost

    http, n_resamples = service.http, support.enough_to_split(cost)
    body = BODY | DATA | {"options": {"n_resamples": n_resamples}}
    with Receiver() as receiver:
        job_id = submit(http, body | {"webhook": receiver.webhook}, PATH)
        support.frozen_holder(service, job_id).kill()
        until(lambda: support.job(http, job_id)["webhook"]["status"] == "delivered")
        assert [each.event["type"] for each in receiver.received] == ["job.succeeded"]
    local = run_screen("mean-plrt", TABLE, by="lab", seed=2, n_resamples=n_resamples, **COLUMNS)
    assert answer(support.job(http, job_id)["result"]) == answer(local.model_dump(mode="json"))


def test_a_screen_can_be_cancelled(service):
    http, body = service.http, BODY | DATA | {"options": {"n_resamples": 1_000_000}}
    job_id = support.started(http, submit(http, body, PATH))
    assert http.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "cancelled"
    until(lambda: all(lease["job"] != job_id for lease in service.leases()))
    assert support.job(http, job_id)["result"] is None


@pytest.mark.parametrize(
    ("changes", "code", "field"),
    [
        ({"data": None}, "data_needed", "dataset_id"),
        ({"test": "mean-l3"}, "unknown_test", "test"),
        ({"test": "sizer"}, "no_p_value", "test"),
        ({"responses": []}, "invalid_request", "responses"),
        ({"options": {"n_knots": -1}}, "invalid_request", "options.n_knots"),
        ({"options": {"n_resamples": 10**9}}, "too_many_resamples", "options.n_resamples"),
        ({"columns": COLUMNS | {"subject": "id"}}, "missing_column", "columns.subject"),
    ],
)
def test_a_faulty_screen_names_its_field(service, changes, code, field):
    refusal = problem(service.http.post(PATH, json=BODY | DATA | changes), 422, code)
    assert refusal["errors"][0]["field"] == field
