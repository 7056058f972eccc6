"""The guide's commands are run, and what it quotes is compared with what they print."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from api.cli import main
from benchmarks.real_data import ROOT
from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.simulation.example import example_table

GUIDE = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)\n```", GUIDE, re.DOTALL)


def test_the_table_leads_to_every_test():
    links = re.findall(r"\[`([a-z0-9-]+)`\]\((methods/[a-z-]+\.md)\)", GUIDE)
    assert {name for name, _ in links} == set(METHODS)
    for name, page in links:
        assert f"`{name}`" in (ROOT / "docs" / page).read_text(encoding="utf-8")


def test_the_commands_print_what_is_quoted(tmp_path, monkeypatch, capsys):
    def run(words):
        if words[0] != "curvecheck":
            return subprocess.check_output(words, text=True)
        monkeypatch.setattr(sys, "argv", words)
        with pytest.raises(SystemExit) as stopped:
            main()
        assert not stopped.value.code
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    session = "\n".join(blocks("console")).replace("\\\n", "")
    steps = re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]
    assert len(steps) == 5
    for step in steps:
        line, _, quoted = step.partition("\n")
        command, _, target = line.partition(" > ")
        printed = run(shlex.split(command))
        if target:
            Path(target).write_text(printed, encoding="utf-8")
        else:
            # The guide quotes the first paragraph, and "..." stands for the rest.
            assert printed.split("\n\n")[0].split() == quoted.strip().removesuffix("...").split()
    assert "lme4::lmer" in Path("checkup.html").read_text(encoding="utf-8")


def test_the_findings_and_the_code_are_the_checkup_s():
    columns = {"subject": "patient", "time": "week", "response": "score", "group": "arm"}
    details = run_test("checkup", example_table(), covariates=["sleep"], seed=1, **columns).details
    quoted = re.findall(r"^\| ([^|]+) \| ([0-9.]+) \|$", GUIDE, re.MULTILINE)
    assert quoted == [(each.question, f"{each.p_adjusted:.2g}") for each in details.findings]
    assert blocks("r") == [details.model.r]
