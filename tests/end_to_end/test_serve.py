"""`curvecheck serve` as a user starts, kills and stops it."""

import json
import signal
import socket
import stat
import subprocess

import psutil
import pytest

from benchmarks.harness import COMMAND, Deployment, environment, free_port, is_alive, until
from services.embedded import EmbeddedStore
from services.settings import StartupError
from services.store.connection import connect
from tests import support
from tests.support import request, submit


def refusal(*arguments, **settings):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=environment(**settings),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    return done.stderr


def test_the_command_that_serve_prints_works(service, program):
    program("curl")
    lines = until(lambda: [line for line in service.logs().splitlines() if "curl " in line])
    assert f"listening on {service.url}" in service.logs()
    job = json.loads(subprocess.check_output(lines[0], shell=True, text=True))
    assert job["status"] == "succeeded"


def test_the_embedded_store_is_private_to_this_user(service):
    (server,) = (p for p in service.descendants("serve") if "valkey" in p.name())
    assert server.net_connections("inet") == []
    assert stat.S_IMODE((service.folder / "data/store").stat().st_mode) == 0o700
    assert list((service.folder / "data/store").glob("appendonlydir/*.aof"))


def test_a_taken_port_and_a_folder_in_use_are_said_plainly(service, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        said = refusal("serve", "--port", port, "--data-dir", tmp_path)
    assert f"Port {port} on 127.0.0.1 is already in use" in said
    said = refusal("serve", "--port", free_port(), "--data-dir", service.folder / "data")
    assert "is in use by another curvecheck" in said


def test_unsafe_or_missing_settings_stop_the_start(tmp_path):
    assert "CURVECHECK_API_KEYS" in refusal("serve", "--host", "0.0.0.0", "--data-dir", tmp_path)
    assert "CURVECHECK_REDIS_URL" in refusal("worker")
    said = refusal("api", api_keys="hunter2", lease_seconds="soon")
    assert "CURVECHECK_API_KEYS" in said
    assert "CURVECHECK_LEASE_SECONDS" in said
    assert "hunter2" not in said


@pytest.mark.parametrize("name", ["plain", "with space, ü and a very long name " * 4])
def test_a_server_left_on_the_folder_is_replaced_and_its_data_kept(tmp_path, name):
    store = EmbeddedStore(tmp_path / name, None)
    servers = [store.start()]
    try:
        with connect(store.url) as client:
            client.set("kept", 1)
        (unfinished := store.folder / "temp-rewriteaof-bg-1.aof").write_bytes(b"a copy")
        servers.append(store.start())
        assert not unfinished.exists()
        assert servers[0].wait(10) == -signal.SIGKILL
        with connect(store.url) as client:
            assert client.get("kept") == b"1"
    finally:
        for server in servers:
            server.terminate()
            server.wait()


@pytest.mark.outside
def test_jobs_outlive_a_kill_of_everything_and_one_signal_stops_all(tmp_path):
    with Deployment(tmp_path, lease_seconds=1) as served:
        http = served.start_serve().ready().http
        done = support.ended(http, submit(http, request()))
        running = support.started(http, submit(http, request(40_000)))
        family = served.descendants("serve")
        served.kill("serve", with_children=True)
        until(lambda: not any(map(is_alive, family)))

        # A power cut can leave zeros where the last write should be.
        with next((tmp_path / "data/store").glob("appendonlydir/*.incr.aof")).open("ab") as file:
            file.write(bytes(4096))
        served.start_serve()
        until(lambda: served.processes["serve"].poll() or http.get("/readyz").is_success, 300)
        assert served.processes["serve"].poll() is None, served.logs()
        assert support.job(http, done["id"]) == done
        for child in psutil.Process(served.processes["serve"].pid).children():
            if "worker" not in child.cmdline():
                child.kill()
        assert support.ended(http, running)["status"] == "succeeded"

        def copies():
            files = [path for path in (tmp_path / "data").rglob("*") if path.is_file()]
            return sum(path.read_bytes().count(b"Quixote") for path in files)

        # The second deletion comes too soon after the first for a rewrite of its own.
        for _ in range(2):
            dataset_id = support.upload(http, b"name,age\nQuixote,50\n")
            assert copies()
            http.delete(f"/v1/datasets/{dataset_id}")
        family = served.descendants("serve")
        assert served.kill("serve", signal.SIGTERM) == 0
        until(lambda: not any(map(is_alive, family)), seconds=5)
        assert copies() == 0


def crashed_store(folder):
    """Return a store that held one key, and the file that it appended to."""
    store = EmbeddedStore(folder, None)
    server = store.start()
    with connect(store.url) as client:
        client.set("kept", b"ends in zeros\0\0")
    server.kill()
    server.wait()
    return store, next(store.folder.glob("appendonlydir/*.incr.aof"))


def keys_after_a_start(store):
    server = store.start()
    try:
        with connect(store.url) as client:
            return {key: client.get(key) for key in client.scan_iter()}
    finally:
        server.kill()
        server.wait()


def test_a_tail_of_zeros_is_cut_wherever_the_last_write_stopped(tmp_path):
    store, file = crashed_store(tmp_path)
    whole, torn = (
        file.read_bytes(),
        b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\nb\r\n",
    )
    for written in range(0, len(torn) + 1, 3):
        file.write_bytes(whole + torn[:written] + bytes(4096 if written else 3 * 2**20))
        assert keys_after_a_start(store) == {b"kept": b"ends in zeros\0\0"}, written


def test_other_damage_stops_the_start_and_the_advised_command_mends_it(tmp_path):
    store, file = crashed_store(tmp_path / "a folder")
    damaged = file.read_bytes() + bytes(100) + b"*1\r\n$4\r\nPING\r\n"
    file.write_bytes(damaged)
    with pytest.raises(StartupError, match="damaged") as refused:
        store.start()
    assert file.read_bytes() == damaged
    command = str(refused.value).split("`")[1]
    subprocess.run(command, shell=True, input=b"y\n", check=True, capture_output=True)
    assert list(keys_after_a_start(store)) == [b"kept"]
