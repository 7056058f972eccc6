import pytest

from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.simulation.example import example_table
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes


@pytest.fixture
def trial():
    return example_table(6)


@pytest.fixture(scope="session")
def build():
    """Return a function that builds curves, by default from the example's columns."""

    def curves_of(table, needs=None, **parts):
        usual = {} if parts.get("wide") else {"time": "week", "response": "score"}
        optional = dict.fromkeys(("group", "cluster", "covariates"), "optional")
        columns = Columns(**{"subject": "patient"} | usual | parts)
        return build_curves(table, columns, Needs(**optional | (needs or {})))

    return curves_of


@pytest.fixture(scope="session")
def error_of(build):
    def refused(table, needs=None, **parts):
        with pytest.raises(DataError) as caught:
            build(table, needs, **parts)
        return caught.value

    return refused


@pytest.fixture(scope="session")
def mended(build, error_of):
    """Return a function that expects a refusal, and gives it with the curves of its first fix."""

    def refusal_and_curves(table, code, needs=None, **parts):
        error = error_of(table, needs, **parts)
        assert error.code == code
        ways = [build(table, needs, **parts | fix["columns"]) for fix in error.fixes]
        for fix, curves in zip(error.fixes, ways, strict=True):
            assert fix["columns"] != {"accept": [code]} or code in codes(curves)
        return error, ways[0]

    return refusal_and_curves


@pytest.fixture(scope="session")
def contents():
    """Return a function that lists all that a test sees of the curves."""

    def listed(curves):
        covariates = (covariate.values for covariate in curves.covariates.values())
        arrays = (curves.time, curves.response, curves.curve, curves.group, *covariates)
        return [array.round(9).tolist() for array in arrays]

    return listed
