import os
import re
import subprocess

import pytest

from benchmarks.real_data import ROOT


@pytest.fixture(scope="module")
def checked(keyed_service, program, run_r, tmp_path_factory):
    """Build the package and run R CMD check, whose tests use the live service."""
    run_r("", ["httr2", "testthat"])
    folder = tmp_path_factory.mktemp("r")
    env = os.environ | {"CURVECHECK_URL": keyed_service.url, "CURVECHECK_API_KEY": "secret-a"}
    # An empty local repository keeps the check from asking CRAN for its index.
    (folder / "src/contrib").mkdir(parents=True)
    (folder / "src/contrib/PACKAGES").touch()
    (folder / "profile").write_text(f"options(repos = c(CRAN = '{folder.as_uri()}'))\n")
    env |= {"R_PROFILE_USER": str(folder / "profile"), "LC_ALL": "C.UTF-8"}

    def r(*arguments):
        command = [program("R"), "CMD", *arguments]
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        return done.stdout + done.stderr

    r("build", ROOT / "clients/r")
    return folder / "curvecheck.Rcheck", r("check", "--no-manual", *folder.glob("*.tar.gz")), env


def test_r_cmd_check_is_clean_and_its_tests_ran(checked):
    folder, output, _ = checked
    logs = "".join(path.read_text() for path in folder.glob("tests/testthat.Rout*"))
    assert "Status: OK" in output, output + logs
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 \| PASS [1-9]", logs), logs


def test_the_readme_s_example_runs(checked, run_r, tmp_path):
    folder, _, env = checked
    (code,) = re.findall(r"```r\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    assert "p-value = " in run_r(code, env=env | {"R_LIBS": str(folder)}, cwd=tmp_path)
