import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from benchmarks import real_data
from benchmarks.harness import Deployment
from curvecheck.cli import main
from services.processes import loading
from shared_core.framework.runner import one_thread
from tests.support import CSV

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever of our modules are loaded. Its examples would
# change with any edit and with the order of the files, and each process would parse all the source.
assert callable(providers.is_local_module_file)
providers.is_local_module_file = lambda path: False

RELEASE = "b6005c4"
FIRST_RELEASE = "5c351ad"
# A test that asks for R, a browser or the last release is a check from outside.
OUTSIDE_FIXTURES = {"run_r", "browser", "checkout"}
# Parallel runs end sooner if the long files start first, and the many short ones fill the gaps.
LONGEST_FIRST = (
    "tests/end_to_end/test_install.py",
    "tests/end_to_end/test_faults.py",
    "tests/worker/test_recovery.py",
    "tests/release/test_upgrade.py",
    "tests/end_to_end/",
    "tests/worker/",
    "tests/clients/",
    "tests/api/",
    "tests/release/",
    "tests/test_",
    "tests/curvecheck/",
    "tests/services/store/",
    "tests/shared_core/checkup/",
    "tests/shared_core/methods/mixed/",
    "tests/shared_core/studies/",
    "",
)


def pytest_addoption(parser):
    parser.addoption(
        "--released",
        action="store_true",
        help="run the service from the released commit, to see a test of a mended fault fail",
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with loading():
        return (yield)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if OUTSIDE_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.outside)
    items.sort(key=lambda item: [*map(item.nodeid.startswith, LONGEST_FIRST)].index(True))


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test names: a gzip file holds the time, and parallel runs must agree."""
    return argname if isinstance(val, bytes) else None


def require(present, reason):
    """Skip a test whose outside tool is absent, except in CI, which installs them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with one_thread():
        yield


@pytest.fixture(scope="session")
def real():
    """Return a function that reads a real data set by its file name."""
    require(real_data.FOLDER.is_dir(), real_data.ABSENT)
    return real_data.read


@pytest.fixture(scope="session")
def program():
    """Return a function that gives the path of an installed program."""

    def find(name):
        require(shutil.which(name), f"{name} is not installed")
        return shutil.which(name)

    return find


@pytest.fixture
def trial_file(tmp_path):
    """The example, as trial.csv in the test's own folder."""
    (tmp_path / "trial.csv").write_bytes(CSV)
    return tmp_path / "trial.csv"


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process, and return its exit code, output and errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["curvecheck", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def run_r(program):
    """Return a function that runs R code with the named packages and gives what it printed."""
    rscript = program("Rscript")

    def run(code, packages=(), **keywords):
        checks = "".join(
            f"if (!suppressMessages(require({name}))) quit(status = 77)\n" for name in packages
        )
        done = subprocess.run(
            [rscript, "-"], input=checks + code + "\n", capture_output=True, text=True, **keywords
        )
        require(done.returncode != 77, f"R lacks one of {', '.join(packages)}")
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def checkout(program, tmp_path_factory):
    """Unpack a commit's tree. On PYTHONPATH it runs with this environment's dependencies."""

    def unpack(commit):
        folder = tmp_path_factory.mktemp(commit)
        command = [program("git"), "-C", real_data.ROOT, "archive", commit]
        packed = subprocess.run(command, capture_output=True)
        require(packed.returncode == 0, f"this checkout's history lacks the release {commit}")
        subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
        return folder

    return unpack


@pytest.fixture(scope="session")
def released(checkout):
    """The last release, whose documented names still work."""
    return checkout(RELEASE)


@pytest.fixture(scope="session")
def first_release(checkout):
    """The first release, whose stored data still opens."""
    return checkout(FIRST_RELEASE)


@pytest.fixture(scope="session", autouse=True)
def _source_of_the_service(request):
    if request.config.getoption("--released"):
        Deployment.source = request.getfixturevalue("released")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A running `curvecheck serve` with no keys, shared by the tests that leave it healthy."""
    folder = tmp_path_factory.mktemp("service")
    with Deployment(folder, webhook_allow="127.0.0.1", webhook_timeout_seconds=4) as deployment:
        yield deployment.start_serve().ready()


@pytest.fixture(scope="session")
def keyed_service(tmp_path_factory):
    """The roles apart, with the keys `secret-a` and `secret-b`."""
    folder = tmp_path_factory.mktemp("keyed")
    keys = "a:secret-a,b:secret-b,a:next-secret-a"
    with Deployment(folder, api_keys=keys, webhook_allow="127.0.0.1") as roles:
        yield roles.start_redis().start_api().start_worker().ready()
