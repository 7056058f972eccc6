"""What a study may ask for. There is one request model for each kind."""

from services.job_requests import Plan, Source, WorkRequest, check_test, parse_as
from services.store.records import Json
from shared_core.base.errors import DataError, listed
from shared_core.studies.plans import Run, plan_study
from shared_core.studies.schema import (
    KINDS,
    PlaceboStudy,
    PowerStudy,
    ScenarioStudy,
    StudyBase,
)


class StudyRequest(StudyBase, WorkRequest):
    def plan(self, source: Source | None) -> Plan:
        request, seed = self.seeded()
        data = () if source is None else (source.curves, source.sha256)
        filled, study = plan_study(self, Run(self.alpha, seed, *data))
        return Plan(request.model_copy(update=filled), study, study.cost)


class ScenarioStudyRequest(ScenarioStudy, StudyRequest):
    __doc__ = ScenarioStudy.__doc__


class PowerStudyRequest(PowerStudy, StudyRequest):
    __doc__ = PowerStudy.__doc__


class PlaceboStudyRequest(PlaceboStudy, StudyRequest):
    __doc__ = PlaceboStudy.__doc__


STUDY_REQUESTS: dict[str, type[WorkRequest]] = {
    "scenario": ScenarioStudyRequest,
    "power": PowerStudyRequest,
    "placebo": PlaceboStudyRequest,
}


def parse_study(document: Json) -> WorkRequest:
    """Return the request in a JSON document, or raise an error that names the faulty fields."""
    if document.get("kind") not in list(KINDS):
        raise DataError("invalid_request", f"kind must be one of {listed(KINDS)}.", "kind")
    check_test(document)
    return parse_as(STUDY_REQUESTS[document["kind"]], document)


def study_examples(columns: Json) -> dict[str, Json]:
    """Return a request of each kind, less its data, given the bundled example's columns."""
    shared = {"options": {"n_resamples": 99}, "replicates": 20, "seed": 1}
    groups = {"test": "mean-plrt", "columns": columns | {"group": "arm"}}
    own: dict[str, Json] = {
        "scenario": {"test": "covariance-bootstrap", "subjects": [50], "effects": [0, 2]},
        "power": groups | {"subjects": [20, 40], "effects": [0.5, 1]},
        "placebo": groups,
    }
    return {kind: {"kind": kind, **request, **shared} for kind, request in own.items()}
