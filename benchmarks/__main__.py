"""Measure the tests' error rates and speed, or check that a change moves no result."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

from benchmarks import pages, rates
from benchmarks.real_data import ROOT
from benchmarks.same.trees import same
from shared_core.framework.runner import one_thread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for page in ("validation", "performance"):
        command = commands.add_parser(page, help=f"recompute sections of docs/{page}.md")
        command.add_argument("--print", action="store_true", help="leave the page as it is")
        command.add_argument(
            "--reuse", action="store_true", help="take cached cells whose first replicates replay"
        )
        _add_common(command, "validation", "finished cells")
    command = commands.add_parser("same", help="compare the working tree's results with a commit's")
    command.add_argument("base", help="the commit")
    _add_common(command, "same", "commits' recordings")
    arguments = parser.parse_args()
    if arguments.command == "same":
        sys.exit(not same(arguments.base, arguments.sections, arguments.cache, arguments.jobs))
    measure(arguments.command, arguments)


def _add_common(command: argparse.ArgumentParser, cache: str, contents: str) -> None:
    command.add_argument("sections", nargs="*", default=[], help="default: all")
    command.add_argument(
        "--cache", type=Path, default=ROOT / "build" / cache, help=f"folder of {contents}"
    )
    command.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")


def measure(page: str, arguments: argparse.Namespace) -> None:
    rates.PLAN = rates.Plan(arguments.jobs, arguments.reuse, arguments.cache)
    package = importlib.import_module(f"benchmarks.{page}")
    every = [module.name for module in pkgutil.iter_modules(package.__path__)]
    for name in arguments.sections or every:
        module = importlib.import_module(f"{package.__name__}.{name}")
        if not arguments.sections and not hasattr(module, "section"):
            continue
        with one_thread():
            text = module.section()
        print(text, flush=True)
        if not arguments.print:
            pages.replace_section(page, name, text)


if __name__ == "__main__":
    main()
