"""The compose file's commands and settings, TLS and ACLs, on Debian's redis-server."""

import os
import re
import secrets
import subprocess
import sys
from functools import partial

import pytest
import yaml

from benchmarks.harness import Deployment, environment, until
from benchmarks.real_data import ROOT
from benchmarks.receiver import Receiver
from services.queue import celery_app
from tests import support

pytestmark = pytest.mark.outside

COMPOSE = (ROOT / "docker-compose.yml").read_text()
OPERATIONS = (ROOT / "docs/operations.md").read_text()
MIN_ACL = re.findall(r"ACL SETUSER curvecheck on >PASSWORD(.*?)```", OPERATIONS, re.S)[0].split()
VARIABLE = re.compile(r"\$\{(\w+):([?-])([^}]*)\}")


def test_the_compose_file_requires_secrets_keeps_data_and_drops_root():
    required = {name for name, kind, _ in VARIABLE.findall(COMPOSE) if kind == "?"}
    assert required == {"REDIS_PASSWORD", "CURVECHECK_API_KEYS"}
    compose = yaml.safe_load(COMPOSE)
    assert compose["services"]["redis"]["volumes"] == [f"{next(iter(compose['volumes']))}:/data"]
    assert not {"ports", "container_name"} & {*compose["services"]["worker"]}
    assert "ports" not in compose["services"]["redis"]
    assert re.findall(r"^USER (\S+)", (ROOT / "Dockerfile").read_text(), re.M) == ["10001"]


def test_the_compose_file_s_commands_run_a_job_and_pass_their_health_checks(tmp_path, program):
    key = secrets.token_hex(16)
    values = {"REDIS_PASSWORD": secrets.token_hex(16), "CURVECHECK_API_KEYS": f"test:{key}"}
    with Deployment(tmp_path) as roles:
        here = {"@redis:": "@127.0.0.1:", "6379": roles.redis_port, "8000": roles.port}
        text = re.sub("|".join(here), lambda found: str(here[found[0]]), COMPOSE)
        text = VARIABLE.sub(lambda found: values.get(found[1], found[3]), text)
        services = yaml.safe_load(text)["services"]
        services["redis"]["command"] += ["--port", roles.redis_port, "--bind", "127.0.0.1"]
        script = tmp_path / "curvecheck"
        script.write_text("from curvecheck.cli import main\nif __name__ == '__main__': main()\n")
        programs = {
            "curvecheck": [sys.executable, script],
            "python": [sys.executable],
            "redis-server": [program("redis-server")],
        }

        def passes(service):
            kind, first, *rest = service["healthcheck"]["test"]
            command = ["sh", "-c", first] if kind == "CMD-SHELL" else [*programs[first], *rest]
            env = environment() | service["environment"]
            return subprocess.run(command, env=env, capture_output=True).returncode == 0

        for name, service in services.items():
            assert not passes(service)
            first, *rest = service["command"]
            roles.start(name, [*programs[first], *rest], environment() | service["environment"])
            until(lambda: passes(service), every=1)  # noqa: B023
        assert roles.http.get("/v1/jobs").status_code == 401
        with roles.client(key) as http:
            assert support.result(http, support.request())["p_value"] > 0
            support.upload(http, support.large_csv())
        assert values["REDIS_PASSWORD"] not in roles.logs()


def test_a_job_runs_through_redis_over_tls_whose_certificate_is_verified(tmp_path, program):
    certificate, key = tmp_path / "redis.crt", tmp_path / "redis.key"
    making = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *making.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    with Deployment(tmp_path) as roles:
        options = f"--bind 127.0.0.1 --port 0 --tls-port {roles.redis_port} --tls-auth-clients no"
        files = ["--tls-cert-file", certificate, "--tls-key-file", key, "--requirepass", "p@ss/w"]
        roles.start("redis", [program("redis-server"), *options.split(), *files], dict(os.environ))
        untrusted = f"rediss://:p%40ss%2Fw@127.0.0.1:{roles.redis_port}/3"
        roles.redis_url = f"{untrusted}?ssl_ca_certs={certificate}"
        roles.start_api().start_worker().ready()
        assert support.result(roles.http, support.request())["p_value"] > 0
        with (
            celery_app(untrusted) as app,
            app.connection_for_write() as link,
            pytest.raises(Exception, match="CERTIFICATE_VERIFY_FAILED"),
        ):
            link.ensure_connection(max_retries=0)


def test_the_least_acl_has_every_command_of_the_scripts():
    scripts = "".join(path.read_text() for path in (ROOT / "services/store/lua").iterdir())
    commands = set(re.findall(r"(?:\bcall\(|and |or )'([A-Z]+)'", scripts))
    assert {"TIME", "SREM", "LTRIM"} <= commands
    assert {f"+{command.lower()}" for command in commands} <= set(MIN_ACL)


def test_the_service_works_under_the_least_acl_which_has_nothing_dangerous(tmp_path, program):
    with (
        Deployment(tmp_path, webhook_allow="127.0.0.1") as roles,
        roles.start_redis(program=program("redis-server")).redis() as store,
        Receiver() as receiver,
    ):
        allow = partial(store.execute_command, "ACL", "SETUSER", "least")
        allow("on", ">secret", "~*", "&*", "+@all", "-@dangerous")
        roles.settings["redis_url"] = roles.redis_url.replace("//", "//least:secret@")
        http = roles.start_api().ready("/healthz").http
        support.upload(http)
        allow("reset", "on", ">secret", *MIN_ACL, "-@dangerous")
        roles.start_worker().ready()
        body = support.split_request(dataset_id=support.upload(http), webhook=receiver.webhook)
        job_id = support.submit(http, body, headers={"Idempotency-Key": "once"})
        until(lambda: support.job(http, job_id)["webhook"]["status"] == "delivered")
        assert http.get(f"/v1/jobs/{job_id}/report").is_success
        assert http.delete(f"/v1/jobs/{job_id}").status_code == 204
        refused = {"info", "bgrewriteaof", "config|get", "scan", "psubscribe"}
        assert {entry["object"] for entry in store.acl_log()} == refused
        assert "refuses BGREWRITEAOF" in roles.logs()
        assert "store unavailable" not in roles.logs()

        accepted = support.submit(http, support.split_request())
        store.config_set("maxmemory", 1)
        support.problem(http.post("/v1/datasets", content=support.CSV), 503, "store_full")
        support.problem(http.post("/v1/jobs", json=support.request()), 503, "store_full")
        # Celery must come back on a full Redis too, and answer once the ACL allows it.
        (for_celery,) = re.findall(r"^\| `(~_kombu.*?)`", OPERATIONS, re.M)
        allow(*for_celery.replace("\\", "").split())
        store.client_kill_filter(user="least")
        until(lambda: "OutOfMemoryError" in roles.logs())
        assert support.ended(http, accepted)["status"] == "succeeded"
        store.config_set("maxmemory", 0)
        store.client_kill_filter(user="least")
        with (
            celery_app(roles.settings["redis_url"]) as app,
            app.connection_for_read() as reading,
            app.connection_for_write() as writing,
        ):
            assert until(lambda: app.control.ping(limit=1), 30)
            with app.events.Receiver(reading).consumer_context() as (link, _, _):
                app.events.Dispatcher(writing).send("worker-heartbeat")
                link.drain_events(timeout=30)
        assert {entry["object"] for entry in store.acl_log()} == refused
