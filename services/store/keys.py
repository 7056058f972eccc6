"""The names in Redis that Python code uses. lua/common.lua lists them all."""

PREFIX = "curvecheck:"
QUEUE = f"{PREFIX}wake"
ENDED_CHANNEL = f"{PREFIX}ended"
WORKERS = f"{PREFIX}workers"
COMPACTED = f"{PREFIX}compacted"


def job(job_id: str) -> str:
    return f"{PREFIX}job:{job_id}"


def parts(job_id: str) -> str:
    return f"{job(job_id)}:parts"


def dataset(dataset_id: str) -> str:
    return f"{PREFIX}dataset:{dataset_id}"
