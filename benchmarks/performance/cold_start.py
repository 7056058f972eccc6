"""What a user of the command waits for, from a new process to its end."""

import os

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import LIBRARIES, held, python_seconds

ROUNDS = 9
COMMAND = ["-m", "curvecheck"]
DTI = [str(real_data.FOLDER / "dti.csv"), "--subject", "subject", "--time", "position"]
DTI += ["--response", "fa", "--group", "group", "--seed", "1"]
KNEE = [str(real_data.FOLDER / "knee.csv"), "--subject", "subject", "--time", "pct"]
KNEE += ["--response", "knee", "--group", "pain", "--seed", "1", "--report", os.devnull]
WORK = {
    "`import pandas, scipy.linalg`": LIBRARIES,
    "`curvecheck --help`": [*COMMAND, "--help"],
    "`curvecheck run mean-plrt` on dti.csv, by group": [*COMMAND, "run", "mean-plrt", *DTI],
    "`curvecheck run checkup --report` on knee.csv, by group": [*COMMAND, "run", "checkup", *KNEE],
}
TARGETS = (1, 0.5, 2.2, 3.5)


def section() -> str:
    rounds = [[python_seconds(arguments) for arguments in WORK.values()] for _ in range(ROUNDS)]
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
