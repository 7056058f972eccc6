"""Numbers as a reader wants them."""

import math
from collections.abc import Callable, Sequence

MAX_DECIMALS = 5


def number_text(value: float, digits: int = 4) -> str:
    """Return about `digits` significant digits, but every digit before the decimal point."""
    if 10 ** (digits - 1) <= abs(value) < 1e13:
        return f"{value:,.0f}".replace("-", "−")
    text = f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+", "e")
    return "−" + text[1:] if text.startswith("-") else text


def column_text(values: Sequence[float]) -> Callable[[float], str]:
    """Return a format that lines up a column's decimal points, unless its sizes lie far apart."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    if all(size.is_integer() for size in sizes):
        return number_text
    # The largest gets four digits, and the smallest at least two.
    largest, smallest = (math.floor(math.log10(pick(sizes))) for pick in (max, min))
    decimals = max(3 - largest, 1 - smallest, 0)
    if decimals > MAX_DECIMALS or largest - smallest > 3:
        return number_text
    return lambda value: f"{value + 0.0:,.{decimals}f}".replace("-", "−")


def p_text(value: float) -> str:
    return number_text(value, 3) if value > 1e-300 else "< 1e-300"


def times_text(labels: dict[str, float | None] | None) -> str | None:
    """Say which time each visit's label was given."""
    shown = (f"{k} = {'left out' if t is None else f'{t:g}'}" for k, t in (labels or {}).items())
    return ", ".join(shown) or None
