"""The grammar of covariate terms. A term is parsed, never evaluated."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from shared_core.base.errors import DataError, quoted

HIGHEST_POWER = 9
MAX_PARTS = 6
_POWER = re.compile(r"(.+)\^\s*([0-9]{1,3})", re.DOTALL)


@dataclass(frozen=True)
class Term:
    """A product of powers of columns. Two spellings of one product have equal `parts`."""

    label: str
    parts: tuple[tuple[str, int], ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.parts)


class FormulaName(str):
    """A column that a model's formula names. It is a name, with no grammar, and is read as in R."""

    field = "options.formula"


class GroupingName(FormulaName):
    """One that the formula only groups rows by. Its cells are labels, whatever they look like."""


class AnnotationName(GroupingName):
    """A column of labels, one for each subject, that the option `field` names.

    It is no term of the model: a row that lacks it stays in.
    """

    @classmethod
    def of(cls, name: str, field: str) -> Self:
        made = cls(name)
        made.field = field
        return made


class FactorName(FormulaName):
    """One that the formula uses only in `factor()`, or as the visits of its errors."""


class NumberName(FormulaName):
    """One that the formula uses only in functions of numbers, such as `log()`."""


def parse_term(text: str, find: Callable[[str], str | None], field: str) -> Term:
    """Parse a term such as `dose`, `dose^2` or `dose:arm`.

    `find` returns the column that a name means, or None. A column's name wins over the grammar.
    A name that `find` does not know is kept as written, for the caller to report.
    """
    if (column := find(text)) is not None:
        return Term(text, ((column, 1),))
    if isinstance(text, FormulaName):
        return Term(text, ((str(text), 1),))
    pieces = [piece.strip() for piece in text.split(":")]
    if not all(pieces) or len(pieces) > MAX_PARTS:
        raise DataError(
            "invalid_term",
            f"The term {quoted(text)} cannot be read. A term is a column's name, name^k, "
            f'or up to {MAX_PARTS} of those joined by ":".',
            field,
        )
    powers: dict[str, int] = {}
    for piece in pieces:
        name, power = piece, 1
        if find(piece) is None and (match := _POWER.fullmatch(piece)):
            name, power = match[1].strip(), int(match[2])
        name = find(name) or name
        powers[name] = powers.get(name, 0) + power
        if power < 1 or powers[name] > HIGHEST_POWER:
            raise DataError(
                "invalid_term",
                f"The term {quoted(text)} needs a power from 1 to {HIGHEST_POWER}.",
                field,
            )
    return Term(text, tuple(sorted(powers.items())))


@dataclass(frozen=True)
class Variable:
    """A column, or a `function` of a variable. `size` is a power, a degree or a count."""

    column: str
    function: str | None = None
    argument: "Variable | None" = None
    size: int = 0
    label: str = field(default="", compare=False)


Product = tuple[Variable, ...]


@dataclass(frozen=True)
class Terms:
    """Products in R's order: by their number of variables, and then as written."""

    products: tuple[Product, ...]
    intercept: bool = True

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(each for product in self.products for each in product))


def label_of(product: Product) -> str:
    return ":".join(each.label for each in product)
