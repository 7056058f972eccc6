"""Share a few threads or processes between keys."""

import asyncio
import itertools
from collections import Counter, defaultdict, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class FairLimiter:
    """A semaphore of `total` slots, of which one key holds at most `each`.

    A free slot goes to the key that holds the fewest and, among equals, was served least recently.
    """

    def __init__(self, total: int, each: int) -> None:
        self._total, self._each = total, each
        self._held: Counter[str] = Counter()
        self._waiting: defaultdict[str, deque[asyncio.Event]] = defaultdict(deque)
        self._served: dict[str, int] = {}
        self._turns = itertools.count(1)

    @asynccontextmanager
    async def slot(self, key: str) -> AsyncIterator[None]:
        granted = asyncio.Event()
        self._waiting[key].append(granted)
        self._grant()
        try:
            await granted.wait()
            yield
        finally:
            if granted.is_set():
                self._held[key] -= 1
                self._grant()
            else:
                self._waiting[key].remove(granted)

    def _grant(self) -> None:
        """Grant a slot if one can be. Each arrival or departure makes room for one at most."""
        keys = [key for key, line in self._waiting.items() if line and self._held[key] < self._each]
        if keys and self._held.total() < self._total:
            key = min(keys, key=lambda key: (self._held[key], self._served.get(key, 0)))
            self._held[key] += 1
            self._served[key] = next(self._turns)
            self._waiting[key].popleft().set()
