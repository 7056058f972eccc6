import pytest

from api.schemas import Job
from tests.support import ended, submit


@pytest.mark.parametrize("kind", ["scenario", "power", "placebo"])
def test_the_contracts_examples_work(service, kind):
    body = service.http.get("/openapi.json").json()["paths"]["/v1/studies"]["post"]["requestBody"]
    example = body["content"]["application/json"]["examples"][kind]["value"]
    job = ended(service.http, submit(service.http, example, "/v1/studies"))
    assert job["status"] == "succeeded", job["error"]
    assert Job.model_validate(job).result.details.kind == kind
