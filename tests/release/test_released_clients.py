"""The released Python and R clients, against today's service."""

import os
import subprocess
import sys

import pytest

from benchmarks.harness import environment
from tests.support import CSV

pytestmark = pytest.mark.outside

PYTHON = """
import sys
import curvecheck_client as package

assert package.__file__.startswith(sys.argv[1])
columns = {"subject": "patient", "time": "week", "response": "score"}
client = package.Client()
dataset = client.upload("trial.csv")
results = client.run_many(
    {"test": example["test"], "data": dataset, **example["columns"], **example["options"]}
    for example in (entry["example"] for entry in client.tests())
    if example["test"] not in ("dropout-sensitivity", "effect-curves")  # It predates these.
)
results.append(client.study("scenario", "mean-l2", subjects=20, effects=[0, 5], replicates=10))
for result in results:
    assert isinstance(result, package.Result), result
    assert repr(result).startswith(result.conclusion) and result._repr_html_()
assert [row["effect"] for row in results[-1].table] == [0, 5]
assert "<svg" in client.report(results[0])

job = client.submit("covariance-bootstrap", dataset, n_resamples=1_000_000, **columns)
assert client.cancel(job).status == "cancelled"
assert job.id in [each.id for each in client.jobs("cancelled")]
client.delete(job)
try:
    client.run("mean-l2", dataset, **columns | {"response": "scor"})
except package.CurvecheckError as error:
    print(len(results), error.status, error.errors[0]["field"])
client.delete(dataset)
"""

R = """
trial <- curvecheck_example()
each <- function(question, formula) {
  lapply(eval(formals(question)$method), function(method) {
    question(formula, trial, subject = patient, time = week, method = method, seed = 1)
  })
}
results <- c(
  each(covariance_test, score ~ 1), each(mean_test, score ~ arm),
  each(covariate_test, score ~ sleep), each(trend_test, score ~ 1),
  list(checkup(score ~ sleep, trial, patient, week, group = arm, seed = 1))
)
grDevices::pdf(NULL)
for (result in results) {
  stopifnot(any(grepl("60 subjects", capture.output(print(result)))))
  plot(result, seq_along(result$figures))
  stopifnot("p_value" %in% names(as.data.frame(result)))
}
study <- run_study("scenario", "mean-l2", subjects = 20, effects = c(0, 5), replicates = 10)
stopifnot(as.data.frame(study)$effect == c(0, 5), file.size(save_report(study, tempfile())) > 0)
refused <- tryCatch(mean_test(score ~ arm, trial, patient, week, alpha = 2), error = identity)
cat(length(results), refused$code)
"""


def test_the_released_python_client_runs_every_test_and_a_study(keyed_service, released, tmp_path):
    (tmp_path / "trial.csv").write_bytes(CSV)
    env = environment(released / "clients/python/src", url=keyed_service.url, api_key="secret-a")
    done = subprocess.run(
        [sys.executable, "-c", PYTHON, released], env=env, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    count, *refusal = done.stdout.decode().split()
    assert int(count) >= 16
    assert refusal == ["422", "columns.response"]


def test_the_released_r_client_runs_every_test_and_a_study(
    keyed_service, released, program, run_r, tmp_path
):
    run_r("", ["httr2"])
    install = [program("R"), "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "-l", tmp_path]
    subprocess.run([*install, released / "clients/r"], check=True, capture_output=True)
    env = os.environ | {"CURVECHECK_URL": keyed_service.url, "CURVECHECK_API_KEY": "secret-a"}
    code = f"library(curvecheck, lib.loc = '{tmp_path}')\n{R}"
    assert run_r(code, env=env | {"LC_ALL": "C.UTF-8"}, cwd=tmp_path) == "15 invalid_request"
