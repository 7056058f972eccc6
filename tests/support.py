"""Requests and waits that the tests of the service share."""

import psutil
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.harness import until
from services.intake import SHORT_SECONDS
from shared_core.simulation.example import example_table

COLUMNS = {"subject": "patient", "time": "week", "response": "score"}
FLAGS = [word for part, name in COLUMNS.items() for word in (f"--{part}", name)]
TABLE = example_table(30)
DATA = TABLE.to_dict("list")
CSV = TABLE.to_csv(index=False).encode()


def large_csv():
    """Return a file that the API parses in another process."""
    return example_table(5000).to_csv(index=False).encode()


def request(n_resamples=99, **changes):
    """Return a request for the covariance bootstrap on inline data."""
    body = {"test": "covariance-bootstrap", "data": DATA, "columns": COLUMNS, "seed": 1}
    body |= {"options": {"n_resamples": n_resamples}, **changes}
    if "dataset_id" in body:
        del body["data"]
    return body


def enough_to_split(cost):
    """Return the resamples that make a job just long enough to be split, given their cost."""
    base, step = cost(10_000), cost(20_000) - cost(10_000)
    return int(round(10_000 * (1 + (1.1 * SHORT_SECONDS - base) / step), -2))


def split_request(**changes):
    """Return a request that is just large enough to be split into parts."""
    return request(60_000, **changes)


def long_request(**changes):
    """Return a request that takes a minute or so."""
    return request(1_000_000, **changes)


def submit(http, body, path="/v1/jobs", **keywords):
    response = http.post(path, json=body, **keywords)
    assert response.status_code == 202, response.text
    return response.json()["id"]


def upload(http, content=CSV):
    response = http.post("/v1/datasets", content=content)
    assert response.status_code == 201, response.text
    return response.json()["id"]


def job(http, job_id):
    return http.get(f"/v1/jobs/{job_id}").json()


def ended(http, job_id):
    def read():
        found = http.get(f"/v1/jobs/{job_id}", params={"wait": 5}).json()
        return found if found.get("finished_at") else None

    return until(read, 180)


def started(http, job_id):
    until(lambda: job(http, job_id).get("status") == "running")
    return job_id


def frozen_holder(roles, job_id, worker=None):
    """Stop a process that runs the job, as if it hung in native code, and return it.

    With `worker`, it is one of that role's processes.
    """

    def freeze():
        pids = [each.pid for each in roles.descendants(worker)] if worker else psutil.pids()
        for lease in roles.leases():
            if lease["job"] == job_id and lease["pid"] in pids:
                process = psutil.Process(lease["pid"])
                process.suspend()
                if lease in roles.leases():
                    return process
                process.resume()
        return None

    return until(freeze, every=0.01)


def metric(http, name, **labels):
    """Return the sum of a metric's samples that have these labels."""
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def result(http, body):
    finished = ended(http, submit(http, body))
    assert finished["status"] == "succeeded", finished["error"]
    return finished["result"]


def answer(found):
    """Return a result less what may differ between two runs of one request."""
    return {name: value for name, value in found.items() if name != "provenance"}


def as_much_as(found, stored):
    """Return `found` without the fields that later releases have added."""
    if isinstance(stored, dict) and isinstance(found, dict):
        return {name: as_much_as(found[name], stored[name]) for name in stored if name in found}
    if isinstance(stored, list) and isinstance(found, list) and len(found) == len(stored):
        return list(map(as_much_as, found, stored))
    return found


def problem(response, status, code):
    assert (response.status_code, response.json()["code"]) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()
