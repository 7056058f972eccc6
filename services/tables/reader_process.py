"""Start the process of `isolated.py`, and put its refusals into words."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions
from services.tables.unpack import damaged
from shared_core.base.errors import DataError, listed, quoted, suggestion

FORMAT_NAMES = {
    "workbook": "Excel",
    "parquet": "Parquet",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "sav": "SPSS",
    "por": "SPSS portable",
    "dta": "Stata",
    "r": "R",
}
_SCRIPT = Path(__file__).with_name("isolated.py")
_WAIT_SECONDS = 600
_AT_ONCE = threading.BoundedSemaphore(4)
_OUT_OF_MEMORY = re.compile(r"MemoryError|bad_alloc|allocat|alloc of size|Cell limit exceeded")
# The process that meets a stranger's file gets what Python needs to start, and so no secret.
INHERITED = (
    *("HOME", "LANG", "LC_ALL", "LC_CTYPE", "PATH", "TMPDIR", "TZ"),
    *("PYTHONHOME", "PYTHONPATH", "PYTHONUSERBASE", "PYTHONNOUSERSITE", "PYTHONDONTWRITEBYTECODE"),
    *("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"),
)
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Arrow's own allocator reserves more address space than the process is allowed.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "RUST_BACKTRACE": "0",
}


def run_reader(
    data: bytes, kind: str, options: ReadOptions, limits: TableLimits
) -> tuple[dict[str, Any], bytes]:
    """Return the reader's reply, and the cells that follow it."""
    request = {"format": kind, "sheet": options.sheet, "encoding": options.encoding}
    command = [sys.executable, "-P", str(_SCRIPT), json.dumps(request | asdict(limits))]
    inherited = {name: os.environ[name] for name in INHERITED if name in os.environ}
    too_slow = LimitError("too_slow", "The file takes too long to read. Export it as CSV.")
    try:
        with _AT_ONCE:
            done = subprocess.run(
                command,
                input=data,
                capture_output=True,
                env=inherited | _ENVIRONMENT,
                timeout=_WAIT_SECONDS,
            )
    except subprocess.TimeoutExpired:
        raise too_slow from None
    if done.returncode in (-signal.SIGXCPU, -signal.SIGKILL):
        raise too_slow
    if done.returncode:
        raise _refusal({"error": done.stderr.decode(errors="replace")}, kind, options, limits)
    first, _, cells = done.stdout.partition(b"\n")
    reply = json.loads(first)
    if "refused" in reply:
        raise _refusal(reply["refused"], kind, options, limits)
    return reply, cells


def _refusal(
    reason: dict[str, Any], kind: str, options: ReadOptions, limits: TableLimits
) -> DataError:
    if "shape" in reason:
        limits.check_shape(*reason["shape"])
    if "no_frame" in reason:
        message = "The R file holds no data frame. Save one, as with saveRDS(as.data.frame(x))."
        return DataError("not_a_table", message)
    holder, part = ("R file", "data frame") if kind == "r" else ("workbook", "sheet")
    if "sheets" in reason and options.sheet is not None:
        choices = suggestion(options.sheet, reason["sheets"])
        message = f"The {holder} has no {part} {quoted(options.sheet)}. {choices}"
        return DataError("missing_sheet", message, "sheet")
    if reason.get("sheets"):
        message = (
            f"The {holder} has several {part}s that could be the table: "
            f"{listed(reason['sheets'])}. Choose one with the parameter sheet."
        )
        return DataError("ambiguous_sheet", message, "sheet")
    error = reason.get("error", "")
    if "memory" in reason or _OUT_OF_MEMORY.search(error):
        return limits.too_large()
    if re.search("(?i)password|encrypt", error):
        message = "The file is protected by a password. Save a copy without one."
        return DataError("unsupported_format", message)
    if kind not in ("workbook", "parquet") and re.search("(?i)encoding|character set|codec", error):
        message = (
            f"The text in the {FORMAT_NAMES[kind]} file cannot be decoded. Set the parameter "
            "encoding to the one in which it was saved, such as cp1252."
        )
        return DataError("wrong_encoding", message, "encoding")
    return damaged(FORMAT_NAMES[kind])
