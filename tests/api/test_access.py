import json
import re

import pytest

from api.access import Gate
from benchmarks.harness import until
from benchmarks.receiver import Receiver
from services.problems import ProblemError
from services.settings import Settings
from tests import support
from tests.support import DATA, FLAGS, answer, problem, request, submit

OPEN_ROUTES = {"/healthz", "/readyz"}


def routes(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


def test_every_route_but_the_health_checks_needs_a_key(keyed_service):
    for method, path in routes(keyed_service):
        for headers in ({}, {"Authorization": "Bearer secret-"}, {"Authorization": "Bearer a"}):
            response = keyed_service.http.request(method, path, headers=headers)
            assert (response.status_code == 401) == (path not in OPEN_ROUTES), path
    assert keyed_service.http.get("/v1/jobs").headers["www-authenticate"] == "Bearer"


def test_no_route_lets_one_key_reach_the_things_of_another(keyed_service, keys):
    a, b = keys
    with Receiver() as receiver:
        ids = {"dataset_id": support.upload(a)}
        ids["job_id"] = submit(a, request(dataset_id=ids["dataset_id"], webhook=receiver.webhook))
        until(lambda: support.job(a, ids["job_id"])["webhook"]["status"] == "delivered")
        before = support.job(a, ids["job_id"])
        owned = [(method, path) for method, path in routes(keyed_service) if "{" in path]
        assert len(owned) >= 6
        for method, path in owned:
            query = {"params": support.COLUMNS} if path.endswith("/curves") else {}
            theirs = b.request(method, path.format(**ids, index=0), **query)
            absent = b.request(
                method, path.format(**dict.fromkeys(ids, "nothing"), index=0), **query
            )
            assert (theirs.status_code, theirs.json()) == (404, absent.json()), path
        body = request(dataset_id=ids["dataset_id"])
        problem(b.post("/v1/jobs", json=body), 404, "dataset_not_found")
        assert ids["job_id"] not in b.get("/v1/jobs").text
        assert support.job(a, ids["job_id"]) == before
        assert a.get(f"/v1/datasets/{ids['dataset_id']}").status_code == 200


def test_reports_and_previews_are_for_their_owner_alone(keyed_service, keys):
    own, other = keys
    dataset = support.upload(own)
    job = support.ended(own, submit(own, request(19, dataset_id=dataset)))["id"]
    for path in (
        f"/v1/jobs/{job}/report",
        f"/v1/jobs/{job}/figures",
        f"/v1/datasets/{dataset}/preview",
        f"/v1/datasets/{dataset}/curves?subject=patient&time=week&response=score",
    ):
        statuses = [http.get(path).status_code for http in (own, other, keyed_service.http)]
        assert statuses == [200, 404, 401], path


def test_the_command_takes_its_key_from_the_environment(
    command, trial_file, keyed_service, monkeypatch
):
    here = ["run", "mean-l2", trial_file, *FLAGS, "--seed", 3, "--json"]
    there = [*here, "--url", keyed_service.url]
    assert command(*there)[0] == 3
    monkeypatch.setenv("CURVECHECK_API_KEY", "secret-a")
    code, out, _ = command(*there)
    assert (code, answer(json.loads(out))) == (0, answer(json.loads(command(*here)[1])))


def test_idempotency_keys_belong_to_their_owner(keys):
    assert len({submit(http, request(), headers={"Idempotency-Key": "1"}) for http in keys}) == 2


def test_logs_are_json_with_ids_and_hold_no_data_or_secret(keyed_service, keys):
    a, _ = keys
    with Receiver() as receiver:
        webhook = receiver.webhook | {"url": receiver.url + "?token=CANARY"}
        body = request(metadata={"note": "CANARY"}, webhook=webhook)
        body["data"] = DATA | {"patient": [f"CANARY{label}" for label in DATA["patient"]]}
        job_id = submit(a, body, headers={"X-Request-ID": "trace-7"})
        until(lambda: support.job(a, job_id)["webhook"]["status"] == "delivered")
    a.post("/v1/jobs", json=request(data=DATA | {"score": ["CANARY"] * len(DATA["score"])}))
    a.get("/v1/jobs/CANARY?x=CANARY", headers={"X-Request-ID": 'CANARY"'})
    logs = keyed_service.logs()
    entries = [json.loads(line) for line in logs.splitlines() if job_id in line]
    traced = {entry["event"] for entry in entries if entry["request_id"] == "trace-7"}
    assert traced == {"request", "job succeeded", "webhook attempt"}
    assert {entry["key"] for entry in entries} == {"a"}
    assert not any(secret in logs for secret in ("CANARY", "secret-a", receiver.secret[6:]))
    assert receiver.secret[6:] not in a.get(f"/v1/jobs/{job_id}").text


def test_deleting_leaves_no_key_of_a_job_or_its_data(keyed_service, keys):
    a, _ = keys

    def records():
        with keyed_service.redis() as store:
            return {
                key for key in store.scan_iter() if re.search(rb":(job|dataset|idempotency):", key)
            }

    until(
        lambda: all(
            job["finished_at"] for http in keys for job in http.get("/v1/jobs").json()["items"]
        )
    )
    before, dataset_id = records(), support.upload(a)
    running = submit(a, support.long_request(dataset_id=dataset_id))
    done = support.ended(a, submit(a, request(), headers={"Idempotency-Key": "erased"}))["id"]
    until(lambda: support.job(a, running)["progress"]["done"])
    for path in (f"jobs/{running}", f"jobs/{done}", f"datasets/{dataset_id}"):
        assert a.delete(f"/v1/{path}").status_code == 204
    with keyed_service.redis() as store:
        until(lambda: not store.exists("curvecheck:leases"))
    assert records() - before == set()


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "elsewhere.example"}, "foreign_host"),
        ({"Host": "127.0.0.1.elsewhere.example"}, "foreign_host"),
        ({"Origin": "https://elsewhere.example"}, "foreign_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
    ],
)
def test_without_keys_foreign_hosts_and_origins_are_refused(service, headers, code):
    problem(service.http.get("/v1/jobs", headers=headers), 403, code)


def test_without_keys_the_service_s_own_pages_are_let_in(service):
    own = {"Host": f"localhost:{service.port}", "Origin": f"http://localhost:{service.port}"}
    assert service.http.get("/v1/jobs", headers=own).status_code == 200


def test_each_key_has_its_own_rate_which_refills(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("api.access.time.monotonic", lambda: clock[0])
    gate = Gate(Settings(max_requests_per_second=4))
    for owner in "aaaab":
        gate.admit(owner)
    with pytest.raises(ProblemError, match="4 requests a second"):
        gate.admit("a")
    clock[0] = 0.25
    gate.admit("a")
    with pytest.raises(ProblemError):
        gate.admit("a")
