"""What a user of the command waits for, from a new process to its end."""

import resource
import subprocess
import sys

from benchmarks import real_data
from benchmarks.harness import environment
from benchmarks.pages import table
from benchmarks.timing import held

ROUNDS = 9
COMMAND = ["-m", "curvecheck"]
DTI = [str(real_data.FOLDER / "dti.csv"), "--subject", "subject", "--time", "position"]
DTI += ["--response", "fa", "--group", "group", "--seed", "1"]
WORK = {
    "`import pandas, scipy.linalg`": ["-c", "import pandas, scipy.linalg"],
    "`curvecheck --help`": [*COMMAND, "--help"],
    "`curvecheck run mean-plrt` on dti.csv, by group": [*COMMAND, "run", "mean-plrt", *DTI],
}
TARGETS = (1, 0.5, 2.2)


def section() -> str:
    rounds = [[_seconds(arguments) for arguments in WORK.values()] for _ in range(ROUNDS)]
    least = [min(times) for times in zip(*rounds, strict=True)]
    rows = [
        (name, f"{seconds:.2f}", held(name, seconds / least[0], 2, at_most=target))
        for name, seconds, target in zip(WORK, least, TARGETS, strict=True)
    ]
    return "\n\n".join(
        [
            "## From a cold start",
            f"Processor time of a new process on one thread, the least of {ROUNDS} runs taken in "
            "turn, with Python's bytecode cached. The help loads no numerical library, and a run "
            "loads only its own test.",
            table(["Work", "Seconds", "Over the first row"], rows),
        ]
    )


def _seconds(arguments: list[str]) -> float:
    env = environment() | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
