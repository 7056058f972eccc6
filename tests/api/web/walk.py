"""A random walk over the form's controls, and the check that a request is what they show."""

from pathlib import Path

from services.questions import QUESTIONS
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.studies.schema import KINDS
from tests.api.web.steps import control, says

TYPED = {
    "columns.terms": ["CHG^2", ""],
    "options.formula": ["~ TRTP + (1 | USUBJID)", ""],
    "options.at": ["2", "Week 3", ""],
    "options.times": ["2, 3", ""],
    "options.windows": [""],
    "options.n_resamples": ["99", "199", ""],
    "alpha": ["0.01", "0.1", ""],
    "seed": ["7", ""],
    "metadata.label": ["a note", ""],
    "difference": ["2", "-3", ""],
    "wanted_power": ["0.9", ""],
    "dropout": ["0.2", ""],
    "replicates": ["50", ""],
    "reading.missing": ["-99", ""],
    "columns.detection_limit": ["1", ""],
}
# Most other picks of a part or a layout leave no curves, and so little to compare.
PICKED = {"columns.response": ["AVAL", "CHG"], "columns.group": ["TRTP", "TRTP", "SITE", ""]}
LEFT_ALONE = ["columns.subject", "columns.time", "columns.wide", "columns.transposed"]
STEP = Path(__file__).with_name("step.js").read_text()


READ = """() => [...document.querySelectorAll("#analysis [data-field]")]
  .filter((field) => field.checkVisibility() && !field.matches(":disabled, :has(> :disabled)"))
  .map((field) => {
    const all = (root, selector, read) => [...root.querySelectorAll(selector)].map(read);
    const ticked = (root) => all(root, "input:checked", (box) => box.value);
    const typed = (root) => all(root, "[data-key]", (box) => [box.dataset.key, box.value]);
    const byColumn = (read) =>
      all(field, "[data-column]", (own) => [own.dataset.column, read(own)]);
    const kind = field.className.split("is-")[1];
    const control = field.querySelector("[name]");
    const read = {
      tick: () => control.checked,
      ticks: () => ticked(field),
      filters: () => byColumn(ticked),
      orders: () => byColumn((own) => all(own, "li bdi", (level) => level.textContent)),
      replacements: () => byColumn(typed),
      times: () => typed(field),
      each: () => typed(field),
    }[kind] ?? (() => control?.value ?? "");
    return [field.dataset.field, kind, read()];
  })"""


def number_or_text(text):
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text, text)


def plain(value):
    """Make values comparable: a list of one is its item, and digits are a number."""
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items() if each not in ([], {})}
    if isinstance(value, list):
        return plain(value[0]) if len(value) == 1 else list(map(plain, value))
    return (number_or_text(value) if value else None) if isinstance(value, str) else value


def shown(page, parameter):
    """Return every value that a control in use shows, by its path in a request."""
    values = {}
    for name, kind, value in page.evaluate(READ):
        if kind == "replacements":
            value = {column: dict(cells) for column, cells in value}
        elif kind in ("filters", "orders", "times", "each"):
            value = dict(value)
        elif kind == "text" and name != "options.formula":
            value = value and value.split(", ")
        elif kind == "lines":
            value = value.splitlines()
        values[name] = value
    if measure := values.pop("measure", None):
        values["columns.where"][parameter] = measure
    if terms := values.pop("columns.terms", None):
        values["columns.covariates"] += terms
    return {name: value for name, value in plain(values).items() if value not in (None, {})}


def flattened(request):
    sections = ("columns", "options", "settings", "metadata")
    values = {f"{s}.{name}": v for s in sections for name, v in request.get(s, {}).items()}
    return plain(values | {name: value for name, value in request.items() if name not in sections})


def step(page, rng):
    page.evaluate(STEP, [[rng.random() for _ in range(4)], TYPED, PICKED, LEFT_ALONE])


def assert_is_shown(page, service, request):
    seen, asked = shown(page, "PARAMCD"), flattened(request)
    task, chosen = (page.locator(f"[name={n}]:checked").input_value() for n in ("task", "question"))
    question = next((each for each in QUESTIONS if each.id == chosen), None)
    assert asked.pop("test") == (question.test if question else chosen)
    assert asked.pop("kind", "screen" if {"by", "responses"} & set(asked) else "test") == task
    for name, value in question.options.items() if question else ():
        assert asked.pop(f"options.{name}", None) == value
    if task != "scenario":
        assert asked.pop("metadata.file") == "trial.csv"
        dataset = service.http.get(f"/v1/datasets/{asked.pop('dataset_id')}").json()
        assert (dataset["reading"] or {}).get("missing", "") == control(
            page, "Missing values"
        ).input_value()

    # A control may show what the service does unasked: a default, a label's own time, an order.
    models = {
        "options.": METHODS[request["test"]].options,
        "columns.": Columns,
        "": KINDS.get(task),
    }
    usual = {"adjust": "holm", "columns.transposed": False}
    for prefix, model in models.items():
        usual |= {
            prefix + k: field.default
            for k, field in (model.model_fields if model else {}).items()
            if field.default is not None
        }
    orders, sent_orders = seen.pop("columns.levels", {}), asked.pop("columns.levels", {})
    assert all(orders.get(name, order) == order for name, order in sent_orders.items())
    if "columns.time_values" in seen and "columns.time_values" not in asked:
        unit = 1 if asked.get("columns.time_unit", "weeks") == "weeks" else None
        for label, time in seen.pop("columns.time_values").items():
            assert not unit or time == (0 if label == "Baseline" else float(label.split()[-1]))
    seen = {k: v for k, v in seen.items() if k in asked or not k.startswith("settings.")}
    assert usual | asked == usual | seen
    if "columns.group" in asked and "as the reference" in page.locator("#summary").inner_text():
        order = orders.get(asked["columns.group"])
        first = request["options"].get("reference") or (
            order[0] if isinstance(order, list) else order
        )
        if "columns.where" not in asked or asked["columns.group"] not in asked["columns.where"]:
            says(page, f"with {first if isinstance(first, str) else int(first)} as the reference")
