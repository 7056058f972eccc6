"""Code that fits the chosen model, in R and in statsmodels.

A user's name enters the code only inside a string literal, in the statement that copies the columns
into a new frame. The formulas use plain names made from them, because R's packages break on some
quoted names, and a formula is evaluated as code.
"""

import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from shared_core.base.errors import printable, quoted
from shared_core.checkup.formulas import CovarianceShape, Formulas, Mean, bracketed
from shared_core.checkup.roles import Roles
from shared_core.checkup.schema import DEGREES, RandomShape, RPackage
from shared_core.data.columns import Family
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.formula.default import fills_visits

R_KEYWORDS = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA T F"
# What the formulas call or make, and the arguments of data.frame that a column would fill.
OWN_NAMES = "t d cell curve person occasion C I Q s cr splines Intercept stringsAsFactors"
RESERVED = frozenset([*keyword.kwlist, *R_KEYWORDS.split(), *OWN_NAMES.split()])
LONGEST_NAME = 30


@dataclass(frozen=True)
class Syntax:
    power: str
    spline: str
    factor: str
    visits: str


R = Syntax("I({}^{})", "splines::ns(t, {})", "{}", "factor(t)")
PATSY = Syntax("I({}**{})", "cr(t, df={}, constraints='center')", "C({})", "C(t)")


