"""The `curvecheck` command."""

import io
import sys

from curvecheck.siblings import prefer_siblings


def main() -> None:
    prefer_siblings()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal or a pipe may have an encoding that lacks a label's letters, or the minus sign.
        sys.stdout.reconfigure(errors="backslashreplace")
    from services.processes import loading

    with loading():
        from curvecheck.cli.commands import app
        from curvecheck.cli.exits import explained_exits

    with explained_exits():
        app(prog_name="curvecheck")
