"""Results and progress on a terminal. Users' text is printed as text, never as markup."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from curvecheck.cli.flags import flag_of
from curvecheck.common import Json, tables
from curvecheck.wording import reworded
from services.reports.numbers import times_text
from shared_core.base.errors import printable


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show progress on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn(label, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


def describe(result: Json) -> str:
    sample, provenance = result["sample"], result["provenance"]
    p_value, error = result["p_value"], result["p_value_se"]
    facts = {
        "test": result["test"],
        "formula": result["details"].get("formula"),
        "statistic": None if result["statistic"] is None else f"{result['statistic']:.6g}",
        "p-value": None
        if p_value is None
        else f"{p_value:.4g}" + (f" (Monte Carlo error {error:.2g})" if error else ""),
        "sample": f"{sample['subjects']:,} subjects, {sample['observations']:,} observations, "
        f"{sample['design']} design",
        "still seen": _attendance(sample.get("attendance")),
        "time unit": result["variables"]["time_unit"],
        "time origin": result["variables"]["time_origin"],
        "times": times_text(result["variables"].get("time_values")),
        "seed": provenance["seed"],
        "computed in": f"{provenance['compute_seconds']:.2f} s",
    }
    lines = [
        f"{name:<12} {printable(str(fact))}" for name, fact in facts.items() if fact is not None
    ]
    answer = [wrapped(result["conclusion"]), *tables(result, most=None), *_model(result)]
    return "\n\n".join([*answer, "\n".join(lines), *warnings_of(result)])


def warnings_of(result: Json) -> list[str]:
    messages = (reworded(warning["message"], flag_of) for warning in result["warnings"])
    return [wrapped(f"Warning: {message}") for message in messages]


def _attendance(attendance: Json | None) -> str | None:
    counts = (
        f"{group['label'] + ': ' if group['label'] else ''}{group['at_start']:,} at the start, "
        f"{group['at_end']:,} at the end"
        for group in (attendance["groups"] if attendance else ())
    )
    return "; ".join(counts) or None


def _model(result: Json) -> list[str]:
    """Return a checkup's code for the model that it recommends."""
    if result["test"] != "checkup":
        return []
    return ["\n".join(map(printable, result["details"]["model"]["r"].split("\n")))]


def wrapped(text: str) -> str:
    if not sys.stdout.isatty():
        return printable(text)
    return textwrap.fill(printable(text), min(100, shutil.get_terminal_size().columns))
