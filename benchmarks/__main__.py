"""Recompute sections of docs/validation.md or docs/performance.md."""

import argparse
import importlib
import os
import pkgutil

from benchmarks import pages, rates
from shared_core.framework.runner import one_thread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("page", choices=["validation", "performance"])
    parser.add_argument("sections", nargs="*", help="default: all")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    parser.add_argument("--reuse", action="store_true", help="take finished cells from the cache")
    parser.add_argument("--cache", default=rates.Plan.cache, help="folder of finished cells")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to simulate in")
    arguments = parser.parse_args()
    rates.PLAN = rates.Plan(arguments.jobs, arguments.reuse, arguments.cache)

    package = importlib.import_module(f"benchmarks.{arguments.page}")
    every = [module.name for module in pkgutil.iter_modules(package.__path__)]
    for name in arguments.sections or every:
        module = importlib.import_module(f"{package.__name__}.{name}")
        if not arguments.sections and not hasattr(module, "section"):
            continue
        with one_thread():
            text = module.section()
        print(text, flush=True)
        if not arguments.print:
            pages.replace_section(arguments.page, name, text)


if __name__ == "__main__":
    main()
