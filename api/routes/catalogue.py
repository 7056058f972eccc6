"""The tests on offer, and a table to try them on."""

from functools import cache

from fastapi import APIRouter, Response

from api.schemas import Catalogue, CatalogueEntry
from services.questions import QUESTIONS
from services.work import example_request
from shared_core.catalogue import METHODS
from shared_core.simulation.example import example_table
from shared_core.studies.power_checks import compares_arms

router = APIRouter(prefix="/v1", tags=["catalogue"])


class CsvResponse(Response):
    media_type = "text/csv"


@cache
def _catalogue() -> Catalogue:
    entries = [
        CatalogueEntry(
            name=method.name,
            question=method.question,
            needs=method.needs,
            options=method.options.model_json_schema(),
            has_p_value=method.has_p_value,
            compares_arms=compares_arms(method),
            citation=" ".join(method.citations),
            example=example_request(method),
        )
        for method in METHODS.values()
    ]
    return Catalogue(items=entries, questions=list(QUESTIONS))


@router.get("/tests")
async def list_tests() -> Catalogue:
    """List every test, with the question that it answers and what it needs."""
    return _catalogue()


@router.get("/example.csv", response_class=CsvResponse)
async def get_example() -> Response:
    """Return a simulated two-arm trial. No row describes a real person."""
    return CsvResponse(example_table().to_csv(index=False))


@router.get("/example.json")
async def get_example_columns() -> dict[str, list[str | int | float]]:
    """Return the same simulated trial as columns, ready to be a request's `data`."""
    return {str(name): column.tolist() for name, column in example_table().items()}
