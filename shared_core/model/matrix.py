"""Model matrices, coded and named as by R's `model.matrix` (Chambers and Hastie 1992)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.terms import Product, Terms, Variable, label_of
from shared_core.data.text import cell_text

MAX_COLUMNS = 200
# Rows times columns of a model matrix that is held in memory.
MAX_CELLS = 40_000_000
# Squares and cross products of the columns must stay within floating point.
LARGEST_VALUE = 1e100
INTERCEPT = "(Intercept)"


@dataclass(frozen=True, eq=False)
class Coding:
    """How a variable's columns follow from its source, as settled on the data.

    `source` is the table's column or, for a labelled time that is used as a number, that number.
    `at` takes its values to shape (values, suffixes): for a factor, each level's indicator.
    """

    source: Vector
    at: Callable[[Vector], Matrix]
    suffixes: tuple[str, ...] = ("",)
    is_factor: bool = False

    @classmethod
    def power(cls, source: Vector, power: int = 1) -> Self:
        return cls(source, lambda values: values[:, None] ** power)

    @classmethod
    def factor(cls, source: Vector, labels: tuple[str, ...] | None) -> Self:
        used = np.unique(source)
        names = (labels[int(code)] if labels else cell_text(code) for code in used.tolist())
        return cls(source, lambda given: 1.0 * (given[:, None] == used), tuple(names), True)

    def as_factor(self) -> "Coding":
        return self if self.is_factor else self.factor(self.source, None)

    @property
    def is_number(self) -> bool:
        return not self.is_factor and len(self.suffixes) == 1

    @property
    def codes(self) -> Indices:
        """Each row's rank among the source's distinct values."""
        return np.unique(self.source, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """`drops` says, for each variable of each product, whether it loses its first level."""

    terms: Terms
    codings: Mapping[Variable, Coding]
    drops: tuple[tuple[bool, ...], ...]
    n_rows: int
    field: str
    """The request's field that a refusal names."""

    @property
    def values(self) -> Matrix:
        return self.built(self._at_rows, self.n_rows)

    @cached_property
    def names(self) -> list[str]:
        names = [INTERCEPT] * self.terms.intercept
        for product, drops in zip(self.terms.products, self.drops, strict=True):
            cells = [""]
            for variable, drop in zip(product, drops, strict=True):
                suffixes = self.codings[variable].suffixes[drop:]
                cells = [f"{cell}:{variable.label}{end}" for end in suffixes for cell in cells]
            names += [cell[1:] for cell in cells][: self.width(product, drops)]
        return names

    @cached_property
    def term_of_column(self) -> Indices:
        """Each column's place among the products. The intercept's is -1."""
        return np.repeat(np.arange(-1, len(self.drops)), [self.terms.intercept, *self._widths])

    def to_balanced(self) -> Matrix:
        """Return what takes the coefficients to those with each factor's effects summing to zero.

        Both matrices are linear in each variable's columns, so any rows that span them will do.
        """
        count, rng = 2 * len(self.names) + 20, np.random.default_rng(0)
        blocks = {v: rng.standard_normal((count, len(c.suffixes))) for v, c in self.codings.items()}
        for variable, block in blocks.items():
            if self.codings[variable].is_factor:
                block += (1 - block.sum(axis=1, keepdims=True)) / block.shape[1]
        balanced = self.built(blocks, count, centred=True)
        return np.asarray(np.linalg.lstsq(balanced, self.built(blocks, count))[0])

    def built(self, blocks: Mapping[Variable, Matrix], count: int, centred: bool = False) -> Matrix:
        """Return the matrix for `count` rows, in which each variable has these columns."""
        parts = [np.ones((count, int(self.terms.intercept)))]
        for product, drops, width in zip(
            self.terms.products, self.drops, self._widths, strict=True
        ):
            factors = []
            for variable, drop in zip(product, drops, strict=True):
                block = blocks[variable]
                factors.append(block[:, 1:] - block[:, :1] if drop and centred else block[:, drop:])
            with np.errstate(over="ignore", invalid="ignore"):
                cells = reduce(
                    lambda a, b: (b[:, :, None] * a[:, None]).reshape(count, -1), factors
                )
            parts.append(in_range(cells[:, :width], label_of(product), self.field))
        return np.hstack(parts)

    @cached_property
    def _widths(self) -> list[int]:
        return list(map(self.width, self.terms.products, self.drops))

    @property
    def _at_rows(self) -> dict[Variable, Matrix]:
        with np.errstate(over="ignore"):
            return {variable: coding.at(coding.source) for variable, coding in self.codings.items()}

    def width(self, product: Product, drops: tuple[bool, ...]) -> int:
        """Cells that add up to the intercept lose their last, as lme4 would drop it."""
        codings = [self.codings[variable] for variable in product]
        is_whole = self.terms.intercept and all(c.is_factor for c in codings) and not any(drops)
        return (
            math.prod(len(c.suffixes) - d for c, d in zip(codings, drops, strict=True)) - is_whole
        )


def in_range(block: Matrix, label: str, field: str) -> Matrix:
    """Return a term's columns, or raise `DataError` if their products would overflow."""
    largest = np.abs(block).max()
    if not (largest == 0 or 1 / LARGEST_VALUE < largest < LARGEST_VALUE):
        raise DataError(
            "term_out_of_range",
            f"The values of the term {quoted(label)} are too large or too small to compute with. "
            "Change the units of its columns, or lower the power.",
            field,
        )
    return block
