import asyncio
import inspect
import pickle
from datetime import UTC, datetime, timedelta
from html import escape

import httpx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from standardwebhooks.webhooks import Webhook
from statsmodels.formula.api import mixedlm

import curvecheck
from benchmarks.harness import until
from benchmarks.receiver import Receiver
from curvecheck_client import (
    AsyncClient,
    Client,
    CurvecheckError,
    JobFailed,
    WebhookError,
    verify_webhook,
)
from curvecheck_client.common import requests
from curvecheck_client.tables import only
from services.job_requests import WorkRequest
from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.studies.schema import KINDS
from shared_core.studies.screen_schema import ScreenSettings
from tests.support import COLUMNS, CSV, DATA, TABLE, answer

LONG = {"n_resamples": 1_000_000, **COLUMNS}


@pytest.fixture
def client(keyed_service):
    with Client(keyed_service.url, "secret-a") as connected:
        yield connected


def quasi_f(client, data, **changes):
    return client.run("covariate-quasi-f", data, **(COLUMNS | {"covariates": "sleep"} | changes))


def test_the_client_sorts_every_field_of_a_request_into_its_place():
    assert set(requests.COLUMN_FIELDS) == set(Columns.model_fields)
    assert set(requests.JOB_FIELDS) == set(WorkRequest.model_fields) - {
        "test",
        "data",
        "dataset_id",
    }
    study_fields = {name for kind in KINDS.values() for name in kind.model_fields}
    assert set(requests.OWN_FIELDS["study"]) == study_fields - {"test", "options", "columns"}
    screen_fields = set(ScreenSettings.model_fields) - {"test", "options", "columns"}
    assert set(requests.OWN_FIELDS["screen"]) == screen_fields
    options = {name for method in METHODS.values() for name in method.options.model_fields}
    assert not options & {
        *requests.COLUMN_FIELDS,
        *requests.JOB_FIELDS,
        *study_fields,
        # A screen takes these two as its own, and a test's go in `options`.
        *screen_fields - {"by", "adjust"},
    }


def test_every_test_of_the_catalogue_gives_the_library_s_result(client):
    examples = {entry["name"]: entry["example"] for entry in client.tests()}
    settings = {name: {**e["columns"], **e["options"], "seed": 2} for name, e in examples.items()}
    dataset = client.upload(TABLE)
    results = client.run_many({"test": name, "data": dataset, **settings[name]} for name in METHODS)
    for name, result in zip(METHODS, results, strict=True):
        assert answer(result.raw) == answer(
            run_test(name, TABLE, **settings[name]).model_dump(mode="json")
        )
        assert repr(result).startswith(result.conclusion)


def test_frames_files_and_records_give_one_result(client, trial_file):
    dates = pd.Timestamp("2025-01-03") + pd.to_timedelta(TABLE["week"], unit="W")
    forms = [
        *(CSV, trial_file, DATA, TABLE.to_dict("records")),
        *(TABLE.set_index(["patient", "week"]), TABLE.convert_dtypes()),
        *(TABLE.assign(week=dates), TABLE.assign(week=dates - dates[30])),
        {name: column.to_numpy() for name, column in TABLE.assign(week=dates).items()},
    ]
    expected = quasi_f(client, TABLE).statistic
    assert [quasi_f(client, form).statistic for form in forms] == pytest.approx(
        [expected] * len(forms)
    )


