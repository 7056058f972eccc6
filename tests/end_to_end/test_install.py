"""The package, installed into a new environment outside the checkout."""

import os
import signal
import subprocess
import sys

import pytest

from benchmarks.harness import Deployment
from benchmarks.real_data import ROOT
from tests import support

pytestmark = pytest.mark.install

CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "CURVECHECK"))}


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / "bin"


def wheel(folder):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "-o", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", [wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_the_installed_service_runs_the_cd4_job(scripts, source, tmp_path, real):
    pip = [scripts / "python", "-m", "pip", "--quiet"]
    subprocess.run([*pip, "uninstall", "--yes", "curvecheck"], check=True, env=CLEAN, cwd=tmp_path)
    install = [
        "install",
        "--no-compile",
        "--constraint",
        ROOT / "constraints.txt",
        source(tmp_path),
    ]
    subprocess.run([*pip, *install], check=True, env=CLEAN, cwd=tmp_path)
    # A folder of the user's own must not be mistaken for our package of that name.
    (tmp_path / "worker").mkdir()
    (tmp_path / "worker/__init__.py").write_text("raise SystemExit('the wrong package')")

    with Deployment(tmp_path) as served:
        command = [scripts / "curvecheck", "serve", "--port", served.port, "--data-dir", "data"]
        http = served.start("serve", command, CLEAN).ready().http
        body = support.request(
            dataset_id=support.upload(http, real("cd4.csv").to_csv(index=False).encode()),
            columns={"subject": "subject", "time": "month", "response": "log_count"},
            options={"calibration": "published"},
        )
        job = support.ended(http, support.submit(http, body))
        assert job["result"]["statistic"] == pytest.approx(5.0184, rel=0.01)
        for path in ("/", "/docs", "/v1/example.csv", f"/v1/jobs/{job['id']}/report"):
            assert http.get(path).status_code == 200, path
        assert served.kill("serve", signal.SIGTERM) == 0


def test_the_python_client_installs_and_works_alone(service, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    python = tmp_path / "bin/python"
    subprocess.run(
        [python, "-m", "pip", "-q", "install", ROOT / "clients/python"], check=True, env=CLEAN
    )
    (tmp_path / "trial.csv").write_bytes(support.CSV)
    code = (
        "import importlib.util, curvecheck_client\n"
        "assert not importlib.util.find_spec('numpy')\n"
        f"client = curvecheck_client.Client({service.url!r})\n"
        f"print(client.run('mean-plrt', 'trial.csv', **{support.COLUMNS}).reject)"
    )
    assert subprocess.check_output([python, "-c", code], cwd=tmp_path, env=CLEAN) == b"True\n"
