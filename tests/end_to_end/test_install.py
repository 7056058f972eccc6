"""The package, installed into a new environment outside the checkout."""

import os
import signal
import subprocess
import sys
import zipfile

import pytest

from benchmarks.harness import Deployment
from benchmarks.real_data import ROOT
from tests import support

pytestmark = pytest.mark.install

CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "CURVECHECK"))}
LIBRARY = """
import curvecheck
result = curvecheck.mixed_model(curvecheck.example(), "score ~ week + (week | patient)")
print(result)
result.report("report.html")
"""


def new_environment(folder):
    """Return its scripts' folder. It gets no pip of its own, which takes seconds to set up."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    return folder / "bin"


def pip_for(scripts):
    return [sys.executable, "-m", "pip", "--python", scripts / "python", "--quiet"]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    return new_environment(tmp_path_factory.mktemp("environment"))


def wheel(folder):
    """Build the wheel from the sdist, which so proves whole too."""
    subprocess.run([sys.executable, "-m", "build", "-o", folder, ROOT], check=True)
    (built,) = folder.glob("*.whl")
    with zipfile.ZipFile(built) as files:
        assert not any(
            name.startswith(("curvecheck_client", "clients")) for name in files.namelist()
        )
    return built


@pytest.mark.parametrize("source", [wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_the_installed_library_and_service_run(scripts, source, tmp_path, real):
    pip = pip_for(scripts)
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
    for name in ("api", "worker"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    own = CLEAN | {"PYTHONPATH": str(tmp_path)}

    printed = subprocess.check_output([scripts / "python", "-c", LIBRARY], env=own, cwd=tmp_path)
    assert b"sample     60 subjects" in printed
    assert b"<svg" in (tmp_path / "report.html").read_bytes()

    with Deployment(tmp_path) as served:
        command = [scripts / "curvecheck", "serve", "--port", served.port, "--data-dir", "data"]
        http = served.start("serve", command, own).ready().http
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
    scripts = new_environment(tmp_path)
    python = scripts / "python"
    install = ["install", "--no-compile", ROOT / "clients/python"]
    subprocess.run([*pip_for(scripts), *install], check=True, env=CLEAN)
    (tmp_path / "trial.csv").write_bytes(support.CSV)
    code = (
        "import importlib.util, curvecheck_client\n"
        "assert not importlib.util.find_spec('numpy')\n"
        f"client = curvecheck_client.Client({service.url!r})\n"
        f"print(client.run('mean-plrt', 'trial.csv', **{support.COLUMNS}).reject)"
    )
    assert subprocess.check_output([python, "-c", code], cwd=tmp_path, env=CLEAN) == b"True\n"
