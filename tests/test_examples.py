"""Every `python`, `sh` and `r` block of the README and the manual runs.

A page's blocks of one language run in order in one process, in a folder that holds trial.csv and
dropout.csv. A `text` block right after one is what it prints, in which `...` stands for anything
and spaces do not count. `<!-- not run: reason -->` before a block leaves it out.
"""

import contextlib
import doctest
import io
import os
import re
import shlex
import subprocess
import sys
import textwrap
from typing import NamedTuple

import pytest

from benchmarks.harness import environment
from benchmarks.real_data import ROOT
from curvecheck_client import Client
from shared_core.simulation.example import example_table

ADDRESS = "http://127.0.0.1:8000"
BREAK = "-- end of an example --"
BLOCK = re.compile(
    r"(?P<skip><!-- not run: \S.*-->\s*)?"
    r"^ *```(?P<language>\w*)\n(?P<code>(?s:.*?))^ *```$"
    r"(?:\s*^ *```text\n(?P<shown>(?s:.*?))^ *```$)?",
    re.M,
)


class Example(NamedTuple):
    line: int
    code: str
    shown: str | None


def examples_in(text, language):
    return [
        Example(
            text.count("\n", 0, found.start()) + 1, textwrap.dedent(found["code"]), found["shown"]
        )
        for found in BLOCK.finditer(text)
        if found["language"] == language and not found["skip"]
    ]


def agrees(shown, printed):
    shown, printed = (
        re.sub(r"(computed in) +[\d.]+ s", r"\1", text.strip()) for text in (shown, printed)
    )
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


def run_python(codes, request):
    names, printed = {"__name__": "__main__"}, []
    try:
        for code in codes:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(code, names)
            printed.append(out.getvalue())
    finally:
        # A reader's client ends with their process, but this process goes on to other tests.
        for value in names.values():
            if isinstance(value, Client):
                value.close()
    return printed


def run_sh(codes, request):
    scripts = request.getfixturevalue("tmp_path") / ".venv/bin"
    scripts.mkdir(parents=True)
    python = shlex.quote(sys.executable)
    refusal = 'echo "$0 reaches beyond this folder: mark the block as not run"; exit 1'
    for name, line in {
        "curvecheck": f'exec {python} -P -m curvecheck "$@"',
        **dict.fromkeys(("pip", "docker", "make", "celery"), refusal),
    }.items():
        (scripts / name).write_text(f"#!/bin/sh\n{line}\n")
        (scripts / name).chmod(0o755)
    script = "".join(f"{code}echo; echo '{BREAK}'\n" for code in codes)
    done = subprocess.run(
        [request.getfixturevalue("program")("bash"), "-euo", "pipefail", "-c", script],
        env=environment() | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout.split(BREAK)[:-1]


def run_r(codes, request):
    env = os.environ | {"R_LIBS": str(request.getfixturevalue("r_library")), "LC_ALL": "C.UTF-8"}
    script = "".join(f"{code}cat('{BREAK}\\n')\n" for code in codes)
    return request.getfixturevalue("run_r")(script, env=env).split(BREAK)[:-1]


RUNNERS = {"python": run_python, "sh": run_sh, "r": run_r}
CASES = [
    pytest.param(page, language, id=f"{page.stem}-{language}")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    for language in RUNNERS
    if examples_in(page.read_text(encoding="utf-8"), language)
]


@pytest.fixture(scope="module")
def r_library(program, run_r, tmp_path_factory):
    run_r("", ["httr2"])
    folder = tmp_path_factory.mktemp("library")
    quick = ["--no-docs", "--no-byte-compile", "--no-test-load"]
    command = [program("R"), "CMD", "INSTALL", *quick, "-l", folder, ROOT / "clients/r"]
    subprocess.run(command, check=True, capture_output=True)
    return folder


@pytest.mark.outside
@pytest.mark.parametrize(("page", "language"), CASES)
def test_the_examples_run_and_print_what_is_shown(page, language, tmp_path, monkeypatch, request):
    examples = examples_in(page.read_text(encoding="utf-8"), language)
    codes = [example.code for example in examples]
    if language == "r" or re.search(f"curvecheck_client|{ADDRESS}", "".join(codes)):
        url = request.getfixturevalue("service").url
        codes = [code.replace(ADDRESS, url) for code in codes]
        monkeypatch.setenv("CURVECHECK_URL", url)
    monkeypatch.chdir(tmp_path)
    example_table().to_csv("trial.csv", index=False)
    example_table(120, dropout=True).to_csv("dropout.csv", index=False)
    wrong = [
        f"The example at {page.name}:{example.line} prints:\n{printed}"
        for example, printed in zip(examples, RUNNERS[language](codes, request), strict=True)
        if example.shown is not None and not agrees(example.shown, printed)
    ]
    assert not wrong, "\n".join(wrong)


def test_a_skipped_block_is_left_out_and_a_wrong_output_is_seen():
    page = (
        "<!-- not run: it never ends -->\n```sh\nyes\n```\n\n```json\n{}\n```\n"
        "```sh\necho a b c\n```\n\n```text\na ...  c\n```\n"
    )
    (example,) = examples_in(page, "sh")
    assert example.code == "echo a b c\n"
    assert agrees(example.shown, "a b c")
    assert not agrees(example.shown, "a b d")
