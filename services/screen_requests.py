"""What a screen may ask for."""

from services.job_requests import Plan, Source, WorkRequest, check_test, parse_as
from services.store.records import Json
from shared_core.base.errors import DataError
from shared_core.studies.screen_plan import plan_screen
from shared_core.studies.screen_schema import ScreenSettings


class ScreenRequest(ScreenSettings, WorkRequest):
    __doc__ = ScreenSettings.__doc__

    def plan(self, source: Source | None) -> Plan:
        if source is None:
            raise DataError("data_needed", "Give dataset_id or data.", "dataset_id")
        request, seed = self.seeded()
        screen = plan_screen(self, source.frame, self.alpha, seed, source.sha256, source.warnings)
        return Plan(request, screen, screen.cost)


def parse_screen(document: Json) -> WorkRequest:
    """Return the request in a JSON document, or raise an error that names the faulty fields."""
    check_test(document)
    return parse_as(ScreenRequest, document)


def screen_example(columns: Json) -> Json:
    """Return a request, less its data, given the bundled example's columns."""
    parts = {name: column for name, column in columns.items() if name != "response"}
    return {
        "test": "mean-plrt",
        "columns": parts | {"group": "arm"},
        "responses": ["score", "sleep"],
        "seed": 1,
    }
