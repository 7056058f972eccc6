"""A progress bar on standard error."""

import sys

WIDTH = 30


class ProgressBar:
    """With `shown` None, it shows on a terminal and in a notebook."""

    def __init__(self, shown: bool | None) -> None:
        automatic = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._shown = automatic if shown is None else shown
        self._length = 0

    def update(self, label: str, done: int, total: int) -> None:
        share = done / total if total else 0
        self._write(f"[{'#' * round(WIDTH * share):<{WIDTH}}] {share:4.0%} {label}")

    def close(self) -> None:
        if self._length:
            self._write("")
            print(end="\r", file=sys.stderr, flush=True)

    def _write(self, line: str) -> None:
        if self._shown:
            print(f"\r{line:<{self._length}}", end="", file=sys.stderr, flush=True)
            self._length = len(line)
