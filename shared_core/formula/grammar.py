"""The grammar of a model's formula, which is R's. A formula is parsed, never evaluated."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NoReturn, get_args

from shared_core.base.errors import DataError, quoted
from shared_core.data.terms import (
    HIGHEST_POWER,
    MAX_PARTS,
    FactorName,
    FormulaName,
    GroupingName,
    NumberName,
    Terms,
    Variable,
    label_of,
)

LONGEST_FORMULA = 4000
MAX_TERMS = 100
DEEPEST = 10
MAX_SPLINES = 30
ErrorKind = Literal["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp"]
ERROR_KINDS: tuple[str, ...] = get_args(ErrorKind)
# The kinds that give each visit a variance.
OWN_VARIANCES = ("us", "csh", "ar1h", "toeph", "adh")
PLAIN_FUNCTIONS = ("factor", "as.factor", "as.numeric", "log", "sqrt")
# Each function that takes a size, with the name of that argument and its range.
SIZED_FUNCTIONS = {
    "poly": ("degree", 1, HIGHEST_POWER),
    "ns": ("df", 1, MAX_SPLINES),
    "bs": ("df", 3, MAX_SPLINES),
}
_NAME = r"(?:[^\W\d_]|\.[^\W\d])[\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<name>(?:splines::|stats::)?{_NAME}|`(?:[^`\\]|\\.)+`)"
    r"|(?P<number>[0-9]+(?:\.[0-9]*)?L?)|(?P<mark>\|\||\*\*|%\w*%|\S))",
    re.DOTALL,
)


Grouping = tuple[str, ...]


@dataclass(frozen=True)
class RandomPart:
    """Coefficients that may be correlated, for each combination of the `grouping`'s levels.

    Each level of `by` has a covariance of its own.
    """

    terms: Terms
    grouping: Grouping
    text: str
    by: str | None = None


@dataclass(frozen=True)
class ErrorPart:
    kind: str
    over: Variable
    grouping: Grouping
    text: str
    by: str | None = None

    def as_kind(self, kind: str) -> str:
        """Return its text with another structure."""
        return kind + self.text[len(self.kind) :]


@dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None
    fixed: Terms
    random: tuple[RandomPart, ...]
    errors: ErrorPart | None

    @property
    def parts(self) -> list[RandomPart | ErrorPart]:
        return [*self.random, *filter(None, [self.errors])]

    @property
    def groupings(self) -> list[Grouping]:
        return list(dict.fromkeys(part.grouping for part in self.parts))

    @property
    def columns(self) -> list[str]:
        """The columns to load."""
        variables = [v for t in (self.fixed, *(r.terms for r in self.random)) for v in t.variables]
        uses = [(each.column, _use_of(each, FormulaName)) for each in variables]
        if errors := self.errors:
            alone = NumberName if errors.kind == "sp_exp" else FactorName
            uses.append((errors.over.column, _use_of(errors.over, alone)))
        kinds = {name: {kind for other, kind in uses if other == name} for name, _ in uses}
        names = [(k.pop() if len(k) == 1 else FormulaName)(name) for name, k in kinds.items()]
        names += [GroupingName(name) for grouping in self.groupings for name in grouping]
        return list(dict.fromkeys(names))


def _use_of(variable: Variable, alone: type[FormulaName]) -> type[FormulaName]:
    """Tell from the innermost function how a variable uses its column."""
    if variable.argument is None:
        return alone
    return _use_of(variable.argument, FactorName if variable.function == "factor" else NumberName)


def backticked(name: str) -> str:
    """Return a column's name as a formula spells it."""
    if re.fullmatch(_NAME, name):
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def spelt(terms: Terms) -> str:
    """Return terms as a formula would write them."""
    labels = [label_of(product) for product in terms.products]
    return " + ".join(labels or ["1"]) if terms.intercept else " + ".join(["0", *labels])


def random_term(terms: str, grouping: Grouping, by: str | None = None) -> str:
    unit = ":".join(backticked(name) for name in grouping if name != by)
    return f"({terms} | {f'gr({unit}, by = {backticked(by)})' if by else unit})"


