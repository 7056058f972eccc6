"""The OpenAPI document.

Bodies are read by hand, to bound their size and keep parsing off the event loop, so FastAPI cannot
see their schemas. They are added here from the same models that validate them.
"""

import json
from collections.abc import Iterable
from importlib.resources import files
from typing import Annotated, Any, Union

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import Field, TypeAdapter

from services.job_requests import request_model
from services.screen_requests import ScreenRequest, screen_example
from services.store.records import Json
from services.study_requests import STUDY_REQUESTS, study_examples
from services.work import example_request
from shared_core.catalogue import METHODS
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table

EXAMPLE_PATIENTS = 12


def build_contract(app: FastAPI) -> Json:
    contract = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    table = example_table(EXAMPLE_PATIENTS)
    data = table.to_dict("list")
    examples = {
        name: {"summary": method.question, "value": example_request(method) | {"data": data}}
        for name, method in METHODS.items()
    }
    _add_json_body(contract, "/v1/jobs", _one_of(map(request_model, METHODS), "test"), examples)
    studies = {
        kind: {"value": request | ({"data": data} if "columns" in request else {})}
        for kind, request in study_examples(EXAMPLE_COLUMNS.model_dump(exclude_unset=True)).items()
    }
    _add_json_body(contract, "/v1/studies", _one_of(STUDY_REQUESTS.values(), "kind"), studies)
    screen = screen_example(EXAMPLE_COLUMNS.model_dump(exclude_unset=True)) | {"data": data}
    _add_json_body(contract, "/v1/screens", ScreenRequest, {"responses": {"value": screen}})
    file = {"type": "string", "format": "binary"}
    contract["paths"]["/v1/datasets"]["post"]["requestBody"] = {
        "required": True,
        "content": {
            "multipart/form-data": {
                "schema": {"type": "object", "properties": {"file": file}, "required": ["file"]}
            },
            "text/csv": {"schema": {"type": "string"}, "example": table.to_csv(index=False)},
            "application/json": {"schema": {"type": ["array", "object"]}, "example": data},
            "application/octet-stream": {"schema": file},
        },
    }
    _add_examples(contract)
    _allow_for_old_results(contract["components"]["schemas"])
    _allow_for_generated_clients(contract["components"]["schemas"])
    return contract


def _one_of(models: Iterable[type], tag: str) -> Any:
    return Annotated[Union[tuple(models)], Field(discriminator=tag)]  # noqa: UP007


def _add_json_body(contract: Json, path: str, model: Any, examples: Json) -> None:
    schema = TypeAdapter(model).json_schema(ref_template="#/components/schemas/{model}")
    contract["components"]["schemas"] = schema.pop("$defs") | contract["components"]["schemas"]
    contract["paths"][path]["post"]["requestBody"] = {
        "required": True,
        "content": {"application/json": {"schema": schema, "examples": examples}},
    }


def _add_examples(contract: Json) -> None:
    """Show each answer's recorded examples: an error's by its status, others by their schema."""
    recorded = _packaged("examples.json")
    contract["components"]["examples"] = {
        name: {"value": each["value"]} for name, each in recorded.items()
    }
    operations = (each for path in contract["paths"].values() for each in path.values())
    for status, response in (pair for each in operations for pair in each["responses"].items()):
        for content in response.get("content", {}).values():
            schema = content["schema"].get("$ref", "").rpartition("/")[2]
            names = [name for name, each in recorded.items() if each["schema"] == schema]
            if schema in ("Problem", "Job"):
                names = [name for name in names if recorded[name]["status"] == int(status)]
            if names:
                content["examples"] = {
                    name: {"$ref": f"#/components/examples/{name}"} for name in names
                }


def _allow_for_old_results(schemas: Json) -> None:
    """A stored result is served as it is, so only the fields of the first release are certain."""
    for name, certain in _packaged("stored_fields.json").items():
        if name in schemas:
            schemas[name]["required"] = [f for f in schemas[name]["required"] if f in certain]


def _allow_for_generated_clients(schemas: Json) -> None:
    """openapi-python-client reads an object from a variable `d`, which a field `d` overwrites.

    That does no harm if the field is the last to be read, and nothing is looked for after it.
    """
    for schema in schemas.values():
        if "d" in (fields := schema.get("properties", {})):
            fields["d"] = fields.pop("d")
            # Optional fields are read after the required ones.
            if fields.keys() - set(required := schema.get("required", [])) and "d" in required:
                required.remove("d")
            schema["additionalProperties"] = False


def _packaged(name: str) -> Json:
    content: Json = json.loads((files("api") / name).read_bytes())
    return content