@dataclass(frozen=True, eq=False)
class ModelCode:
    """With a `family` other than the Gaussian, the model is one of population averages."""

    formulas: Formulas
    mean: Mean
    covariance: CovarianceShape
    family: Family = "gaussian"

    @property
    def roles(self) -> Roles:
        return self.formulas.roles

    @property
    def curves(self) -> Curves:
        return self.roles.modelled

    @property
    def r_package(self) -> RPackage:
        if self.family != "gaussian":
            return "geepack"
        if self.covariance.by_group and self._is_plain_unstructured:
            return "mmrm"
        if self.covariance.errors != "independent" or self.covariance.by_group:
            return "nlme"
        return "lme4" if self._effects(R, self.covariance.random) else "stats"

    def r(self) -> str:
        columns = []
        for name, alias in self._aliases.items():
            value = self._in_r(name, f"data[[{literal(name)}]]")
            columns.append(f"{alias} = {f'factor({value})' if self._is_label(name) else value}")
        lines = ["d <- na.omit(data.frame(", ",\n".join(f"  {each}" for each in columns), "))"]
        if self.roles.has_fixed_baseline:
            lines.append(f"d <- d[d$t > {self._start}, ]  # Leave out the fixed baseline.")
        for level, parts in self._levels.items():
            if len(parts) > 1:
                factors = ", ".join(f"d${part}" for part in parts)
                lines.append(f'd${level} <- interaction({factors}, drop = TRUE, sep = "/")')
        if self._has_empty_cells:
            lines.append(f"d$cell <- interaction(d${self._group}, d$t, drop = TRUE)")
        fitters = {"geepack": self._geepack, "mmrm": self._mmrm, "nlme": self._nlme}
        fit = fitters.get(self.r_package, self._lme4)
        return "\n".join([*self._reminder(), *lines, *fit()])

    def statsmodels(self) -> str:
        names, is_marginal = self.curves.variables, self.family != "gaussian"
        lines = ["import numpy as np"] if names.transform or names.exposure else []
        lines += ["import pandas as pd", *["import statsmodels.api as sm"] * is_marginal]
        lines += ["import statsmodels.formula.api as smf", "d = pd.DataFrame({"]
        for name, alias in self._aliases.items():
            lines.append(f'    "{alias}": {self._in_python(name, f"data[{literal(name)}]")},')
        lines.append("}).dropna()")
        if self.roles.has_fixed_baseline:
            lines.append(f'd = d[d["t"] > {self._start}].copy()  # Leave out the fixed baseline.')
        for level, parts in self._levels.items():
            if len(parts) > 1:
                keys = ", ".join(map(literal, parts))
                lines.append(f'd["{level}"] = d.groupby([{keys}]).ngroup()')
        if self._has_empty_cells:
            lines.append(f'd["cell"] = d.groupby(["{self._group}", "t"]).ngroup()')
        call = self._gee() if is_marginal else self._mixedlm()
        return "\n".join([*self._reminder(), *lines, f"fit = {call}.fit()"])

    def notes(self) -> Iterator[str]:
        time = quoted(self.curves.variables.time) if self._visits else self._time_in_words()
        yield (
            "The code expects a table named data, with a row for each measurement that was "
            f"analysed and the column {time}. It maps that to t, from -1 to 1."
        )
        if self.family != "gaussian":
            yield (
                "The code's working correlation is exchangeable, where curvecheck's is flexible, "
                "so the estimates differ a little."
            )
            return
        if self.covariance.errors != "independent":
            yield (
                "The mixed models of statsmodels have independent errors, so its code gives each "
                "subject a random curve in their place."
            )
        if self.covariance.by_group:
            shared = self.r_package == "nlme" and self.covariance.errors != "independent"
            also = ", and nlme one correlation of the errors" * shared
            yield (
                f"statsmodels gives the groups one covariance{also}, so the estimates differ, "
                "most of all under dropout."
            )
        if "smooth" in (self.mean.trend, self._stand_in):
            yield "The splines of statsmodels have other knots than R's."
        if len(self._levels) > 1:
            yield (
                "Curves that belong together share random effects, which were not tested. "
                "statsmodels takes the effects within such a cluster as uncorrelated."
            )

    def _effects(self, dialect: Syntax, own: RandomShape) -> dict[str, str]:
        """Return each level's random terms, outermost first."""
        *outer, inner = self._levels
        effects = dict.fromkeys(outer, "1")
        if outer and self.formulas.has_outer_slopes:
            effects[outer[-1]] = "t"
        if own == "smooth":
            effects[inner] = dialect.spline.format(self.covariance.size)
        elif own != "none":
            effects[inner] = _powers(dialect, DEGREES[own])
        return effects

    def _lme4(self) -> list[str]:
        own = self.covariance.random
        random = [f"({terms} | {level})" for level, terms in self._effects(R, own).items()]
        if not random:
            return [f"fit <- lm({self._fixed(R)}, data = d)"]
        control = ""
        if self.curves.n_rows <= self.curves.n_curves * (
            DEGREES.get(own, self.covariance.size) + 1
        ):
            # lme4's count is too strict where the longer curves identify the model.
            control = ', control = lme4::lmerControl(check.nobs.vs.nRE = "ignore")'
        return [f"fit <- lme4::lmer({' + '.join([self._fixed(R), *random])}, data = d{control})"]

    def _nlme(self) -> list[str]:
        effects, within = self._effects(R, self.covariance.random), "/".join(self._levels)
        lines, parts = [], [f"{self._fixed(R)}, data = d"]
        random = {level: f"~ {terms}" for level, terms in effects.items()}
        spreads = [self._group] if self.covariance.by_group else []
        if spreads and self.covariance.random != "none":
            inner, blocks = list(effects)[-1], []
            for number in range(1, self.curves.n_groups + 1):
                # No alias ends in a dot.
                name = f"in{number}."
                lines.append(f"d${name} <- as.numeric(as.integer(d${self._group}) == {number})")
                slopes = f" + {name}:({effects[inner]})" * (effects[inner] != "1")
                blocks.append(f"~ 0 + {name}{slopes}")
            random[inner] = f"nlme::pdBlocked(list({', '.join(blocks)}))"
        if random:
            parts.append(f"random = list({', '.join(map(' = '.join, random.items()))})")
        if self.covariance.errors == "serial":
            parts.append(f"correlation = nlme::corExp(form = ~ t | {within})")
        elif self.covariance.errors == "unstructured":
            lines.append("d$occasion <- as.integer(factor(d$t))")
            parts.append(f"correlation = nlme::corSymm(form = ~ occasion | {within})")
            spreads.append("occasion")
        if spreads:
            parts.append(f"weights = nlme::varIdent(form = ~ 1 | {' * '.join(spreads)})")
        if effects:
            parts.append("control = nlme::lmeControl(msMaxIter = 500, returnObject = TRUE)")
        arguments = ",\n  ".join(parts)
        return [*lines, f"fit <- nlme::{'lme' if effects else 'gls'}({arguments})"]

    def _mmrm(self) -> list[str]:
        errors = f"us(occasion | {self._group} / {next(iter(self._levels))})"
        return [
            "d$occasion <- factor(d$t)",
            f"fit <- mmrm::mmrm({self._fixed(R)} + {errors}, data = d)",
        ]

    @property
    def _is_plain_unstructured(self) -> bool:
        shape = self.covariance
        return (shape.errors, shape.random, len(self._levels)) == ("unstructured", "none", 1)

    @property
    def _group(self) -> str:
        return self._aliases[str(self.curves.variables.group)]

    @cached_property
    def _has_empty_cells(self) -> bool:
        """Most packages fail on a group's mean at a visit that it lacks, so cells get one each."""
        is_crossed = self.mean.trend == "visits" and self.roles.group in self.mean.crossed
        return is_crossed and not fills_visits(self.curves, len(self.curves.grid))

    def _geepack(self) -> list[str]:
        top, exposure = next(iter(self._levels)), self.curves.variables.exposure
        offset = f" + offset(log({self._aliases[exposure]}))" if exposure else ""
        return [
            f"d <- droplevels(d[order(d${top}, d$t), ])",
            f"fit <- geepack::geeglm({self._fixed(R)}{offset}, data = d,",
            f'  family = {self.family}, id = {top}, corstr = "exchangeable")',
        ]

    def _gee(self) -> str:
        top, exposure = next(iter(self._levels)), self.curves.variables.exposure
        offset = f', offset=np.log(d["{self._aliases[exposure]}"])' if exposure else ""
        return (
            f'smf.gee("{self._fixed(PATSY)}", "{top}", d{offset},\n    family=sm.families.'
            f"{self.family.title()}(), cov_struct=sm.cov_struct.Exchangeable())"
        )

    def _mixedlm(self) -> str:
        if not (effects := self._effects(PATSY, self._stand_in)):
            return f'smf.ols("{self._fixed(PATSY)}", d)'
        top, *nested = effects
        components = []
        for level in nested:
            components.append(f'"{level}": "0 + C({level})"')
            parts = enumerate(effects[level].split(" + ") if effects[level] != "1" else [], 1)
            components += [f'"{level} {k}": "0 + C({level}):{part}"' for k, part in parts]
        inner = f", vc_formula={{{', '.join(components)}}}" if nested else ""
        random = f'groups="{top}", re_formula="~{effects[top]}"{inner}'
        return f'smf.mixedlm("{self._fixed(PATSY)}", d, {random})'

    @property
    def _stand_in(self) -> RandomShape:
        """The random curve that statsmodels gets, also in place of correlated errors."""
        if self.covariance.errors == "independent" or self.covariance.random == "smooth":
            return self.covariance.random
        shapes: tuple[RandomShape, ...] = ("intercept", "linear", "quadratic", "cubic")
        return shapes[min(max(int(self.curves.sizes.max()) - 2, 0), len(shapes) - 1)]

    def _time_in_words(self) -> str:
        names = self.curves.variables
        unit = f" of {names.time_unit}" if names.time_unit else ""
        origin = f" (time zero: {printable(names.time_origin)})" if names.time_origin else ""
        return f"{quoted(names.time)} as a number{unit}{origin}"

    def _reminder(self) -> list[str]:
        """On the file's own times the code could run, and fit another model without a word."""
        if self.curves.variables.time_origin is None or self._visits:
            return []
        return [f"# First express {self._time_in_words()}."]

    @cached_property
    def _levels(self) -> dict[str, list[str]]:
        """The nested units, outermost first, each with the columns that identify it."""
        curves, names = self.curves, self.curves.variables
        levels: dict[str, list[str]] = {}
        parts: list[str] = []
        if names.cluster is not None and curves.n_clusters < curves.n_subjects:
            parts.append(self._aliases[names.cluster])
            levels[parts[0]] = parts
        elif names.cluster not in (None, names.subject):
            # One subject a cluster, whose label may recur in the others.
            parts.append(self._aliases[str(names.cluster)])
        own = filter(None, (names.subject_within, names.subject))
        parts = list(dict.fromkeys([*parts, *(self._aliases[name] for name in own)]))
        levels["person" if len(parts) > 1 else parts[0]] = parts
        if curves.n_subjects < curves.n_curves:
            levels["curve"] = [*parts, self._aliases[str(names.group)]]
        return levels

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """A distinct plain name for each column that the model uses."""
        names = self.curves.variables
        wanted = {names.response: plain_name(names.response_term, "y"), names.time: "t"}
        wanted[names.subject] = plain_name(names.subject, "subject")
        if names.cluster is not None:
            wanted.setdefault(names.cluster, plain_name(names.cluster, "cluster"))
        if names.subject_within is not None:
            wanted.setdefault(names.subject_within, plain_name(names.subject_within, "site"))
        if names.exposure is not None:
            wanted.setdefault(names.exposure, plain_name(names.exposure, "exposure"))
        for term in self.roles.terms:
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
        names, column = self.roles.curves.variables, self.roles.curves.covariates.get(name)
        return name in (names.subject, names.cluster) or bool(column and column.levels)

    @property
    def _visits(self) -> dict[str, float]:
        """The time of each label, if the table has labels."""
        given = self.curves.variables.time_values or {}
        is_whole = set(self.curves.grid.tolist()) <= set(given.values())
        return {k: time for k, time in given.items() if time is not None} if is_whole else {}

    @property
    def _start(self) -> str:
        return f"{self.curves.scaled_grid[0] - 1e-6:.7g}"

    @property
    def _event(self) -> str | None:
        """The literal that counts as 1, for a binary response that is not 0 or 1."""
        names, values = self.curves.variables, self.curves.response
        if names.event is not None:
            return literal(names.event)
        is_coded = self.family == "binomial" and (values.min(), values.max()) != (0, 1)
        return f"{values.max():.15g}" if is_coded else None

    def _in_r(self, name: str, column: str) -> str:
        names = self.curves.variables
        if name == names.time and self._visits:
            times = ", ".join(f"{time:.15g}" for time in self._visits.values())
            column = f"c({times})[match({column}, c({', '.join(map(literal, self._visits))}))]"
        if name == names.response and self.family == "binomial":
            return f"as.numeric({column}{f' == {self._event}' if self._event else ''})"
        return self._converted(name, column, "")

    def _in_python(self, name: str, column: str) -> str:
        names = self.curves.variables
        if name == names.time and self._visits:
            times = ", ".join(f"{literal(k)}: {time:.15g}" for k, time in self._visits.items())
            column = f"{column}.astype(str).map({{{times}}})"
        if name == names.response and self.family == "binomial":
            event = f"{column}.dropna().eq({self._event})" if self._event else column
            return f"{event}.astype(float)"
        return self._converted(name, column, "np.")

    def _converted(self, name: str, column: str, namespace: str) -> str:
        curves = self.curves
        if name == curves.variables.time:
            centre, half = curves.time_centre, curves.time_half_range
            return f"({column} {'-' if centre >= 0 else '+'} {abs(centre):.15g}) / {half:.15g}"
        if name == curves.variables.response and curves.variables.transform:
            return f"{namespace}{curves.variables.transform}({column})"
        return column

    def _fixed(self, dialect: Syntax) -> str:
        mean = self.mean
        if mean.trend in DEGREES:
            trend = _powers(dialect, DEGREES[mean.trend]).split(" + ")
        else:
            trend = [dialect.visits if mean.trend == "visits" else dialect.spline.format(mean.size)]
        crossed = [self._term(dialect, term) for term in mean.crossed]
        plain = [self._term(dialect, t) for t in self.roles.terms if t not in mean.crossed]
        in_time = [f"{bracketed(crossed)} * {bracketed(trend)}"] if crossed else trend
        if self._has_empty_cells:
            others = [self._term(dialect, t) for t in mean.crossed if t != self.roles.group]
            in_time = [dialect.factor.format("cell"), *(f"{t} + {t}:{trend[0]}" for t in others)]
        terms = [*(in_time if len(self.curves.grid) > 1 else crossed), *plain]
        return f"{self._aliases[self.curves.variables.response]} ~ {' + '.join(terms)}"

    def _term(self, dialect: Syntax, term: Term) -> str:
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


def _powers(dialect: Syntax, degree: int) -> str:
    higher = [dialect.power.format("t", power) for power in range(2, degree + 1)]
    return " + ".join(["t", *higher]) if degree else "1"
