import json
import os
import re
import socket
import subprocess

import pytest

from api.access import LOCAL_OWNER, Gate
from api.peers import peer_uid
from benchmarks.harness import until
from benchmarks.receiver import Receiver
from curvecheck.cli import listener
from curvecheck_client import Client
from services.problems import ProblemError
from services.settings import Settings
from tests import support
from tests.conftest import require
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
        assert ids["dataset_id"] not in b.get("/v1/datasets").text
        assert support.job(a, ids["job_id"]) == before
        assert a.get(f"/v1/datasets/{ids['dataset_id']}").status_code == 200


def test_the_command_takes_its_key_from_the_environment(
    command, trial_file, keyed_service, monkeypatch
):
    here = ["run", "mean-l2", trial_file, *FLAGS, "--seed", 3, "--json"]
    there = [*here, "--url", keyed_service.url]
    assert command(*there)[0] == 3
    monkeypatch.setenv("CURVECHECK_API_KEY", "secret-a")
    code, out, _ = command(*there)
    assert (code, answer(json.loads(out))) == (0, answer(json.loads(command(*here)[1])))


def test_the_command_and_the_client_list_a_key_s_data_sets(command, keyed_service, monkeypatch):
    monkeypatch.setenv("CURVECHECK_API_KEY", "secret-b")
    with Client(keyed_service.url) as client:
        kept, erased = (client.upload(support.CSV, keep=["patient", "week"]) for _ in range(2))
        code, out, _ = command("datasets", "--url", keyed_service.url, "--delete", erased.id)
        assert (code, out.split()[0], client.datasets()[0]) == (0, kept.id, kept)
    assert out.splitlines()[0].endswith('rows of "patient", "week"')


def test_both_secrets_of_a_name_reach_its_records(keyed_service, keys):
    path = f"/v1/datasets/{support.upload(keys[0])}"
    assert keyed_service.client("next-secret-a").delete(path).status_code == 204
    with pytest.raises(ValueError, match="its own secret"):
        Settings(api_keys="a:same,b:same")


def test_the_log_says_who_did_what_to_which_record_and_from_where(keyed_service, keys):
    a, proxied = keys[0], {"X-Forwarded-For": "192.0.2.7"}
    dataset_id = support.upload(a)
    a.get(f"/v1/datasets/{dataset_id}/preview", headers=proxied).raise_for_status()
    job_id = a.post("/v1/jobs?wait=60", json=request(19, dataset_id=dataset_id)).json()["id"]
    a.get(f"/v1/jobs/{job_id}/report").raise_for_status()
    a.delete(f"/v1/jobs/{job_id}")
    a.delete(f"/v1/datasets/{dataset_id}", headers={"X-Forwarded-For": "CANARY"})

    def logged():
        lines = (keyed_service.folder / "api.log").read_text().splitlines()
        entries = [json.loads(line) for line in lines if dataset_id in line or job_id in line]
        fields = ("action", "key", "client", "dataset_id", "job_id")
        return len(entries) == 6 and [tuple(map(entry.get, fields)) for entry in entries]

    assert until(logged, 10) == [
        ("upload_dataset", "a", "127.0.0.1", dataset_id, None),
        ("get_preview", "a", "192.0.2.7", dataset_id, None),
        ("submit_job", "a", "127.0.0.1", dataset_id, job_id),
        ("get_report", "a", "127.0.0.1", None, job_id),
        ("delete_job", "a", "127.0.0.1", None, job_id),
        ("delete_dataset", "a", None, dataset_id, None),
    ]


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


def test_without_keys_another_user_of_the_machine_is_refused(service, program):
    require(os.geteuid() == 0, "only root can run a program as another user")

    def as_nobody(path, *options):
        command = [program("curl"), "-qs", "--noproxy", "*", *options, service.url + path]
        return json.loads(subprocess.check_output(command, user=65534))

    assert as_nobody("/v1/jobs")["code"] == "foreign_user"
    assert as_nobody("/healthz")["status"] == "ok"
    # A proxy's header does not decide whose connection it is, in either direction.
    assert service.http.get("/v1/jobs", headers={"X-Forwarded-For": "192.0.2.7"}).is_success


def test_a_peer_is_known_only_while_its_socket_is_open():
    with socket.create_server(("127.0.0.1", 0)) as server:
        own = server.getsockname()
        with socket.create_connection(own) as client:
            peer = client.getsockname()
            assert peer_uid(peer, own) == os.geteuid()
        assert peer_uid(peer, own) is None
        assert peer_uid(own, ("127.0.0.1", 1)) is None


def test_where_peers_cannot_be_told_a_key_is_made_and_owns_the_same_records(monkeypatch, capsys):
    monkeypatch.setenv("CURVECHECK_LOCAL_KEY", "")
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert listener.key_if_needed(server, Settings()).local_key is None
        monkeypatch.setattr("api.peers.peer_uid", lambda *_: None)
        settings = listener.key_if_needed(server, Settings())
    (key,) = re.findall(r"http://127.0.0.1:\d+/#key=(\S+)", capsys.readouterr().out)
    for gate in (Gate(settings), Gate(Settings())):
        assert gate.identify(None, key) == LOCAL_OWNER
        with pytest.raises(ProblemError, match="unauthorized"):
            gate.identify(None, "")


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
