import json

import pytest

from api.schemas import Job
from benchmarks.harness import until
from benchmarks.performance.service_workers import wait_until_computing
from services.intake import SHORT_SECONDS
from services.job_requests import Source
from services.study_requests import parse_study, study_examples
from shared_core import run_study
from tests import support
from tests.support import COLUMNS, FLAGS, TABLE, answer, ended, problem, submit

PATH = "/v1/studies"
QUICK = {"kind": "scenario", "test": "mean-l2", "subjects": 12, "visits": 6, "replicates": 10}


@pytest.mark.parametrize("kind", ["scenario", "power", "placebo"])
def test_the_stored_request_plans_to_the_same_work(kind):
    source = None if kind == "scenario" else Source(TABLE, "")
    asked = study_examples(COLUMNS)[kind] | {"seed": None}
    asked.pop("subjects", None)
    first = parse_study(asked).plan(source)
    stored = first.request.model_dump(mode="json")
    again = parse_study(json.loads(json.dumps(stored))).plan(source)
    assert again.request.model_dump(mode="json") == stored
    assert None not in [
        stored.get(name, "") for name in ("seed", "subjects", "scenario", "placebo")
    ]
    assert (again.cost, again.work.block_sizes) == (first.cost, first.work.block_sizes)
    assert again.work.block(0).tolist() == first.work.block(0).tolist()


def test_a_study_is_a_job_with_the_librarys_result_and_a_report(service):
    settings = {"subjects": [10, 20], "effects": [0, 1], "replicates": 10, "seed": 4}
    columns = COLUMNS | {"group": "arm"}
    body = {"kind": "power", "test": "mean-l2", "columns": columns, **settings}
    job = ended(service.http, submit(service.http, body | {"data": support.DATA}, PATH))
    local = run_study("power", "mean-l2", TABLE, **columns, **settings)
    assert answer(job["result"]) == answer(local.model_dump(mode="json"))
    assert Job.model_validate(job).result.details == local.details
    assert (job["kind"], job["progress"]) == ("study", {"done": 40, "total": 40})

    items = service.http.get("/v1/jobs", params={"test": "mean-l2"}).json()["items"]
    (listed,) = (item["result"] for item in items if item["id"] == job["id"])
    assert (listed["conclusion"], "details" in listed) == (local.conclusion, False)
    figures = service.http.get(f"/v1/jobs/{job['id']}/figures").json()["figures"]
    assert [each["title"] for each in figures] == ["Power", "Calibration of the p-values"]


def test_a_costly_study_is_refused_with_its_estimate(service):
    body = {
        "kind": "scenario",
        "test": "covariance-bootstrap",
        "replicates": 100_000,
        "subjects": 500,
    }
    estimate = parse_study(body).plan(None).cost
    refusal = problem(service.http.post(PATH, json=body), 422, "too_costly")
    assert f"about {estimate:,.0f} seconds" in refusal["detail"]


@pytest.mark.parametrize(
    ("changes", "code", "field"),
    [
        ({"kind": ["power"]}, "invalid_request", "kind"),
        ({"test": "mean-l3"}, "unknown_test", "test"),
        ({"test": "sizer"}, "no_p_value", "test"),
        ({"effect": 1}, "invalid_request", "effect"),
        ({"options": {"n_knots": -1}}, "invalid_request", "options.n_knots"),
        (
            {"test": "mean-plrt", "options": {"n_resamples": 10**9}},
            "too_many_resamples",
            "options.n_resamples",
        ),
        ({"kind": "power", "columns": COLUMNS}, "data_needed", "dataset_id"),
        ({"data": support.DATA}, "data_unused", "dataset_id"),
    ],
)
def test_a_faulty_study_names_its_field(service, changes, code, field):
    refusal = problem(service.http.post(PATH, json=QUICK | changes), 422, code)
    assert refusal["errors"][0]["field"] == field


def test_every_listed_scenario_can_be_asked_for_with_its_listed_defaults(service):
    listed = service.http.get("/v1/scenarios").json()
    assert "random-groups" in [each["name"] for each in listed["placebos"]]
    assert len(listed["scenarios"]) >= 4
    for entry in listed["scenarios"]:
        asked = {"kind": "scenario", "test": entry["tests"][0], "scenario": entry["name"]}
        filled = parse_study(asked).plan(None).request
        properties = entry["settings"]["properties"]
        assert filled.settings == {name: field["default"] for name, field in properties.items()}
        assert filled.subjects == [entry["grid"]["subjects"]["default"]]


def test_the_command_gives_one_result_here_and_on_a_service(command, service, trial_file):
    arguments = ["study", "placebo", "mean-l2", trial_file, *FLAGS, "--group", "arm"]
    arguments += ["--dropout", "0.3", "--dropout-in", "one-group"]
    arguments += ["--replicates", 10, "--seed", 2, "--json"]
    local = run_study(
        "placebo",
        "mean-l2",
        TABLE,
        **COLUMNS,
        group="arm",
        replicates=10,
        seed=2,
        dropout=0.3,
        dropout_in="one-group",
    )
    for where in ([], ["--url", service.url]):
        code, out, _ = command(*arguments, *where)
        assert (code, answer(json.loads(out))) == (0, answer(local.model_dump(mode="json")))


def test_the_command_prints_a_table_writes_a_report_and_explains_a_fault(command, tmp_path):
    arguments = ["study", "scenario", "mean-l2", "--subjects", "12,16", "--visits", 6]
    arguments += ["--effects", 50, "--setting", "scores=mixture", "--replicates", 10]
    code, out, _ = command(*arguments, "--report", tmp_path / "study.html")
    assert code == 0
    assert ["16", "6", "50", "robust", "100.0%"] in [line.split()[:5] for line in out.splitlines()]
    assert "scores = mixture" in (tmp_path / "study.html").read_text()
    code, _, errors = command(*arguments, "--subjects", "many")
    assert (code, "subjects" in errors) == (2, True)


@pytest.mark.outside
def test_workers_and_their_deaths_change_nothing_and_small_jobs_get_their_turn(keyed_service, keys):
    roles, (http, _) = keyed_service, keys
    body = QUICK | {"test": "covariance-bootstrap", "options": {"n_resamples": 19}}
    body |= {"effects": [0, 2], "seed": 1}
    # Just costly enough to be split into parts.
    body["replicates"] = round(10 * 1.2 * SHORT_SECONDS / parse_study(body).plan(None).cost)

    def finished(job_id):
        job = ended(http, job_id)
        assert job["progress"]["done"] == 2 * body["replicates"]
        return answer(job["result"])

    long = support.started(http, submit(http, body | {"replicates": 20_000}, PATH))
    assert support.result(http, support.request())["p_value"]
    assert http.post(f"/v1/jobs/{long}/cancel").json()["status"] == "cancelled"
    alone = finished(submit(http, body, PATH))

    roles.start_worker("second", lease_seconds=3)
    try:
        wait_until_computing(roles, 2, "secret-a")
        shared = submit(http, body, PATH)
        until(lambda: len({lease["worker"] for lease in roles.leases()}) == 2, every=0.01)
        assert finished(shared) == alone

        interrupted = submit(http, body, PATH)
        support.frozen_holder(roles, interrupted, "second")
    finally:
        roles.kill("second", with_children=True)
    assert finished(interrupted) == alone
