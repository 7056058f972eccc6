"""Sort a call's keywords into the fields of a request."""

from collections.abc import Iterable, Mapping
from typing import Any

from .values import Json, given, plain

ROLES = ("subject", "time", "response", "group", "cluster", "time_origin", "subject_within")
COLUMN_FIELDS = (
    *(*ROLES, "covariates", "wide", "transposed", "where", "levels", "numeric", "time_values"),
    *("time_unit", "date_order", "time_format", "transform", "family", "exposure"),
    *("detection_limit", "upper_limit", "censored", "angle_period"),
    *("recode", "per_subject", "accept"),
)
JOB_FIELDS = ("alpha", "seed", "webhook", "metadata")
OWN_FIELDS = {
    "test": (),
    "screen": ("by", "responses", "adjust"),
    "study": (
        *("kind", "replicates", "calibrations", "scenario", "settings", "placebo"),
        *("subjects", "visits", "effects", "wanted_power", "covariance_basis"),
        *("dropout", "dropout_after", "dropout_in"),
        *("difference", "shape", "search", "max_subjects"),
    ),
}
TERM_LISTS = ("covariates", "tested", "reduced", "denoise")
_LISTS = (*TERM_LISTS, "responses")
PATHS = {"test": "/v1/jobs", "screen": "/v1/screens", "study": "/v1/studies"}


def request_of(kind: str, test: str, settings: Mapping[str, Any]) -> Json:
    """Return the request of a `test`, `screen` or `study`. What is no other field is an option."""
    left: Json = plain(given(settings))
    left |= {name: [left[name]] for name in _LISTS if isinstance(left.get(name), str)}
    columns, own = _take(left, COLUMN_FIELDS), _take(left, JOB_FIELDS + OWN_FIELDS[kind])
    options = left.pop("options", {}) | left
    return given({"test": test, **own, "columns": columns or None, "options": options})


def _take(values: Json, names: Iterable[str]) -> Json:
    return {name: values.pop(name) for name in names if name in values}
