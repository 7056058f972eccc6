"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Test = Annotated[str, typer.Argument(help="`curvecheck tests` lists them.")]
File = Annotated[Path, typer.Argument(help="A table, or - for standard input.")]
Options = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="NAME=VALUE",
        help="An option of the test; -h after its name explains them. Repeatable.",
    ),
]
Formula = Annotated[
    str | None, typer.Option(help="Your own model, such as 'y ~ arm * week + (week | id)'.")
]
Alpha = Annotated[float, typer.Option(help="The level of the test.")]
Seed = Annotated[int | None, typer.Option(help="Without one, a seed is drawn and reported.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result object.")]
TableName = Annotated[
    str | None,
    typer.Option(
        "--table", metavar="NAME", help="Print one table as CSV, such as bands or curves."
    ),
]
Report = Annotated[
    Path | None, typer.Option(metavar="OUT.html", help="Also write the report, a single page.")
]
Url = Annotated[
    str | None, typer.Option(help="Compute on this service, with the key in CURVECHECK_API_KEY.")
]
FailOnReject = Annotated[
    bool, typer.Option("--fail-on-reject", help="Exit with 4 after a rejection or an alarm.")
]
