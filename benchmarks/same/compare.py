"""Find where two recordings differ."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

RELATIVE = 1e-6
# What should be zero holds only rounding error, which has no digits in common between two runs.
ABSOLUTE = 1e-10
ABSENT = "<absent>"


@dataclass(frozen=True)
class Difference:
    path: tuple[str | int, ...]
    old: Any
    new: Any

    @property
    def relative(self) -> float:
        """The gap over the larger number, or infinity for anything but two finite numbers."""
        if not all(_is_number(each) and math.isfinite(each) for each in (self.old, self.new)):
            return math.inf
        return abs(self.old - self.new) / max(abs(self.old), abs(self.new))


def differences(old: Any, new: Any, path: tuple[str | int, ...] = ()) -> Iterator[Difference]:
    """Compare two JSON values: numbers to `RELATIVE`, and all else exactly."""
    if isinstance(old, list) and isinstance(new, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key, ABSENT), new.get(key, ABSENT), (*path, key))
    elif _is_number(old) and _is_number(new):
        both_nan = math.isnan(old) and math.isnan(new)
        if not (both_nan or math.isclose(old, new, rel_tol=RELATIVE, abs_tol=ABSOLUTE)):
            yield Difference(path, old, new)
    elif type(old) is not type(new) or old != new:
        yield Difference(path, old, new)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
