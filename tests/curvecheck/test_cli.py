import io
import json
import os
import pty
import re
import shlex
import socket
import subprocess
import sys

import httpx
import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import COMMAND, environment
from benchmarks.real_data import ROOT
from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.simulation.example import example_table
from tests.standard_tables import ADAM, REDCAP, TRIAL
from tests.support import COLUMNS, CSV, FLAGS, TABLE, answer


def test_here_and_on_a_service_the_result_is_the_library_s(command, trial_file, service):
    arguments = ["run", "covariance-bootstrap", trial_file, *FLAGS, "--seed", "3", "--json"]
    arguments += ["--option", "n_resamples=99", "--option", "calibration=published"]
    local = run_test(
        "covariance-bootstrap", TABLE, seed=3, n_resamples=99, calibration="published", **COLUMNS
    )
    for where in ([], ["--url", service.url]):
        code, out, _ = command(*arguments, *where)
        assert (code, answer(json.loads(out))) == (0, answer(local.model_dump(mode="json")))


def test_a_list_option_and_repeated_covariates_reach_the_test(command, trial_file):
    terms = ["--covariate", "sleep", "--covariate", "arm", "--option", "tested=sleep"]
    _, out, _ = command("run", "covariate-quasi-f", trial_file, *FLAGS, *terms, "--json")
    local = run_test(
        "covariate-quasi-f", TABLE, covariates=["sleep", "arm"], tested=["sleep"], **COLUMNS
    )
    assert json.loads(out)["statistic"] == local.statistic


