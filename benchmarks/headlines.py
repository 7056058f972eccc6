"""Generate the tables of docs/validation.md and docs/performance.md from the saved sections."""

import re
from collections.abc import Callable, Iterable
from functools import partial

from benchmarks.pages import Row, read_table, read_tables, table, titles
from benchmarks.real_data import ROOT

validation, performance = partial(read_table, "validation"), partial(read_table, "performance")

# Each test's column in the `clinical` and `outcomes` sections.
COLUMNS = {
    "`checkup`": "`checkup`",
    "`mixed-model`": "`mixed-model`",
    "`mean-plrt`": "`mean-plrt`",
    "`mean-bands`": "`mean-bands`",
    "`covariate-score`": "`covariate-score`",
    "`covariance-score`": "`covariance-score`",
    "`mixed-model-gof`": "gof",
    "`mixed-model-cusum`": "cusum",
    "`sizer`": "`sizer`",
    "`covariance-bootstrap`": "`covariance-bootstrap`",
    "`covariate-quasi-f`": "`covariate-quasi-f`",
}
# The columns that count how often a headline's interval misses.
MISSES = {
    "`mixed-model`": "`mixed-model` misses",
    "`checkup`": "`checkup` misses",
    "The tests of means and covariates": "Their interval misses",
}
# Patterns for the labels of the `clinical` section's rows.
SITUATIONS = {
    "Complete, or gaps by chance": "Nobody leaves|by chance",
    "Informative dropout": r"\(\d\)$",
    "Unequal variances, or skew": "the spread|Lognormal",
    "Typing errors": "too large",
}


def numbers(rows: Iterable[Row], column: str) -> list[float]:
    """Return the number with which each of the column's cells starts, if it is not empty."""
    return [float(row[column].split()[0].replace(",", "")) for row in rows if row.get(column)]


def span(rows: Iterable[Row], column: str, form: str = ".1f") -> str:
    found = numbers(rows, column)
    return " to ".join(dict.fromkeys(format(each, form) for each in (min(found), max(found))))


def covered(rows: Iterable[Row], column: str) -> str:
    """Return the span of the coverage, from a column of misses."""
    found = numbers(rows, column)
    return f"{100 - max(found):.1f} to {100 - min(found):.1f}"


def matching(rows: list[Row], pattern: str) -> list[Row]:
    """Return the rows whose first cell matches. There must be some."""
    if found := [row for row in rows if re.search(pattern, next(iter(row.values())))]:
        return found
    raise LookupError(f"no row matches {pattern!r}")


def clinical_rows() -> list[Row]:
    names = (name for name in titles("validation") if name.startswith("clinical"))
    tables = (each for name in names for each in read_tables("validation", name, "Situation"))
    return [row for each in tables for row in each]


def false_alarms() -> str:
    clinical = clinical_rows()
    groups = [matching(clinical, pattern) for pattern in SITUATIONS.values()]
    groups.append(validation("outcomes", "Response"))
    rows = [
        [test, *(max(numbers(group, column), default="") for group in groups)]
        for test, column in COLUMNS.items()
        if numbers(clinical, column)
    ]
    return table(["Test", *SITUATIONS, "Events and counts"], rows)


def placebos() -> str:
    means = validation("mean_placebos", "Placebo")
    covariates = validation("covariates_size", "Placebo")
    trends = matching(validation("mixed_models_robust", "Data"), "placebo")
    tests = [
        ("`mean-plrt`", means, "`robust`", "`published`"),
        ("`covariate-score`", covariates, "Score, robust", "Score, published"),
        ("`mixed-model-gof`", trends, "gof, `robust`", "gof, `published`"),
    ]
    return table(
        ["Test", "Placebos", "`robust`, the default", "`published`"],
        [[test, len(rows), span(rows, own), span(rows, paper)] for test, rows, own, paper in tests],
    )


def coverage() -> str:
    right, wrong = (validation("mixed_model", first) for first in ("Situation", "Fault"))
    bands, ratios = validation("mean_bands", "Design"), validation("outcomes", "Response")
    rows = [
        ["`mixed-model`'s `details`, the right model", span(right, "Coverage")],
        ["The same, a wrong model", span(wrong, "Coverage")],
        ["The same, taking the sandwich interval where given", span(wrong, "With the sandwich")],
        ["`mean-bands`, simultaneous band", span(bands, "Simultaneous, %")],
    ]
    for test, column in MISSES.items():
        rows.append([f"{test}, the headline on clinical data", covered(clinical_rows(), column)])
    for test in ("`mixed-model`", "`mean-plrt`"):
        rows.append([f"{test}, an odds or rate ratio", covered(ratios, f"{test} misses")])
    planted = validation("effect_curves", "Band covers, %")
    rows.append(
        ["`effect-curves`, simultaneous band on real curves", span(planted, "Band covers, %")]
    )
    return table(["Interval", "Coverage"], rows)


def times() -> str:
    rows = performance("all_tests", "Test")
    return table(list(rows[0]), (row.values() for row in rows))


def against_r() -> str:
    model = performance("mixed_model", "Work")
    peer = model[1]["Work"].partition(",")[0]
    bootstrap = performance("covariance_bootstrap", "Times as fast as R")
    mean = matching(performance("mean_speed", "Work"), "default options")
    score = matching(performance("covariates_speed", "Case"), "Score, robust")
    rows = [
        ["`mixed-model`, unstructured covariance", peer, span(model, "Times as fast", ",.0f")],
        ["`covariance-bootstrap`", "mgcv and nlme", span(bootstrap, "Times as fast as R", ",.0f")],
        ["`mean-plrt`", "mgcv and RLRsim", span(mean, "Times faster", ",.0f")],
        ["`covariate-score`", "mgcv, full matrices", span(score, "Times faster", ",.0f")],
    ]
    return table(["Test", "In R", "Times as fast"], rows)


def service() -> str:
    load = partial(matching, performance("service_load", "What"))
    checkup = matching(performance("service_scale", "Run"), "^All, two workers")
    screen = matching(performance("screens", "Workers"), "^2$")
    rows = [
        ["Added to an awaited job, median", load("added by the service")[0]["Measured"]],
        ["Jobs a second, with the service and without", load("^Jobs a second")[0]["Measured"]],
        ["A screen of 200 outcomes, 700,000 rows", screen[0]["Time"]],
        ["A checkup of a million rows that finds no fault", checkup[0]["Time"]],
    ]
    return table(["With two workers", "Measured"], rows)


def contents(page: str) -> str:
    links = (
        f"[{title}](../benchmarks/results/{page}/{name}.md)" for name, title in titles(page).items()
    )
    return " · ".join(links)


PAGES: dict[str, list[Callable[[], str]]] = {
    "validation": [false_alarms, placebos, coverage],
    "performance": [times, against_r, service],
}


def generated(page: str) -> str:
    """Return the page, with what stands between each pair of markers generated anew."""
    blocks = {make.__name__: make() for make in PAGES[page]} | {"contents": contents(page)}
    return re.sub(
        r"(<!-- begin (\w+) -->\n).*?(<!-- end \2 -->)",
        lambda found: f"{found[1]}{blocks[found[2]]}\n{found[3]}",
        (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )


def write() -> None:
    for page in PAGES:
        (ROOT / "docs" / f"{page}.md").write_text(generated(page), encoding="utf-8")
