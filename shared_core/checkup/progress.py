"""One count of progress for a checkup's stages, and a cancellation that no stage can swallow."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from shared_core.framework.method import TICKS, Context


class _Interruption(BaseException):
    """A caller may cancel with any exception, which must not pass for a test's failure."""


@dataclass
class Stages:
    context: Context
    _reached: int = 0

    def until(self, share: float) -> Context:
        """Return the context of a stage that ends with this share of the whole work done."""
        start, end = self._reached, round(share * TICKS)

        def progress(done: int, total: int) -> None:
            self._reached = max(self._reached, start + (end - start) * done // total)
            try:
                self.context.progress(self._reached, TICKS)
            except Exception as error:
                raise _Interruption(error) from None

        return replace(self.context, progress=progress)


@contextmanager
def in_stages(context: Context) -> Iterator[Stages]:
    try:
        yield Stages(context)
    except _Interruption as interruption:
        raise interruption.args[0] from None
    context.progress(TICKS, TICKS)
