"""What the checkup costs beyond the tests that it runs."""

from functools import partial

from benchmarks import real_data, timing
from benchmarks.pages import table
from shared_core.catalogue import METHODS
from shared_core.checkup.design import Layout
from shared_core.checkup.plan import plan
from shared_core.data.build import build_curves
from shared_core.data.columns import Columns
from shared_core.runner import Analysis, run_blocks
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table

CHECKUP = METHODS["checkup"]
MOST_RATIO = 1.2
ROUNDS = 4


def run(method, curves, options):
    return run_blocks(Analysis(method, curves, method.check(curves, options), 0.05, seed=1))


def row(label, frame, columns):
    curves = build_curves(frame, columns, CHECKUP.needs)
    whole = partial(run, CHECKUP, curves, CHECKUP.options())
    result = whole()
    asked = {finding.question for finding in result.details.findings}
    questions = plan(Layout.of(curves), result.details.n_resamples)
    parts = [
        partial(run, METHODS[p.method.name], p.curves(), p.method.options(**p.options))
        for question in questions
        for step in question.steps
        for p in step
        if p.question in asked
    ]
    # The two sides take turns, so that a change in the machine's load falls on both.
    rounds = [
        (timing.seconds(whole, 1), timing.seconds(lambda: [part() for part in parts], 1))
        for _ in range(ROUNDS)
    ]
    together, apart = map(min, zip(*rounds, strict=True))
    return [
        label,
        len(parts),
        f"{together:.2f}",
        f"{apart:.2f}",
        f"{together / apart:.2f}",
        timing.verdict(together / apart, at_most=MOST_RATIO),
        f"{len(result.model_dump_json()) / 1000:.0f}",
    ]


def section() -> str:
    cd4 = Columns(subject="subject", time="month", response="log_count")
    trial = EXAMPLE_COLUMNS.model_copy(update={**CHECKUP.example["columns"]})
    rows = [
        row("CD4", real_data.read("cd4.csv"), cd4),
        row("The example, with a group and a covariate", example_table(), trial),
    ]
    header = ["Data", "Tests run", "Checkup, s", "Its tests, s", "Ratio", "Target", "Result, kB"]
    return f"""## The checkup

The checkup against the same tests run one by one, with the same options. Both sides start from
curves that are already read, so the single tests are not charged for reading the table again.

{table(header, rows)}
"""