def test_gaps_are_counted_infinity_is_named_and_categories_stay_factors(client):
    table = TABLE.assign(dose=np.repeat([1, 2, 10], len(TABLE) // 3)).astype({"score": "Float64"})
    table.loc[3, "score"], table.loc[4, "sleep"] = pd.NA, np.nan
    assert quasi_f(client, table).sample["dropped_rows"] == 2
    named = quasi_f(client, table.assign(dose=table["dose"].map("d{}".format)), covariates="dose")
    coded = quasi_f(client, table.astype({"dose": "category"}), covariates="dose")
    assert coded.statistic == pytest.approx(named.statistic)
    table.loc[3, "score"] = np.inf
    with pytest.raises(CurvecheckError, match="row 4") as refused:
        quasi_f(client, table)
    assert (refused.value.status, refused.value.errors[0]["field"]) == (422, "columns.response")


def test_a_result_shows_names_as_text_and_has_a_report(client, tmp_path):
    name = "<i>$x$</i>"
    result = quasi_f(client, TABLE.rename(columns={"score": name}), response=name)
    page = client.report(result, tmp_path / "report.html")
    assert page == (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page
    assert "&lt;i&gt;$x$&lt;/i&gt;" in page
    assert "<i>" not in page
    client.close()
    assert f'srcdoc="{escape(page)}"' in result._repr_html_()
    assert "<svg" in result.plot().svg
    with pytest.raises(CurvecheckError, match="counted from 0"):
        result.plot(99)
    assert result.to_frame()["estimate"][0] == result.effects[0]["estimate"]

    stored = pickle.dumps(result)
    assert b"secret-a" not in stored
    assert pickle.loads(stored) == result
    assert "&lt;i&gt;$x$&lt;/i&gt;" in pickle.loads(stored)._repr_html_()
    assert "<i>" not in pickle.loads(stored)._repr_html_()


def test_a_job_can_be_awaited_with_a_bar_cancelled_and_deleted(client, capsys):
    job = client.submit("covariance-bootstrap", TABLE, **LONG)
    with pytest.raises(TimeoutError):
        client.wait(job, 0.2, progress=True)
    assert "% covariance-bootstrap" in capsys.readouterr().err
    assert client.cancel(job).status == "cancelled"
    assert job.id in [listed.id for listed in client.jobs("cancelled")]
    with pytest.raises(JobFailed, match="cancelled"):
        client.wait(job.id)
    client.delete(job)
    with pytest.raises(CurvecheckError, match="no such job"):
        client.job(job)


class Unreliable(httpx.HTTPTransport):
    """Passes requests on, but raises each of `faults` in place of an answer that it `spoils`."""

    def __init__(self, spoils, *faults):
        super().__init__()
        self.spoils, self.faults = spoils, list(faults)

    def handle_request(self, request):
        response = super().handle_request(request)
        if self.faults and self.spoils(request):
            response.close()
            raise self.faults.pop()
        return response


def test_a_submission_whose_answer_is_lost_makes_one_job(keyed_service):
    losing = Unreliable(lambda request: request.url.path == "/v1/jobs", *[httpx.ReadError("")] * 2)
    with Client(keyed_service.url, "secret-b", transport=losing) as client:
        result = quasi_f(client, TABLE, metadata={"case": "lost"})
        assert [job.id for job in client.jobs() if job.metadata == {"case": "lost"}] == [
            result.job_id
        ]
    assert losing.faults == []


def test_an_interrupted_run_cancels_its_job(keyed_service):
    interrupting = Unreliable(lambda request: request.method == "GET", KeyboardInterrupt())
    with Client(keyed_service.url, "secret-b", transport=interrupting) as client:
        with pytest.raises(KeyboardInterrupt):
            client.run("covariance-bootstrap", TABLE, **LONG)
        assert client.jobs()[0].status == "cancelled"


def test_the_async_client_runs_jobs_and_studies_and_keeps_errors_in_place(keyed_service, client):
    good = {"test": "covariate-quasi-f", "data": TABLE, "covariates": ["sleep"], **COLUMNS}

    async def work():
        async with AsyncClient(keyed_service.url, "secret-a") as service:
            return await asyncio.gather(
                service.run_many([good | {"response": "scor"}, good, good | {"data": "gone.csv"}]),
                service.study("scenario", "mean-l2", subjects=20, effects=[0, 5], replicates=10),
            )

    (refused, result, unread), study = asyncio.run(work())
    assert "gone.csv" in str(unread)
    assert 'Did you mean "score"?' in str(refused)
    assert result.p_value == quasi_f(client, TABLE).p_value
    assert [row["effect"] for row in study.table] == [0, 5]


def test_a_real_delivery_verifies_and_a_changed_or_old_one_does_not(client):
    with Receiver() as receiver:
        result = quasi_f(client, TABLE, webhook=receiver.webhook)
        (got,) = until(lambda: receiver.received)
    assert verify_webhook(got.body, got.headers, receiver.secret)["data"]["id"] == result.job_id
    then = datetime.now(UTC) - timedelta(hours=1)
    old = got.headers | {
        "webhook-timestamp": str(int(then.timestamp())),
        "webhook-signature": Webhook(receiver.secret).sign(
            got.headers["webhook-id"], then, got.body
        ),
    }
    assert verify_webhook(got.body, old, receiver.secret, tolerance=7200)["type"] == "job.succeeded"
    for body, headers in ((got.body + b" ", got.headers), (got.body, old), (got.body, {})):
        with pytest.raises(WebhookError):
            verify_webhook(body, headers, receiver.secret)


def test_filters_labels_and_a_categorical_s_order_reach_the_service(client):
    table = TABLE.assign(
        site=pd.Categorical(TABLE.index // 120),
        patient=TABLE.index // 12 % 10,
        week=TABLE["week"].map(lambda week: f"Week {week}" if week else "Screening"),
        arm=pd.Categorical(TABLE["arm"], ["unused", "treated", "control"]),
        dose=pd.Categorical(TABLE.index // 12 % 3, [2, 0, 1]),
    )
    settings = {
        "where": {"site": (0, 1)},
        "subject_within": "site",
        "time_values": {"Screening": None},
    }
    job = client.submit(
        "covariate-quasi-f", table, covariates=["arm", "dose"], **COLUMNS, **settings
    )
    levels = job.request["columns"]["levels"]
    assert levels == {"arm": ["treated", "control"], "dose": ["dose 2", "dose 0", "dose 1"]}
    assert client.wait(job).sample["observations"] == 20 * 11
    stored = client.upload(table.assign(week=TABLE["week"]))
    job = client.submit("mean-l2", stored, group="arm", subject_within="site", **COLUMNS)
    assert job.request["columns"]["levels"] == {"arm": ["treated", "control"]}


def test_a_fit_or_a_formula_sends_only_its_variables_and_keeps_the_order_of_levels(
    client, keyed_service
):
    table = TABLE.assign(name="Private", arm=pd.Categorical(TABLE["arm"], ["treated", "control"]))
    fit = mixedlm("score ~ arm * week", table, groups="patient").fit()
    settings = {"time": "week", "group": "arm", "checks": False}
    formula = "score ~ arm * week + (1 | patient)"
    frame = pl.DataFrame(DATA).cast({"arm": pl.Enum(["treated", "control"])})
    for arguments in ([fit], [table, formula], [frame, formula]):
        result = client.mixed_model(*arguments, **settings)
        estimates = result.to_frame("coefficients")["estimate"]
        assert list(estimates) == pytest.approx(list(fit.fe_params), rel=1e-4)
        assert result.effects[0]["reference"] == "treated"
        dataset = client.job(result).request["dataset_id"]
        with keyed_service.client("secret-a") as http:
            sent = http.get(f"/v1/datasets/{dataset}").json()["columns"]
        assert {column["name"] for column in sent} == {"patient", "arm", "week", "score"}


def test_a_categorical_time_is_a_factor_in_a_formula_as_in_the_library(client):
    table = TABLE.query("week < 3").astype({"week": pd.CategoricalDtype([1, 0, 2])})
    for asked in (client, curvecheck):
        result = asked.mixed_model(table, "score ~ week + (1 | patient)", time="week", checks=False)
        assert list(result.to_frame("coefficients")["term"]) == ["(Intercept)", "week0", "week2"]


def test_a_screen_gives_the_library_s_rows(client):
    settings = {"subject": "patient", "time": "week", "group": "arm", "n_resamples": 99, "seed": 1}
    settings["responses"] = ["score", "sleep"]
    expected = curvecheck.screen(TABLE, **settings).to_frame()
    pd.testing.assert_frame_equal(client.screen(TABLE, **settings).to_frame(), expected)


def test_both_clients_have_the_same_methods_with_the_same_signatures():
    def methods(kind):
        return {n: inspect.signature(f) for n, f in inspect.getmembers(kind) if n[0] != "_"}

    assert methods(Client) == methods(AsyncClient)


def test_a_trimmed_table_keeps_what_the_checks_read_and_a_fix_is_keywords(client):
    table = TABLE.assign(DTYPE=np.where(TABLE["week"] > 9, "LOCF", ""), dob="1970-03-04")
    table.loc[[3, 4], "score"] = 999
    formula = "score ~ arm * week + (1 | patient)"
    with pytest.raises(CurvecheckError, match=r"recode=\{'score': \{'999': None") as caught:
        client.mixed_model(table, formula, time="week")
    result = client.mixed_model(table, formula, time="week", **caught.value.fixes[0]["columns"])
    assert result.sample["observations"] == 298
    assert set(only(table, ["score"])["dob"]) == {0}


def test_a_column_of_any_name_that_tells_a_visit_s_rows_apart_is_sent(client):
    other = TABLE.assign(score=TABLE["score"] + 50, what="AST")
    table = pd.concat([TABLE.assign(what="ALT"), other]).assign(name=np.arange(2 * len(TABLE)))
    with pytest.raises(CurvecheckError, match=r"where=\{'what': 'ALT'"):
        client.mixed_model(table, "score ~ arm * week + (week | patient)")
    assert list(only(table, ["patient", "week"], ["patient", "week"])) == [
        "patient",
        "week",
        "what",
    ]
