"""The full fault run."""

import tempfile
from pathlib import Path

from benchmarks.faults import fault_run
from benchmarks.pages import table


def section() -> str:
    with tempfile.TemporaryDirectory() as folder:
        report = fault_run(Path(folder), jobs=200, kills=25)
    kills = ", ".join(f"{target} {count}" for target, count in sorted(report.kills.items()))
    rows = [
        ("Jobs submitted, each retried with its `Idempotency-Key`", report.jobs),
        ("Jobs in the store afterwards", report.stored),
        ("Succeeded", report.succeeded),
        ("With the result of an undisturbed run", report.identical),
        ("Announced by a verified webhook", report.announced),
        ("Deliveries, counting repeats", report.deliveries),
        ("Tasks that lost their process and ran again", report.tasks_retried),
    ]
    return (
        "## The service under faults\n\n"
        f"Real processes get `kill -9` {report.kills.total()} times ({kills}), in random order and "
        "while jobs run. A short form of this run is one of the tests.\n\n"
        + table(["What", "Count"], rows)
    )
