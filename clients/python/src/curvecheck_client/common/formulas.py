"""Read from a formula which columns it names. The service parses it properly, and judges it."""

import re

from .values import Json

_NAME = r"`[^`]+`|(?<![\w.])(?:[^\W\d]|\.(?!\d))[\w.]*+(?!\s*\()"
# What stands within a pair of brackets around a bar, as in (time | id) and us(visit | id).
_BAR = re.compile(r"\(((?:[^()|]|\([^()|]*\))*)\|\|?([^()|]*)\)")


def names_in(formula: str) -> list[str]:
    """Return the variables of a formula, or of a part of one, in order and without repeats."""
    names = re.findall(f"%in%|{_NAME}", formula)
    return list(dict.fromkeys(name.strip("`") for name in names if name != "%in%"))


def written(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) else f"`{name}`"


def columns_in(formula: str) -> Json:
    """Return the response, the subject and the time, each where the formula leaves no doubt."""
    masked, names = _masked(formula)
    left, tilde, _ = masked.partition("~")
    bars = [(names_in(terms), names_in(units)) for terms, units in _BAR.findall(masked)]
    deepest = max((len(units) for _, units in bars), default=0)
    candidates = {
        "response": set(names_in(left) if tilde else ()),
        "subject": {units[-1] for _, units in bars if units and len(units) == deepest},
        "time": {name for terms, _ in bars for name in terms},
    }
    return {
        part: names.get(name, name)
        for part, found in candidates.items()
        if len(found) == 1
        for name in found
    }


def as_covariates(formula: str) -> Json | None:
    """Return `y ~ a + b:c` as a response and covariates, or None if it says more than that."""
    masked, names = _masked(formula)
    left, tilde, right = masked.partition("~")
    terms = [[part.strip() for part in term.split(":")] for term in right.split("+")]
    terms = [term for term in terms if term != ["1"]]
    parts = [left.strip(), *(part for term in terms for part in term)]
    if not tilde or not all(re.fullmatch(_NAME, part) for part in parts):
        return None
    covariates = [":".join(names.get(part, part) for part in term) for term in terms]
    return {"response": names.get(parts[0], parts[0]), "covariates": covariates}


def _masked(formula: str) -> tuple[str, dict[str, str]]:
    """Put plain names in place of those in backticks, which may hold any sign, and list them."""
    stem = "_" * (len(max(re.findall("_*", formula), key=len)) + 1)
    masks = {name: f"{stem}{k}" for k, name in enumerate(re.findall(r"`([^`]+)`", formula))}
    masks |= {name: name for name in masks if written(name) == name}
    masked = re.sub(r"`([^`]+)`", lambda found: masks[found[1]], formula)
    return masked, {mask: name for name, mask in masks.items()}
