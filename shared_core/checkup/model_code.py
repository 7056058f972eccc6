"""Code that fits the supported model, in R and in statsmodels.

A user's name enters the code only inside a string literal, in the statement that copies the columns
into a new frame. The formulas use plain names made from them, because mgcv and lme4 break on some
quoted names, and a formula is evaluated as code.
"""

import keyword
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from shared_core.checkup.design import Layout
from shared_core.checkup.schema import DEGREES, RandomShape, TrendShape
from shared_core.data.terms import Term
from shared_core.errors import printable, quoted

R_KEYWORDS = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA T F"
# What the formulas call or make, and the arguments of data.frame that a column would fill.
OWN_NAMES = "t d curve person C I Q s bs splines Intercept stringsAsFactors"
RESERVED = frozenset([*keyword.kwlist, *R_KEYWORDS.split(), *OWN_NAMES.split()])
LONGEST_NAME = 30
# statsmodels has no penalised curves, so it gets the spline that is next beyond a cubic.
RANDOM_SPLINES = 4


@dataclass(frozen=True)
class Dialect:
    power: str
    spline: str
    factor: str


R = Dialect(power="I({}^{})", spline="splines::bs(t, df = {})", factor="{}")
PATSY = Dialect(power="I({}**{})", spline="bs(t, df={})", factor="C({})")