def error_term(kind: str, over: str, grouping: Grouping, by: str | None = None) -> str:
    unit = ":".join(backticked(name) for name in grouping if name != by)
    return f"{kind}({over} | {f'{backticked(by)}/' if by else ''}{unit})"


def formula_error(code: str, message: str) -> DataError:
    return DataError(code, message, FormulaName.field)


@lru_cache(maxsize=32)
def parse_formula(text: str) -> Formula:
    if len(text) > LONGEST_FORMULA:
        raise formula_error(
            "formula_too_large",
            f"The formula has {len(text):,} characters, and the limit is {LONGEST_FORMULA:,}. "
            "Use fewer terms, or shorter names.",
        )
    return _Parser(text).formula()


@dataclass(frozen=True)
class _Sum:
    """Part of a right side. `intercept` is None unless a 0 or a 1 has set it."""

    products: tuple[frozenset[Variable], ...] = ()
    intercept: bool | None = None
    random: tuple[RandomPart, ...] = ()
    errors: tuple[ErrorPart, ...] = ()

    def joined(self, right: "_Sum", products: tuple[frozenset[Variable], ...]) -> "_Sum":
        """In R the last 0 or 1 sets the intercept, however deep in brackets it stands."""
        return _Sum(products, self.intercept if right.intercept is None else right.intercept)


