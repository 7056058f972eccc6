"""Measure the tests' error rates and speed, or check that a change moves no result.

validation [SECTION ...]    recompute benchmarks/results/validation
performance [SECTION ...]   recompute benchmarks/results/performance
headlines                   only rewrite the tables in docs/, from those results
same COMMIT [SECTION ...]   compare the working tree's results with the commit's
"""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

from benchmarks import headlines, pages, rates
from benchmarks.real_data import ROOT
from benchmarks.same.trees import same
from shared_core.framework.runner import one_thread


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=[*headlines.PAGES, "headlines", "same"])
    parser.add_argument("names", nargs="*", default=[], help="default: all sections")
    parser.add_argument("--print", action="store_true", help="leave the results as they are")
    parser.add_argument(
        "--reuse", action="store_true", help="take cached cells whose first replicates replay"
    )
    parser.add_argument(
        "--only", help="print just the cells of `ranking` that this regular expression matches"
    )
    parser.add_argument("--cache", type=Path, help="default: build/validation or build/same")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")
    given = parser.parse_intermixed_args()
    if given.command == "same":
        if not given.names:
            parser.error("same needs a commit to compare with")
        base, *sections = given.names
        sys.exit(not same(base, sections, given.cache or ROOT / "build" / "same", given.jobs))
    if given.command == "headlines":
        headlines.write()
    elif given.only:
        with one_thread():
            print(importlib.import_module("benchmarks.performance.ranking").section(given.only))
    else:
        rates.PLAN = rates.Plan(given.jobs, given.reuse, given.cache or rates.Plan.cache)
        measure(given.command, given.names, save=not given.print)


def measure(page: str, sections: list[str], *, save: bool) -> None:
    package = importlib.import_module(f"benchmarks.{page}")
    every = [module.name for module in pkgutil.iter_modules(package.__path__)]
    for name in sections or every:
        module = importlib.import_module(f"{package.__name__}.{name}")
        if not sections and not hasattr(module, "section"):
            continue
        with one_thread():
            text = module.section()
        print(text, flush=True)
        if save:
            pages.write_section(page, name, text)
            headlines.write()


if __name__ == "__main__":
    main()
