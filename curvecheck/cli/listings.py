"""The commands that list: a file's columns, the tests, the scenarios and the example."""

import shlex
import sys
from typing import Annotated

import typer

from curvecheck.cli.flags import as_flags, flags_from
from curvecheck.cli.help import describe_test
from curvecheck.cli.parameters import File
from curvecheck.common import Json
from services.tables.options import ReadOptions
from shared_core.base.errors import printable


@flags_from(reading=ReadOptions)
def columns(file: File, reading: Json) -> None:
    """List a file's columns, their likely parts, and its measures."""
    from curvecheck.cli.jobs import content_of
    from curvecheck.guessing import parts_of
    from curvecheck.tables import source_of
    from services.column_guess import guess_columns
    from services.tables.table import Table

    source = source_of(content_of(file), reading)
    described = Table(source.frame).describe()
    guess = guess_columns(source.frame, described)
    lines = [f"{info.name}: {info.type}, {info.missing:,} missing" for info in described]
    lines += ["", f"Likely flags{f' ({guess.standard})' if guess.standard else ''}:"]
    lines.append(f"  {as_flags(parts_of(guess))}")
    if guess.parameter and len(guess.parameter.values) > 1:
        lines += ["", "Pick one measure:"]
        for each in guess.parameter.values:
            about = f"{each.rows:,} rows" + (f", {each.label}" if each.label else "")
            choice = shlex.quote(f"{guess.parameter.column}={each.value}")
            lines.append(f"  --where {choice}  ({about})")
    lines += [f"Warning: {warning.message}" for warning in source.warnings]
    print("\n".join(map(printable, lines)))


def list_tests(
    test: Annotated[str | None, typer.Argument(help="Explain this test's options.")] = None,
) -> None:
    """List the tests, or explain the options of one."""
    from shared_core.catalogue import METHODS, find_method

    if test is not None:
        print(describe_test(find_method(test)))
        return
    for method in METHODS.values():
        print(f"{method.name}\n  {method.question}")
        print(f"  Options: {', '.join(method.options.model_fields) or 'none'}")
    print("\n`curvecheck tests TEST` explains a test's options.")


def scenarios() -> None:
    """List the scenarios and the placebos that a study can use."""
    from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS

    for scenario in SCENARIOS.values():
        defaults = (f"{name}={f.default}" for name, f in scenario.design.model_fields.items())
        print(f"scenario {scenario.name}\n  {scenario.description}")
        print(f"  Tests: {', '.join(scenario.tests)}\n  Defaults: {', '.join(defaults)}")
    for placebo in PLACEBOS.values():
        print(f"placebo {placebo.name}\n  {placebo.description}")
        print(f"  Tests: {', '.join(placebo.tests)}")


def example(
    patients: Annotated[int, typer.Option(min=2, max=1_000_000)] = 60,
    dropout: Annotated[
        bool, typer.Option("--dropout", help="Let patients leave, most often after a low score.")
    ] = False,
) -> None:
    """Print a simulated two-arm trial as CSV."""
    from shared_core.simulation.example import example_table

    example_table(patients, dropout=dropout).to_csv(sys.stdout, index=False)
