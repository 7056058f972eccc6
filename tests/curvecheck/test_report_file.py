"""The command line's --report."""

import pytest

from curvecheck.cli.report_file import check_writable
from shared_core.base.errors import DataError
from tests.support import CSV, FLAGS


def test_the_command_writes_the_same_report_here_and_from_a_service(
    command, service, trial_file, tmp_path
):
    arguments, pages = ["run", "mean-bands", trial_file, *FLAGS, "--seed=1"], []
    for where in ([], ["--url", service.url]):
        out = tmp_path / f"{len(pages)}.html"
        assert command(*arguments, "--report", out, *where)[0] == 0
        pages.append(out.read_text("utf-8").partition('id="record"')[0])
    assert pages[0] == pages[1]
    assert "The curves" in pages[0]


def test_a_study_writes_its_report_from_a_service(command, service, tmp_path):
    out = tmp_path / "study.html"
    study = ["study", "scenario", "mean-l2", "--subjects=20", "--effects=0", "--replicates=10"]
    assert command(*study, "--report", out, "--url", service.url)[0] == 0
    assert "Rejection rates" in out.read_text("utf-8")


@pytest.fixture
def refused_run(command, trial_file):
    """Return a function that runs a test on a column that is absent, and gives the complaint."""

    def run(report):
        arguments = ["run", "mean-l2", trial_file, *FLAGS, "--group=absent", "--report", report]
        code, _, complaint = command(*arguments)
        assert code == 2
        return complaint

    return run


@pytest.mark.parametrize("name", ["absent/out.html", ".", "trial.csv"])
def test_a_bad_report_path_is_refused_before_the_data_is_read(
    refused_run, trial_file, tmp_path, name
):
    with pytest.raises(DataError) as refused:
        check_writable(tmp_path / name, trial_file)
    assert refused.value.code == "unwritable_file"
    assert refused.value.message in refused_run(tmp_path / name)
    assert trial_file.read_bytes() == CSV


def test_a_refused_run_leaves_no_report_and_keeps_an_older_one(refused_run, tmp_path):
    (tmp_path / "old.html").write_text("older")
    for name in ("old.html", "new.html"):
        assert "no column" in refused_run(tmp_path / name)
    assert (tmp_path / "old.html").read_text() == "older"
    assert not (tmp_path / "new.html").exists()
