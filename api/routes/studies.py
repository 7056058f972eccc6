"""Submit studies, and list what they can simulate."""

from functools import cache

from fastapi import APIRouter, Response
from pydantic import JsonValue

from api.routes.jobs import SUBMISSION_RESPONSES
from api.schemas import Job
from api.submission import TheSubmitter
from shared_core.base.schema import Output
from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS
from shared_core.simulation.sources import AnyScenario, ScenarioDesign

router = APIRouter(prefix="/v1", tags=["studies"])


class PlaceboEntry(Output):
    """A way to make a test's null hypothesis true in your own data."""

    name: str
    description: str
    tests: list[str]
    compares_groups: bool
    """Whether it deals the subjects into groups, which the test then compares."""


class ScenarioEntry(Output):
    """A paper's model."""

    name: str
    description: str
    tests: list[str]
    """The tests whose null hypothesis holds when the effect is zero."""
    grid: dict[str, JsonValue]
    """The JSON Schema of one value of `subjects`, of `visits` and of `effect`, with its default."""
    settings: dict[str, JsonValue]
    """The JSON Schema of a request's `settings`."""


class StudySources(Output):
    scenarios: list[ScenarioEntry]
    placebos: list[PlaceboEntry]


def _scenario_entry(scenario: AnyScenario) -> ScenarioEntry:
    schema = scenario.design.model_json_schema()
    return ScenarioEntry(
        name=scenario.name,
        description=scenario.description,
        tests=list(scenario.tests),
        grid={name: schema["properties"].pop(name) for name in ScenarioDesign.model_fields},
        settings=schema,
    )


@cache
def _sources() -> StudySources:
    return StudySources(
        scenarios=list(map(_scenario_entry, SCENARIOS.values())),
        placebos=[
            PlaceboEntry(
                name=each.name,
                description=each.description,
                tests=list(each.tests),
                compares_groups=each.compares_groups,
            )
            for each in PLACEBOS.values()
        ],
    )


@router.post("/studies", status_code=202, response_model=Job, responses=SUBMISSION_RESPONSES)
async def submit_study(submitter: TheSubmitter) -> Response:
    """Queue a study of a test's power or false alarms. Follow it under `/v1/jobs`.

    A study whose estimated cost is past the service's limit is refused with that estimate.
    """
    return await submitter.submit("study")


@router.get("/scenarios")
async def list_scenarios() -> StudySources:
    """List the scenarios and the placebos that a study can draw its data sets from."""
    return _sources()
