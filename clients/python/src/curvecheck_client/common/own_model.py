"""From a user's own model, as a formula or as a fit, to a table and its settings."""

import os
import re
from collections.abc import Mapping
from typing import Any

from .checks import is_named
from .fitted import ModelError, carry_over, is_fitted
from .formulas import as_covariates, columns_in, names_in
from .requests import ROLES
from .values import Json, given

_TAKE_MODELS = ("checkup", "mixed-model", "dropout-sensitivity")


def with_model(test: str, data: Any, settings: Mapping[str, Any]) -> tuple[Any, Json]:
    """Return the data and the settings, with whatever a formula or a fit tells of them."""
    settings = given(settings)
    if isinstance(data, str) and re.match(r"[^/\\]+~", data) and not os.path.exists(data):
        raise TypeError("Give the data first, and then the formula.")
    if is_fitted(data):
        if test not in _TAKE_MODELS:
            raise TypeError(
                "A fitted model goes to mixed_model(), checkup() or dropout_sensitivity()."
            )
        return _from_fit(data, settings)
    formula = settings.get("formula")
    if test not in (*_TAKE_MODELS, "effect-curves") or not isinstance(formula, str):
        return data, settings
    if test == "checkup" and (parts := as_covariates(formula)):
        _refuse_a_second(parts, settings)
        del settings["formula"]
        time_and_group = {settings.get("time"), settings.get("group")}
        parts["covariates"] = [term for term in parts["covariates"] if term not in time_and_group]
        return data, settings | parts
    return data, columns_in(formula) | settings


def variables_used(settings: Mapping[str, Any]) -> list[str]:
    """Return every name that the settings could mean as a column."""
    terms = settings.get("covariates") or []
    terms = [terms] if isinstance(terms, str) else list(terms)
    lists = [settings.get(name) or [] for name in ("per_subject", "by")]
    names = [
        *(settings.get(role) for role in (*ROLES, "exposure", "censored")),
        *(settings.get("detection_limit"), settings.get("upper_limit")),
        *(settings.get("recode") or ()),
        *(name for each in lists for name in ([each] if isinstance(each, str) else each)),
        *(settings.get("event_time"), settings.get("strategy")),
        *(*(settings.get("where") or ()), *(settings.get("levels") or ())),
        *(settings.get("numeric") or ()),
        *names_in(str(settings.get("formula", ""))),
        *terms,
        *(part.rsplit("^", 1)[0].strip() for term in terms for part in term.split(":")),
    ]
    return [name for name in names if isinstance(name, str)]


def _from_fit(fit: Any, settings: Json) -> tuple[dict[str, Any], Json]:
    carried, frame = carry_over(fit), fit.model.data.frame
    told = columns_in(carried.formula)
    own = {"response": told["response"], "formula": carried.formula}
    levels = carried.columns.get("levels", {}) | dict(settings.get("levels", {}))
    if "subject" not in settings:
        told |= carried.columns
    _refuse_a_second(own | {"covariates": [], "transform": None, "family": "gaussian"}, settings)
    numeric = [*carried.columns.get("numeric", ()), *settings.get("numeric", ())]
    settings = given(told | settings | own | {"levels": levels or None, "numeric": numeric or None})
    if "time" not in settings:
        raise TypeError("The model does not say which variable is the time. Name it with time=.")
    named = [settings.get(role) for role in ROLES if role != "time_origin"]
    if absent := [name for name in named if name and name not in (*carried.table, *frame)]:
        raise ModelError(
            f"Its data frame has no column {absent[0]}. With missing='drop', statsmodels keeps "
            "only the formula's variables: drop the incomplete rows yourself, and fit again."
        )
    wanted = [*variables_used(settings), *filter(is_named, frame)]
    extra = {name: frame[name] for name in wanted if name in frame}
    return extra | carried.table, settings


def _refuse_a_second(own: Json, settings: Json) -> None:
    for name, value in own.items():
        if settings.get(name, value) != value:
            raise TypeError(f"The model settles {name} already. Leave {name}= out.")
