"""A result, given as JSON, in a few lines and as records. Users' text stays text."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from .values import Json

MAX_ROWS = 12
_EFFECT_FIELDS = ("estimate", "lower", "upper")
# Fields that hold a record of numbers, which a flat table spreads over columns.
_NESTED = ("ratio", "risk_difference", "anchored")


class Page(str):
    """A report's HTML. A prompt prints its size, and a notebook shows it."""

    def __repr__(self) -> str:
        return f"<report: {len(self):,} characters of HTML>"

    def _repr_html_(self) -> str:
        """The frame keeps the report's styles apart from the notebook's."""
        return (
            f'<iframe title="Report" sandbox="allow-downloads" width="100%" height="720" '
            f'style="border: 0; background: white" srcdoc="{escape(self)}"></iframe>'
        )


def records(result: Json, name: str | None = None) -> list[Json]:
    """Return the table with this name, or the main one, with one value in each cell."""
    details = result["details"]
    tables = {key: rows for key, rows in details.items() if _is_table(rows)}
    # Some tests' details hold curves under this name too.
    tables["effects"] = result.get("effects", [])
    if name is None:
        main = "findings" if result["test"] == "checkup" else "effects"
        names = ("rates", "rows", main, "contrasts", "coefficients")
        name = next((each for each in names if tables.get(each)), None)
        if name is None:
            return [{key: result[key] for key in ("test", "statistic", "p_value", "conclusion")}]
    if name not in tables:
        raise KeyError(f"This result has no table {name!r}. It has: {', '.join(tables)}.")
    return [flat for row in tables[name] for flat in _flattened(row)]


def summary(result: Json) -> str:
    """Return the conclusion, the main numbers and the warnings."""
    facts = {
        "test": result["test"],
        "formula": result["details"].get("formula"),
        "statistic": result["statistic"],
        "p-value": result["p_value"],
        "sample": "{subjects:,} subjects, {observations:,} observations".format(**result["sample"]),
        "seed": result["provenance"]["seed"],
    }
    lines = [f"{name:<10} {_text(fact)}" for name, fact in facts.items() if fact is not None]
    warnings = [_printable(f"Warning: {warning['message']}") for warning in result["warnings"]]
    parts = [_printable(result["conclusion"]), *tables(result), "\n".join(lines), *warnings]
    return "\n\n".join(parts)


def tables(result: Json, most: int | None = MAX_ROWS) -> list[str]:
    """Return the tables that belong to the answer, as text, with up to `most` rows each."""
    details, effects = result["details"], result.get("effects", [])
    level = f"{100 * effects[0]['level']:g}% interval" if effects else ""
    assumed = [row for row in details.get("rows", []) if "assumption" in row]
    outcomes = [] if assumed else details.get("rows", [])
    ranked = sorted(outcomes, key=lambda row: row["rank"] or float("inf"))
    found = [
        [_assumption_row(row, level) for row in assumed]
        or [_effect_row(e, level) for e in effects],
        [_effect_row(each, level) for each in details.get("estimates", [])],
        [_subgroup_row(each, level) for each in details.get("subgroups", [])],
        [_finding_row(row) for row in (*details.get("findings", []), *details.get("skipped", []))],
        [_screen_row(row) for row in ranked],
        [_rate_row(row) for row in details.get("rates", [])],
    ]
    return [aligned(rows, most) for rows in found if rows]


def aligned(rows: Sequence[Mapping[str, Any]], most: int | None = None) -> str:
    """Return records as columns of text. A column with no value is left out."""
    shown = rows[:most]
    names = list({name: 0 for row in shown for name in row if row[name] is not None})
    names.sort(key=[name for row in shown for name in row].index)
    cells = [names, *([_text(row.get(name)) for name in names] for row in shown)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = [f"… and {len(rows) - len(shown):,} more"] if len(rows) > len(shown) else []
    return "\n".join([*lines, *more])


def _effect_row(effect: Json, level: str) -> Json:
    return {
        "effect": effect["label"],
        effect["measure"].replace("_", " "): effect["estimate"],
        level: _interval(effect),
        "p": _p_text(effect["p_value"]),
        "adjusted p": _p_text(effect.get("p_adjusted")),
    }


def _assumption_row(row: Json, level: str) -> Json:
    own = {"assumption": row["assumption"], **_effect_row(row, f"jackknife {level}")}
    anchored = {
        "anchored": _interval(row["anchored"]),
        "its p": _p_text(row["anchored"]["p_value"]),
    }
    return own | anchored | {"adjusted p": None}


def _subgroup_row(row: Json, level: str) -> Json:
    return {"subgroup": f"{row['by']} = {row['level']}", **_effect_row(row, level)}


def _finding_row(row: Json) -> Json:
    if "reason" in row:
        return {"adjusted p": "skipped", "question": f"{row['question']} {row['reason']}"}
    return {"adjusted p": _p_text(row["p_adjusted"]), "question": row["question"]}


def _rate_row(row: Json) -> Json:
    design = {name: row[name] for name in ("subjects", "visits", "effect", "calibration", "rate")}
    return design | {"95% interval": _interval(row), "refused": row["refused"] or None}


def _screen_row(row: Json) -> Json:
    effect, error = row["effect"], row["error"]
    return {
        "outcome": row["label"],
        "p": _p_text(row["p_value"]),
        "adjusted p": _p_text(row["p_adjusted"]),
        "effect": effect and effect["label"],
        effect["measure"].replace("_", " ") if effect else "": effect and effect["estimate"],
        "interval": effect and _interval(effect),
        "subjects": row["subjects"],
        "note": error["message"] if error else _codes(row["warnings"]),
    }


def _interval(effect: Json) -> str:
    if effect["lower"] is None:
        return "not determined"
    return f"{_text(effect['lower'])} to {_text(effect['upper'])}"


def _codes(warnings: list[Json]) -> str | None:
    return ", ".join(dict.fromkeys(warning["code"] for warning in warnings)) or None


def _is_table(rows: Any) -> bool:
    return isinstance(rows, list) and all(isinstance(row, dict) for row in rows)


def _flattened(row: Json) -> list[Json]:
    """Return a curve as a record for each point, and any other row as one record."""
    cells = {name: cell for name, cell in row.items() if not isinstance(cell, list | dict)}
    for name in (each for each in _NESTED if each in row):
        cells.pop(name, None)
        cells |= {f"{name}_{part}": cell for part, cell in (row[name] or {}).items()}
    if isinstance(row.get("curve"), dict):
        return [cells | point for point in _flattened(row["curve"])]
    if isinstance(row.get("x"), list):
        along = {name: row[name] for name in ("x", "y", "lower", "upper") if row.get(name)}
        points = zip(*along.values(), strict=True)
        return [cells | dict(zip(along, point, strict=True)) for point in points]
    if "rank" in row:
        effect, error = row["effect"] or {}, row["error"] or {}
        cells |= {"effect": effect.get("label"), "measure": effect.get("measure")}
        cells |= {name: effect.get(name) for name in _EFFECT_FIELDS}
        cells |= {"warnings": _codes(row["warnings"]), "error": error.get("message")}
    return [cells]


def _p_text(p_value: float | None) -> str | None:
    return None if p_value is None else f"{p_value:.2g}"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "" if value is None else _printable(str(value))


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