@dataclass(frozen=True, eq=False)
class ModelCode:
    """`crossed` holds the terms that get a trend of their own."""

    layout: Layout
    trend: TrendShape
    random: RandomShape
    crossed: tuple[Term, ...]

    @property
    def r_package(self) -> Literal["lme4", "mgcv"]:
        return "mgcv" if self.random == "smooth" else "lme4"

    def r(self) -> str:
        curves, columns = self.layout.curves, []
        for name, alias in self._aliases.items():
            value = self._converted(name, f"data[[{literal(name)}]]", "")
            columns.append(f"{alias} = {f'factor({value})' if self._is_label(name) else value}")
        lines = ["d <- na.omit(data.frame(", ",\n".join(f"  {each}" for each in columns), "))"]
        for level, parts in self._levels.items():
            if len(parts) > 1:
                factors = ", ".join(f"d${part}" for part in parts)
                lines.append(f'd${level} <- interaction({factors}, drop = TRUE, sep = "/")')
        *outer, inner = self._levels
        if self.random == "smooth":
            size = min(max(curves.n_rows // (3 * curves.n_curves), 5), 10, len(curves.grid))
            random = [f's({level}, bs = "re")' for level in outer]
            random.append(f's(t, {inner}, bs = "fs", k = {size})')
            call, control = "mgcv::bam", ""
        else:
            random = [f"(1 | {level})" for level in outer]
            random.append(f"({_powers(R, DEGREES[self.random])} | {inner})")
            call, control = "lme4::lmer", ""
            if curves.n_rows <= curves.n_curves * (DEGREES[self.random] + 1):
                # lme4's count is too strict where the longer curves identify the model.
                control = ', control = lme4::lmerControl(check.nobs.vs.nRE = "ignore")'
        formula = " + ".join([self._fixed(R), *random])
        return "\n".join(
            [*self._reminder(), *lines, f"fit <- {call}({formula}, data = d{control})"]
        )

    def statsmodels(self) -> str:
        lines = ["import numpy as np"] if self.layout.curves.variables.transform else []
        lines += ["import pandas as pd", "import statsmodels.formula.api as smf"]
        lines.append("d = pd.DataFrame({")
        for name, alias in self._aliases.items():
            lines.append(
                f'    "{alias}": {self._converted(name, f"data[{literal(name)}]", "np.")},'
            )
        lines.append("}).dropna()")
        for level, parts in self._levels.items():
            if len(parts) > 1:
                keys = ", ".join(map(literal, parts))
                lines.append(f'd["{level}"] = d.groupby([{keys}]).ngroup()')
        own = (
            PATSY.spline.format(RANDOM_SPLINES)
            if self.random == "smooth"
            else _powers(PATSY, DEGREES[self.random])
        )
        top, *nested = self._levels
        random = f're_formula="~{own}"'
        if nested:
            components = [f'"{level}": "0 + C({level})"' for level in nested]
            if self.random != "intercept":
                components += [
                    f'"{nested[-1]} {number}": "0 + C({nested[-1]}):{part}"'
                    for number, part in enumerate(own.split(" + "), 1)
                ]
            random = f're_formula="~1", vc_formula={{{", ".join(components)}}}'
        call = f'smf.mixedlm("{self._fixed(PATSY)}", d, groups="{top}", {random})'
        return "\n".join([*self._reminder(), *lines, f"fit = {call}.fit()"])

    def notes(self) -> Iterator[str]:
        yield (
            "The code expects a table named data, with a row for each measurement and "
            f"{self._time_in_words()}. It maps that to t, from -1 to 1."
        )
        if self.trend == "smooth":
            yield "The smooth trend is a regression spline, whose size was not tested."
        if self.random == "smooth":
            yield (
                "With hundreds of subjects, mgcv can take minutes. statsmodels has no penalised "
                "curves, so its code gives each subject a small spline in their place."
            )
        if len(self._levels) > 1:
            yield (
                "Curves that belong together share a random intercept, which was not tested. "
                "statsmodels takes the effects within such a cluster as uncorrelated."
            )

    def _time_in_words(self) -> str:
        names = self.layout.curves.variables
        unit = f" of {names.time_unit}" if names.time_unit else ""
        origin = f" (time zero: {printable(names.time_origin)})" if names.time_origin else ""
        return f"{quoted(names.time)} as a number{unit}{origin}"

    def _reminder(self) -> list[str]:
        """On the file's own times the code could run, and fit another model without a word."""
        if self.layout.curves.variables.time_origin is None:
            return []
        return [f"# First express {self._time_in_words()}."]

    @cached_property
    def _levels(self) -> dict[str, list[str]]:
        """The nested units, outermost first, each with the columns that identify it."""
        curves, names = self.layout.curves, self.layout.curves.variables
        levels: dict[str, list[str]] = {}
        parts: list[str] = []
        if names.cluster is not None and curves.n_clusters < curves.n_subjects:
            parts.append(self._aliases[names.cluster])
            levels[parts[0]] = parts
        elif names.cluster not in (None, names.subject):
            # One subject a cluster, whose label may recur in the others.
            parts.append(self._aliases[str(names.cluster)])
        parts = [*parts, self._aliases[names.subject]]
        levels["person" if len(parts) > 1 else parts[0]] = parts
        if curves.n_subjects < curves.n_curves:
            levels["curve"] = [*parts, self._aliases[str(names.group)]]
        return levels

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """A distinct plain name for each column that the model uses."""
        names = self.layout.curves.variables
        wanted = {names.response: plain_name(names.response_label, "y"), names.time: "t"}
        wanted[names.subject] = plain_name(names.subject, "subject")
        if names.cluster is not None:
            wanted.setdefault(names.cluster, plain_name(names.cluster, "cluster"))
        for term in self.layout.terms:
            for name in term.columns:
                wanted.setdefault(name, plain_name(name, "group" if name == names.group else "x"))
        aliases: dict[str, str] = {}
        for name, stem in wanted.items():
            alias, number = stem, 1
            while name != names.time and (alias in RESERVED or alias in aliases.values()):
                alias, number = f"{stem}_{number}", number + 1
            aliases[name] = alias
        return aliases

    def _is_label(self, name: str) -> bool:
        names, column = self.layout.curves.variables, self.layout.curves.covariates.get(name)
        return name in (names.subject, names.cluster) or bool(column and column.levels)

    def _converted(self, name: str, column: str, namespace: str) -> str:
        curves = self.layout.curves
        if name == curves.variables.time:
            centre, half = curves.time_centre, curves.time_half_range
            return f"({column} {'-' if centre >= 0 else '+'} {abs(centre):.15g}) / {half:.15g}"
        if name == curves.variables.response and curves.variables.transform:
            return f"{namespace}{curves.variables.transform}({column})"
        return column

    def _fixed(self, dialect: Dialect) -> str:
        curves = self.layout.curves
        if self.trend == "smooth":
            size = min(len(curves.grid) // 2, math.isqrt(curves.n_rows) // 5, 15)
            trend = [dialect.spline.format(min(max(size, 5), len(curves.grid) - 1))]
        else:
            trend = _powers(dialect, DEGREES[self.trend]).split(" + ")
        crossed = [self._term(dialect, term) for term in self.crossed]
        plain = [self._term(dialect, t) for t in self.layout.terms if t not in self.crossed]
        in_time = [f"{_bracketed(crossed)} * {_bracketed(trend)}"] if crossed else trend
        return f"{self._aliases[curves.variables.response]} ~ {' + '.join([*in_time, *plain])}"

    def _term(self, dialect: Dialect, term: Term) -> str:
        def part(name: str, power: int) -> str:
            alias = self._aliases[name]
            if self._is_label(name):
                return dialect.factor.format(alias)
            return alias if power == 1 else dialect.power.format(alias, power)

        return ":".join(part(name, power) for name, power in term.parts)


def literal(text: str) -> str:
    """Return a string literal on one line that means the same in R and in Python."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def plain_name(name: str, otherwise: str) -> str:
    """Return ASCII letters, digits and underscores that recall the name."""
    plain = re.sub(r"[^A-Za-z0-9]+", "_", name)[:LONGEST_NAME].strip("_")
    if plain[:1].isalpha():
        return plain
    return f"{otherwise}_{plain}" if plain else otherwise


def _powers(dialect: Dialect, degree: int) -> str:
    higher = [dialect.power.format("t", power) for power in range(2, degree + 1)]
    return " + ".join(["t", *higher]) if degree else "1"


def _bracketed(terms: list[str]) -> str:
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"