class _Parser:
    """Recursive descent, with a method for each of R's levels of precedence."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text.rstrip()))
        self.place = self.depth = 0
        self.seen: list[Variable] = []

    def formula(self) -> Formula:
        if not any(token["mark"] == "~" for token in self.tokens):
            raise formula_error(
                "invalid_formula",
                'The formula has no "~". Write it as R does, such as "y ~ arm * week + (1 | id)".',
            )
        response = None if self.next == "~" else self.variable()
        self.expect("~")
        right = self.sum()
        if self.next:
            self.fail("parentheses around the random term" if "|" in self.next else '"+"')
        if len(right.errors) > 1:
            raise formula_error(
                "invalid_formula",
                f"The formula gives the errors two structures, {quoted(right.errors[0].text)} and "
                f"{quoted(right.errors[1].text)}. Keep one.",
            )
        errors = right.errors[0] if right.errors else None
        return Formula(self.text, response, self.terms(right, 0), right.random, errors)

    def sum(self) -> _Sum:
        total = _Sum()
        sign = self.take("+", "-") or "+"
        is_unary = sign == "-"
        while sign:
            # As in R, a leading minus binds more tightly than any way to cross terms.
            start, part = self.place, self.power() if is_unary else self.product()
            is_unary = False
            if sign == "-":
                self.refuse_random(part, start)
                products = tuple(each for each in total.products if each not in part.products)
            else:
                products = self.limited([*total.products, *part.products])
            intercept = total.intercept
            if part.intercept is not None:
                intercept = part.intercept == (sign == "+")
            total = _Sum(
                products, intercept, total.random + part.random, total.errors + part.errors
            )
            sign = self.take("+", "-")
        return total

    def product(self) -> _Sum:
        start, left = self.place, self.nested()
        while mark := self.take("*", "/"):
            right = self.nested()
            if mark == "*":
                more = [*right.products, *self.crossed(left, right, start)]
            else:
                self.crossed(left, right, start)
                more = [each.union(*left.products) for each in right.products]
            left = left.joined(right, self.limited([*left.products, *more]))
        return left

    def nested(self) -> _Sum:
        start, left = self.place, self.interaction()
        while self.take("%in%"):
            right = self.interaction()
            self.crossed(left, right, start)
            left = left.joined(right, self.limited(p.union(*right.products) for p in left.products))
        return left

    def interaction(self) -> _Sum:
        start, left = self.place, self.power()
        while self.take(":"):
            right = self.power()
            left = left.joined(right, self.crossed(left, right, start))
        return left

    def power(self) -> _Sum:
        start = self.place
        base = result = self.atom()
        if self.take("^", "**"):
            count = self.whole_number(1, MAX_PARTS)
            if len(base.products) == 1:
                raise formula_error(
                    "invalid_formula",
                    f"In a formula, {quoted(self.since(start))} is not a power: it crosses a term "
                    f"with itself. Write {quoted(f'I({self.since(start)})')}.",
                )
            for _ in range(count - 1):
                result = base.joined(base, self.crossed(base, result, start))
        return result

    def atom(self) -> _Sum:
        start = self.place
        if number := self.take("0", "1"):
            return _Sum(intercept=number == "1")
        if self.next in ERROR_KINDS and self.ahead == "(":
            return _Sum(errors=(self.errors(),))
        if not self.take("("):
            self.seen.append(variable := self.variable())
            return _Sum((frozenset([variable]),))
        self.descend()
        first_seen, inside = len(self.seen), self.sum()
        if bar := self.take("|", "||"):
            self.refuse_random(inside, start)
            terms, (groupings, by) = self.terms(inside, first_seen), self.units()
            del self.seen[first_seen:]
            self.expect(")")
            parts = _random_parts(terms, bar, groupings, self.since(start))
            inside = _Sum(random=tuple(replace(part, by=by) for part in parts))
        else:
            self.expect(")")
        self.depth -= 1
        return inside

    def errors(self) -> ErrorPart:
        start, kind = self.place, self.next
        self.place += 2
        over = self.variable()
        if not self.take("|"):
            self.fail(f'"|", as in "{kind}(visit | subject)",')
        groupings = self.groupings()
        self.expect(")")
        if len(groupings) > 2 or (len(groupings) == 2 and len(groupings[0]) > 1):
            raise formula_error(
                "unsupported_formula",
                f'In {quoted(self.since(start))}, one column may stand before "/", for a '
                f'covariance at each of its levels, as in "{kind}(visit | arm/subject)".',
            )
        by = groupings[0][0] if len(groupings) == 2 else None
        return ErrorPart(kind, over, groupings[-1], self.since(start), by)

    def units(self) -> tuple[list[Grouping], str | None]:
        """Read a random term's groupings, or `gr(id, by = arm)` as brms writes it."""
        if (self.next, self.ahead) != ("gr", "("):
            return self.groupings(), None
        self.place += 2
        *outer, grouping = self.groupings()
        if outer or not (self.take(",") and self.take("by") and self.take("=")):
            self.fail('one grouping and a column, as in "gr(subject, by = arm)",')
        by = self.name()
        self.expect(")")
        return [tuple(dict.fromkeys((by, *grouping)))], by

    def groupings(self) -> list[Grouping]:
        """Read `a/b:c` as the groupings (a) and (a, b, c)."""
        groupings = [[self.name()]]
        while mark := self.take("/", ":"):
            if mark == "/":
                groupings.append([*groupings[-1]])
            groupings[-1].append(self.name())
        return [tuple(dict.fromkeys(each)) for each in groupings]

    def variable(self) -> Variable:
        if self.ahead != "(":
            name = self.name()
            return Variable(name, label=backticked(name))
        written = self.name()
        function = written.rpartition("::")[2]
        if function not in ("I", *PLAIN_FUNCTIONS, *SIZED_FUNCTIONS):
            raise formula_error(
                "unknown_function",
                f"The formula calls {quoted(written)}, which is not one of its functions: I(x^k), "
                "factor, as.numeric, log, sqrt, poly, ns and bs, or for the errors "
                f"{', '.join(ERROR_KINDS)}. Compute the values into a column, and name that.",
            )
        self.expect("(")
        self.descend()
        argument, size, rest = self.variable(), 0, ""
        self.depth -= 1
        if function == "I":
            size = self.whole_number(1, HIGHEST_POWER) if self.take("^", "**") else 1
            rest = f"^{size}" if size > 1 else ""
        elif function in SIZED_FUNCTIONS:
            keyword, least, most = SIZED_FUNCTIONS[function]
            if not self.take(","):
                self.fail(f'a size, as in "{function}(x, 3)",')
            named = self.take(keyword) and self.expect("=")
            size = self.whole_number(least, most)
            rest = f", {keyword} = {size}" if named else f", {size}"
            if function == "poly" and self.take(","):
                self.expect("raw")
                self.expect("=")
                value = self.expect("TRUE", "T", "FALSE", "F")
                function, rest = "raw" if "T" in value else "poly", f"{rest}, raw = {value}"
        if not self.take(")"):
            self.fail('")"', " For any other arithmetic, compute the values into a column.")
        label = f"{written}({argument.label}{rest})"
        return Variable(argument.column, function.replace("as.f", "f"), argument, size, label)

    def terms(self, part: _Sum, first_seen: int) -> Terms:
        order = self.seen[first_seen:]
        products = (tuple(sorted(each, key=order.index)) for each in part.products)
        return Terms(tuple(sorted(products, key=len)), part.intercept is not False)

    def crossed(self, left: _Sum, right: _Sum, start: int) -> tuple[frozenset[Variable], ...]:
        for part in (left, right):
            self.refuse_random(part, start)
            if not part.products:
                raise formula_error(
                    "invalid_formula",
                    f"{quoted(self.since(start))} crosses a term with a number. Add or remove the "
                    'intercept on its own, with "+ 1" or "+ 0".',
                )
        return self.limited(one | other for one in left.products for other in right.products)

    def limited(self, products: Iterable[frozenset[Variable]]) -> tuple[frozenset[Variable], ...]:
        distinct = tuple(dict.fromkeys(products))
        if len(distinct) > MAX_TERMS or any(len(each) > MAX_PARTS for each in distinct):
            raise formula_error(
                "formula_too_large",
                f"{quoted(self.since(0))} passes the limit of {MAX_TERMS} terms, each of at most "
                f'{MAX_PARTS} variables. Name the interactions that matter with ":".',
            )
        return distinct

    def refuse_random(self, part: _Sum, start: int) -> None:
        if part.random or part.errors:
            raise formula_error(
                "invalid_formula",
                f"In {quoted(self.since(start))}, a random or error term is crossed, nested or "
                'removed. Add each on its own, with "+".',
            )

    @property
    def next(self) -> str:
        return self.tokens[self.place][0].strip() if self.place < len(self.tokens) else ""

    @property
    def ahead(self) -> str:
        return self.tokens[self.place + 1][0].strip() if self.place + 1 < len(self.tokens) else ""

    def take(self, *choices: str) -> str:
        found = self.next if self.next in choices else ""
        self.place += bool(found)
        return found

    def expect(self, *choices: str) -> str:
        return self.take(*choices) or self.fail(quoted(choices[0]))

    def name(self) -> str:
        if not self.next or not (name := self.tokens[self.place]["name"]):
            self.fail("a column's name", " Put an unusual name in backticks.")
        self.place += 1
        return re.sub(r"\\(.)", r"\1", name[1:-1], flags=re.DOTALL) if name[0] == "`" else name

    def whole_number(self, least: int, most: int) -> int:
        digits = self.next.removesuffix("L")
        if digits not in map(str, range(least, most + 1)):
            self.fail(f"a whole number from {least} to {most}")
        self.place += 1
        return int(digits)

    def descend(self) -> None:
        self.depth += 1
        if self.depth > DEEPEST:
            message = f"The formula nests over {DEEPEST} pairs of parentheses. Remove some."
            raise formula_error("formula_too_large", message)

    def since(self, start: int) -> str:
        return self.text[self.tokens[start].start() : self.tokens[self.place - 1].end()].strip()

    def fail(self, wanted: str, advice: str = "") -> NoReturn:
        before = self.since(max(0, self.place - 8)) if self.place else ""
        where = f"after {quoted(before)}" if before else "at its start"
        found = f"has {quoted(self.next)}" if self.next else "ends"
        message = f"The formula needs {wanted} {where}, but it {found} there.{advice}"
        raise formula_error("invalid_formula", message)


def _random_parts(
    terms: Terms, bar: str, groupings: list[Grouping], text: str
) -> Iterator[RandomPart]:
    """`||` makes a part of the intercept and of each term, as in lme4."""
    if not terms.products and not terms.intercept:
        raise formula_error("invalid_formula", f"{quoted(text)} has no terms. Remove it.")
    sets = [terms]
    if bar == "||":
        sets = [Terms((product,), intercept=False) for product in terms.products]
        sets[:0] = [replace(terms, products=())] * terms.intercept
    return (RandomPart(each, grouping, text) for grouping in groupings for each in sets)