def test_the_readable_result_leads_with_the_conclusion_and_shows_names_as_typed(command, tmp_path):
    name = "[bold]\x1b[31m"
    TABLE.rename(columns={"score": name}).to_csv(tmp_path / "odd.csv", index=False)
    arguments = ["run", "mean-plrt", str(tmp_path / "odd.csv"), *FLAGS[:-1], name]
    code, out, _ = command(*arguments, "--fail-on-reject")
    assert code == 4
    assert r"[bold]\x1b[31m" in out.splitlines()[0]
    assert "\x1b" not in out
    assert "30 subjects, 360 observations" in out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (["--covariate", "sleep"], "does not use --covariate"),
        (["--time", "sleep"], '--time takes one column, but is given "week", "sleep"'),
        (["--response", "sleep"], "use `curvecheck screen`"),
        (["--time-unit", "eons"], "curvecheck: --time-unit: "),
        (["--alpha", "2"], "curvecheck: --alpha: "),
        (["--option", "n_resamples=many"], "curvecheck: --option n_resamples: "),
        (["--formula", "score ~ week"], "Give --formula once"),
        (["--option", "n_resample=9"], 'Did you mean "n_resamples"?'),
        (["--option", "n_resamples"], "NAME=VALUE"),
        (["--decimal", "x"], "decimal"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(command, trial_file, change, words):
    code, out, err = command("run", "covariance-bootstrap", trial_file, *FLAGS, *change)
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert words in err


def test_a_missing_file_and_an_absent_service_have_their_own_codes(command, trial_file):
    assert command("run", "covariance-bootstrap", f"{trial_file}.gone", *FLAGS)[0] == 2
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        assert command("run", "covariance-bootstrap", trial_file, *FLAGS, "--url", url)[0] == 3


@pytest.mark.parametrize(("change", "expected"), [([], 0), (["--group", "absent"], 2)])
def test_a_run_on_a_service_leaves_no_data_set_and_no_connection(
    command, trial_file, service, monkeypatch, change, expected
):
    clients, stored = [], []

    def note(response):
        if response.status_code == 201:
            stored.append(response.headers["location"])

    class Watched(httpx.Client):
        def __init__(self, **settings):
            super().__init__(**settings, event_hooks={"response": [note]})
            clients.append(self)

    monkeypatch.setattr(httpx, "Client", Watched)
    code, *_ = command("run", "mean-l2", trial_file, *FLAGS, *change, "--url", service.url)
    assert code == expected
    assert [client.is_closed for client in clients] == [True]
    assert [service.http.get(path).status_code for path in stored] == [404]


def test_a_checkup_prints_its_findings_and_model_and_its_alarms_count_as_rejections(
    command, trial_file
):
    code, out, _ = command("run", "checkup", trial_file, *FLAGS, "--seed", "1", "--fail-on-reject")
    assert code == 4
    assert 'Is a linear trend in "week" enough?' in out
    assert "fit <- " in out


def test_the_catalogue_and_the_example_are_printed(command):
    assert re.findall(r"^\S+$", command("tests")[1], re.M) == list(METHODS)
    assert command("example")[1].startswith("patient,arm,week,sleep,score\n")


def test_a_pipe_whose_encoding_lacks_the_minus_sign_gets_the_result():
    arguments = ["run", "mean-l2", "-", *FLAGS, "--group", "arm"]
    env = environment() | {"PYTHONIOENCODING": "cp1252"}
    assert rb"treated \u2212 control" in subprocess.check_output(
        [*COMMAND, *arguments], input=CSV, env=env
    )


def test_progress_goes_to_a_terminal_and_the_result_to_a_pipe():
    screen, terminal = pty.openpty()
    arguments = ["run", "covariance-bootstrap", "-", *FLAGS, "--json"]
    env = environment() | {"TERM": "xterm"}
    out = subprocess.check_output([*COMMAND, *arguments], input=CSV, stderr=terminal, env=env)
    os.write(terminal, b"end")
    shown = b""
    while not shown.endswith(b"end"):
        shown += os.read(screen, 2**16)
    os.close(screen)
    os.close(terminal)
    assert json.loads(out)["test"] == "covariance-bootstrap"
    assert b"100%" in shown


@pytest.fixture
def saved(tmp_path):
    def save(table):
        table.to_csv(tmp_path / "table.csv", index=False)
        return str(tmp_path / "table.csv")

    return save


@pytest.mark.parametrize(
    "flags",
    [
        [
            *(
                "--where",
                "site=01,02",
                "--where",
                "site=Leeds, north",
                "--levels",
                "arm=treated,control",
            ),
            *("--time-values", "Screening=-2,End=", "--time-values", "Week 1=1.5"),
        ],
        [
            *(
                "--where",
                '{"site": ["01", "02", "Leeds, north"]}',
                "--levels",
                '{"arm": ["treated"]}',
            ),
            *("--time-values", '{"Screening": -2, "End": null, "Week 1": 1.5}'),
        ],
    ],
    ids=["pairs", "json"],
)
def test_filters_times_and_levels_have_flags(flags, command, saved):
    sites = np.array(["01", "02", "Leeds, north", "1", "3"])[TABLE.index // 72]
    labels = {week: f"Week {week}" for week in range(12)} | {0: "Screening", 11: "End"}
    table = TABLE.assign(site=sites, patient=TABLE.index // 12 % 6, week=TABLE["week"].map(labels))
    more = ["--group", "arm", "--subject-within", "site", "--seed", "1"]
    code, out, _ = command("run", "mean-bands", saved(table), *FLAGS, *flags, *more)
    assert (code, "18 subjects, 198 observations" in out) == (0, True)
    assert "Screening = -2, Week 1 = 1.5, Week 2 = 2" in out
    _, out, _ = command("run", "mean-bands", saved(table), *FLAGS, *flags, *more, "--json")
    kept = TABLE[:216].query("week < 11").replace({"week": {0: -2, 1: 1.5}})
    local = run_test("mean-bands", kept, group="arm", reference="treated", seed=1, **COLUMNS)
    assert json.loads(out)["conclusion"] == local.conclusion


def test_a_standard_table_needs_only_its_measure(command, saved):
    code, _, err = command("run", "mean-l2", saved(ADAM))
    assert (code, "--where PARAMCD=SLEEP" in err) == (2, True)
    code, out, err = command("run", "mean-l2", saved(ADAM), "--where", "PARAMCD=SCORE", "--json")
    assert "--subject USUBJID --time AVISITN --response AVAL --group TRTP" in err
    assert (
        json.loads(out)["statistic"] == run_test("mean-l2", TRIAL, group="arm", **COLUMNS).statistic
    )
    listing = command("columns", saved(ADAM))[1]
    assert "--where PARAMCD=SLEEP  (150 rows, Sleep (h))" in listing


def test_absent_columns_are_guessed_and_printed_where_the_table_allows(command, saved, trial_file):
    code, out, err = command("run", "mean-l2", trial_file, "--json")
    assert (code, err) == (0, f"curvecheck: guessed {' '.join(FLAGS)} --group arm\n")
    assert json.loads(out)["variables"]["response"] == "score"
    code, _, err = command("run", "mean-l2", saved(REDCAP))
    assert (code, "Give --response," in err) == (2, True)
    assert "30 subjects" in command("run", "mean-l2", saved(REDCAP), "--response", "madrs")[1]


def test_repeated_codes_for_a_missing_value_all_count(command, saved):
    file = saved(TABLE.assign(score=[999, -99, *TABLE["score"][2:]]))
    assert (
        "score: number, 2 missing" in command("columns", file, "--missing=999", "--missing=-99")[1]
    )


def test_a_power_study_takes_a_difference_a_shape_and_dropout(command, trial_file):
    study = ["study", "power", "mean-l2", trial_file, *FLAGS, "--group", "arm", "--difference", "5"]
    study += [
        "--where",
        "week=0,5,11",
        "--dropout",
        "0.2",
        "--subjects",
        "20",
        "--replicates",
        "10",
    ]
    power = json.loads(command(*study, "--shape", "0,1,1", "--json")[1])["details"]["power"]
    assert (power["assumed"]["shape"], power["dropout"]) == ([0, 1, 1], 0.2)
    assert "curvecheck: --shape: Input should be 'linear'" in command(*study, "--shape", "bent")[2]
    assert "Name the file" in command(*study[:3])[2]


def test_help_on_a_test_explains_each_of_its_options(command):
    code, out, _ = command("run", "mean-plrt", "-h")
    assert (code, "--family gaussian|binomial|poisson" in out) == (0, True)
    assert "--option null=zero|constant|linear|quadratic|cubic\n      The shape of the mean" in out
    for name, method in METHODS.items():
        shown = command("tests", name)[1]
        assert all(
            re.search(rf"{option}=\S+\n +\S", shown) for option in method.options.model_fields
        )


def test_a_screen_takes_repeated_responses_or_a_column_of_labels(command, saved, trial_file):
    common = [*FLAGS, "--group", "arm", "--seed", "1", "--option", "n_resamples=99"]
    wide = command("screen", "mean-plrt", trial_file, *common, "--response", "sleep")[1]
    stacked = TABLE.melt(["patient", "week", "arm"], var_name="test", value_name="value")
    file = saved(stacked.rename(columns={"value": "score"}))
    long = command("screen", "mean-plrt", file, *common, "--by", "test")[1]
    assert wide.split("\n\n")[1] == long.split("\n\n")[1]
    assert [row.split()[0] for row in wide.split("\n\n")[1].splitlines()][:2] == [
        "outcome",
        "score",
    ]
    assert "--by" in command("screen", "mean-plrt", file)[2]


def test_counts_give_a_rate_ratio_in_the_summary(command, saved):
    days = np.where(TABLE["arm"] == "treated", 28, 7)
    table = TABLE.assign(days=days, score=np.random.default_rng(1).poisson(days))
    flags = ["--group", "arm", "--family", "poisson", "--exposure", "days", "--seed", "1"]
    header, row = command("run", "mean-bands", saved(table), *FLAGS, *flags)[1].splitlines()[2:4]
    assert float(row[header.index("rate ratio") :].split()[0]) == pytest.approx(1, abs=0.1)


def test_the_example_takes_a_size_and_dropout(command):
    out = command("example", "--dropout", "--patients", "120")[1]
    assert out == example_table(120, dropout=True).to_csv(index=False)


def test_a_run_beside_the_user_s_own_packages_loads_only_its_own_test(trial_file, tmp_path):
    for name in ("api", "services", "worker", "shared_core"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    env = environment() | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "curvecheck",
        "run",
        "mean-plrt",
        trial_file,
    ]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\S+)$", done.stderr, re.M))
    assert "shared_core.methods.mean.model" in loaded
    assert not loaded & {
        "scipy.stats",
        "matplotlib",
        "fastapi",
        "redis",
        "shared_core.methods.trend",
    }


def test_the_help_starts_beside_the_user_s_own_packages_and_loads_no_numbers(tmp_path):
    for name in ("api", "services", "worker", "shared_core", "numpy", "pandas"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    env = environment() | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    python = [sys.executable, "-m", "curvecheck"]
    assert b"--subject" in subprocess.check_output([*python, "run", "-h"], env=env, cwd=tmp_path)
    library = [sys.executable, "-c", "import curvecheck; curvecheck.checkup"]
    refused = subprocess.run(library, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert "use curvecheck-client" in refused.stderr


def test_each_printed_fix_can_be_pasted(command, saved, service):
    table = TABLE.assign(unit=np.where(TABLE["week"] < 9, "mg/dL", "1,000/uL"))
    table.loc[[3, 4], "score"] = -99
    arguments = ["run", "mean-l2", saved(table), *FLAGS, "--group", "arm", "--json"]
    code, _, said = command(*arguments)
    assert (code, command(*arguments, "--url", service.url)[2]) == (2, said)
    fixes = [shlex.split(line) for line in said.splitlines() if line.startswith("    --")]
    results = [json.loads(command(*arguments, *flags)[1]) for flags in fixes]
    assert [result["sample"]["observations"] for result in results] == [268, 90, 358]


def test_a_table_is_printed_as_csv_and_the_conclusion_beside_it(command, saved):
    arguments = "run", "effect-curves", saved(TABLE), *FLAGS, "--formula", "~ arm", "--table"
    code, out, err = command(*arguments, "curves")
    means = TABLE.groupby(["arm", "week"])["score"].mean()
    assert (code, "The difference" in err) == (0, True)
    assert pd.read_csv(io.StringIO(out)).y.tolist() == pytest.approx(
        list(means["treated"] - means["control"])
    )
    assert command(*arguments, "bands")[0] == 2
