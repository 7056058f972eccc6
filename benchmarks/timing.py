"""Timers for the performance tables. Every target is a ratio of two times from one run."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from math import inf
from pathlib import Path

import numpy as np

from benchmarks.harness import environment
from benchmarks.real_data import ROOT

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
LIBRARIES = ["-c", "import pandas, scipy.linalg"]


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the least processor time of several warm runs."""
    work()
    return min(once(work) for _ in range(repeats))


def in_floors(work: Callable[[], object], rows: int, rounds: int = 5) -> tuple[float, float]:
    """Return the work's seconds, and those over the time to draw rows x 1,000 standard normals.

    The two take turns, since a machine's speed drifts.
    """
    draw = partial(np.random.default_rng(0).standard_normal, (rows, 1000))
    own, floor = np.min([(once(work), once(draw)) for _ in range(1 + rounds)], axis=0)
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


def mmrm_numbers(script: Path, *arguments: object) -> list[float]:
    """The same in an R that has mmrm and emmeans."""
    program = os.environ.get("CURVECHECK_MMRM_RSCRIPT", "Rscript")
    return r_numbers(script, *arguments, program=program)


def held(
    what: str, value: float, digits: int = 1, *, at_most: float = inf, at_least: float = -inf
) -> str:
    """Return a figure as text for its page, and tell whoever runs this if it meets its target."""
    target = f"at most {at_most:g}" if at_most < inf else f"at least {at_least:g}"
    outcome = "met" if at_least <= value <= at_most else "MISSED"
    print(f"Target {outcome}: {what} is {value:.3g}, {target}.", file=sys.stderr)
    return f"{value:.{digits}f}"


def once(work: Callable[[], object], elsewhere: Callable[[], float] = float) -> float:
    """Return one run's processor time, with what the clock of some other processes gains."""
    before, started = elsewhere(), time.process_time()
    work()
    return time.process_time() - started + elsewhere() - before


def python_seconds(arguments: list[str]) -> float:
    """Return the processor time of a new Python process, which may cache its bytecode."""
    env = environment() | ONE_THREAD
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _output(command: list[str]) -> str:
    return subprocess.check_output(command, cwd=ROOT, env=os.environ | ONE_THREAD, text=True)
