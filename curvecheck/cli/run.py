"""`curvecheck run` and `curvecheck screen`: one test of one outcome, or of many."""

import json
import sys
from typing import Annotated

import typer

from curvecheck.cli.display import describe
from curvecheck.cli.exits import Exit
from curvecheck.cli.flags import flags_from, one_column, one_response
from curvecheck.cli.parameters import (
    Alpha,
    AsJson,
    FailOnReject,
    File,
    Formula,
    Options,
    Report,
    Seed,
    TableName,
    Test,
    Url,
)
from curvecheck.common import Json, given, records
from services.processes import loading
from services.tables.options import ReadOptions
from shared_core.base.errors import DataError
from shared_core.data.columns import Columns


@flags_from(columns=Columns, reading=ReadOptions)
def run(
    test: Test,
    file: File,
    columns: Json,
    reading: Json,
    formula: Formula = None,
    options: Options = None,
    alpha: Alpha = 0.05,
    seed: Seed = None,
    as_json: AsJson = False,
    table: TableName = None,
    report: Report = None,
    url: Url = None,
    fail_on_reject: FailOnReject = False,
) -> None:
    """Run one test on one file.

    Columns that are left out are guessed, and the guess is printed. In a CDISC or OMOP table,
    pick the measure with --where.

    Exit codes: 0 done, 1 failed, 2 bad input, 3 service unavailable, 4 see --fail-on-reject.
    """
    columns = one_response(columns)
    with loading():
        from curvecheck.cli.jobs import request_for, run_job

        request = request_for(test, columns, options, formula) | {"alpha": alpha, "seed": seed}
    _show(run_job("test", request, file, reading, url, report), as_json, fail_on_reject, table)


@flags_from(columns=Columns, reading=ReadOptions)
def screen(
    test: Test,
    file: File,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Its levels split the rows into outcomes."),
    ] = None,
    adjust: Annotated[
        str,
        typer.Option(
            metavar="holm|fdr", help="Limit the chance of any false alarm, or their share."
        ),
    ] = "holm",
    *,
    columns: Json,
    reading: Json,
    formula: Formula = None,
    options: Options = None,
    alpha: Alpha = 0.05,
    seed: Seed = None,
    as_json: AsJson = False,
    report: Report = None,
    url: Url = None,
    fail_on_reject: FailOnReject = False,
) -> None:
    """Run one test on many outcomes, allowing for their number.

    Repeat --response for each outcome's column, or name with --by the column that tells the
    outcomes' rows apart.
    """
    from curvecheck.cli.jobs import request_for, run_job

    responses = None if by else columns.pop("response", None)
    if not (by or responses) or len(columns.get("response", ())) > 1:
        message = "Either repeat --response for each outcome, or name their labels' column in --by."
        raise DataError("invalid_request", message)
    request = request_for(test, one_response(columns), options, formula)
    request |= given({"by": one_column("by", by) if by else None, "responses": responses})
    request |= {"adjust": adjust, "alpha": alpha, "seed": seed}
    _show(run_job("screen", request, file, reading, url, report), as_json, fail_on_reject)


def _show(result: Json, as_json: bool, fail_on_reject: bool, table: str | None = None) -> None:
    if table is not None:
        _print_table(result, table)
    else:
        print(json.dumps(result, indent=2) if as_json else describe(result))
    if fail_on_reject and (result["reject"] or result["details"].get("alarms")):
        sys.exit(Exit.REJECTED)


def _print_table(result: Json, name: str) -> None:
    """The conclusion and the warnings go to standard error, so that they are still seen."""
    from services.reports.downloads import csv_text
    from shared_core.base.plots import Grid

    try:
        rows = records(result, name)
    except KeyError as error:
        raise DataError("invalid_request", error.args[0]) from None
    header = list(dict.fromkeys(column for row in rows for column in row))
    grid = Grid(title=name, header=header, rows=[[*map(row.get, header)] for row in rows])
    print(describe(result), file=sys.stderr)
    print(csv_text(grid).replace("\r\n", "\n"), end="")
