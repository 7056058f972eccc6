"""No route, field, setting, flag or documented Python name of the release goes away."""

import copy
import json
import subprocess
import sys

import pytest

from benchmarks.harness import environment
from benchmarks.real_data import ROOT
from tests.api.contract import CONTRACT

NAMES = """
import inspect, typer
import curvecheck, shared_core
from curvecheck.cli.commands import app
from services.settings import Settings
from services.tables.options import ReadOptions

documented = {curvecheck: curvecheck.__all__, shared_core: ["run_test", "run_study"]}
for module, names in documented.items():
    for name in names:
        print(module.__name__, name)
        if inspect.isfunction(found := getattr(module, name)):
            for parameter in inspect.signature(found).parameters:
                print(module.__name__, name, parameter)
from shared_core.simulation.example import example_table

for name in ReadOptions.model_fields:
    print("reading", name)
for name in Settings.model_fields:
    print("setting", name)
for name, command in typer.main.get_command(app).commands.items():
    print("command", name)
    for parameter in command.params:
        for flag in parameter.opts + parameter.secondary_opts:
            print("command", name, flag)
"""


class Contract:
    """An OpenAPI document as the set of its routes, statuses, fields and named values."""

    def __init__(self, document):
        self._schemas = document["components"]["schemas"]
        self.offered, self.demanded = set(), set()
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                self._read_operation(f"{method.upper()} {path}", operation)

    def _read_operation(self, route, operation):
        for parameter in operation.get("parameters", []):
            place = f"{route} {parameter['in']} {parameter['name']}"
            self._read(place, parameter["schema"], is_input=True)
            if parameter.get("required"):
                self.demanded.add((route, place))
        bodies = {"body": operation.get("requestBody", {}), **operation["responses"]}
        for name, body in bodies.items():
            self.offered.add(f"{route} {name}")
            for media, content in body.get("content", {}).items():
                self._read(f"{route} {name} {media} ", content["schema"], name == "body")

    def _read(self, place, schema, is_input, within=()):
        self.offered.add(place)
        if "$ref" in schema:
            name = schema["$ref"].rpartition("/")[2]
            if name not in within:
                self._read(place, self._schemas[name], is_input, (*within, name))
            return
        values = [schema["const"]] if "const" in schema else schema.get("enum", [])
        self.offered |= {f"{place} = {value}" for value in values}
        if is_input:
            self.demanded |= {(place, f"{place}.{name}") for name in schema.get("required", [])}
        inner = {f".{name}": [each] for name, each in schema.get("properties", {}).items()}
        inner["[]"] = [schema.get("items"), schema.get("additionalProperties")]
        if "discriminator" in schema:
            variants = schema["discriminator"]["mapping"].items()
            inner |= {f"<{tag}>": [{"$ref": target}] for tag, target in variants}
        else:
            inner[""] = [each for key in ("anyOf", "oneOf") for each in schema.get(key, [])]
        for step, schemas in inner.items():
            for each in schemas:
                if isinstance(each, dict):
                    self._read(place + step, each, is_input, within)


def broken_promises(before, after):
    """Return what `after` no longer offers, and what it newly demands of a request that worked."""
    old, new = Contract(before), Contract(after)
    demands = {field for parent, field in new.demanded - old.demanded if parent in old.offered}
    return sorted(old.offered - new.offered) + sorted(f"demands {field}" for field in demands)


@pytest.fixture(scope="module")
def promised(released):
    return json.loads((released / "openapi/openapi.json").read_text(encoding="utf-8"))


def test_the_contract_keeps_every_route_and_field(promised):
    assert broken_promises(promised, CONTRACT) == []


def test_a_lost_route_a_lost_field_and_a_new_demand_would_be_noticed(promised):
    changed = copy.deepcopy(promised)
    schemas = changed["components"]["schemas"]
    del changed["paths"]["/v1/jobs/{job_id}/cancel"]
    del schemas["MeanL2Result"]["properties"]["p_value_se"]
    schemas["PowerStudyRequest"]["required"].append("seed")
    assert {
        "POST /v1/jobs/{job_id}/cancel 200",
        "GET /v1/jobs/{job_id} 200 application/json .result<mean-l2>.p_value_se",
        "demands POST /v1/studies body application/json <power>.seed",
    } <= set(broken_promises(promised, changed))


def test_settings_flags_and_python_names_stay(released):
    def names(source):
        command = [sys.executable, "-P", "-c", NAMES]
        return set(subprocess.check_output(command, env=environment(source), text=True).split("\n"))

    before = names(released)
    assert {"command run --subject", "setting redis_url", "shared_core run_test seed"} <= before
    assert before - names(ROOT) == set()
