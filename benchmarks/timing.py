"""Timers for the performance tables. Every target is a ratio of two times from one run."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from math import inf
from pathlib import Path

import numpy as np

from benchmarks.real_data import ROOT


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the least processor time of several warm runs."""
    work()
    return min(_once(work) for _ in range(repeats))


def in_floors(work: Callable[[], object], rows: int, rounds: int = 5) -> tuple[float, float]:
    """Return the work's seconds, and those over the time to draw rows x 1,000 standard normals.

    The two take turns, since a machine's speed drifts.
    """
    draw = partial(np.random.default_rng(0).standard_normal, (rows, 1000))
    own, floor = np.min([(_once(work), _once(draw)) for _ in range(1 + rounds)], axis=0)
    return own, own / floor


def peak_megabytes(code: str) -> float:
    """Return the peak resident memory of a fresh Python process that runs `code`."""
    # Linux carries ru_maxrss over from the parent process, but not VmHWM.
    report = "print([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])"
    return int(_output([sys.executable, "-c", f"{code}\n{report}"]).split()[-1]) / 1024


def r_numbers(script: Path, *arguments: object, program: str = "Rscript") -> list[float]:
    """Run an R script on one thread, and return the numbers on the last line that it prints."""
    output = _output([program, str(script), *map(str, arguments)])
    return [float(word) for word in output.strip().splitlines()[-1].split()]


def held(
    what: str, value: float, digits: int = 1, *, at_most: float = inf, at_least: float = -inf
) -> str:
    """Return a figure as text for its page, and tell whoever runs this if it meets its target."""
    target = f"at most {at_most:g}" if at_most < inf else f"at least {at_least:g}"
    outcome = "met" if at_least <= value <= at_most else "MISSED"
    print(f"Target {outcome}: {what} is {value:.3g}, {target}.", file=sys.stderr)
    return f"{value:.{digits}f}"


def _once(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _output(command: list[str]) -> str:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
