"""Carry a fitted statsmodels `MixedLM` over to a formula and a table, exactly or not at all.

A fit keeps its random part only as named columns, so both parts are read from their columns'
names. No name is evaluated. Each column is then computed anew from the variables to be sent, and
must equal the fit's own. The formula's columns must span the same space as the fit's.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .formulas import written
from .spans import Term, same_span
from .values import Json, is_number

_FUNCTIONS = {"log": "log", "np.log": "log", "numpy.log": "log"}
_FUNCTIONS |= {"sqrt": "sqrt", "np.sqrt": "sqrt", "numpy.sqrt": "sqrt"}
_OWN_COLUMN = "Compute it as a column of the data frame, and fit again."


class ModelError(ValueError):
    """A fitted model cannot be carried over exactly. The message says why."""

    def __str__(self) -> str:
        return f"This model cannot be carried over exactly. {self.args[0]}"


@dataclass(frozen=True)
class Carried:
    """A model as the service takes it. `table` holds the rows and the variables that it uses."""

    formula: str
    table: dict[str, Any]
    columns: Json


def is_fitted(thing: object) -> bool:
    return type(thing).__module__.startswith("statsmodels.")


def carry_over(fit: Any) -> Carried:
    """Return the fit's formula and data, or raise `ModelError`."""
    _check_fit(fit)
    model = fit.model
    reader = _Reader(model.data.frame, len(model.endog))
    response = reader.terms([model.endog_names], model.endog[:, None])[0]
    if not re.fullmatch(r"(log|sqrt)\(.*\)|[^(]*|`.*`", response):
        raise ModelError(f"Its response is {model.endog_names}. {_OWN_COLUMN}")
    fixed = reader.terms(model.exog_names, model.exog)
    columns: Json = {}
    random = _random_part(fit, reader, columns)
    if levels := reader.levels():
        columns["levels"] = levels
    if reader.numeric:
        columns["numeric"] = reader.numeric
    return Carried(f"{response} ~ {_sum(fixed)} + {random}", reader.table, columns)


def _check_fit(fit: Any) -> None:
    if type(getattr(fit, "model", None)).__name__ != "MixedLM":
        raise ModelError(f"It is a {type(fit).__name__}. Give the result of mixedlm(...).fit().")
    if not isinstance(getattr(fit.model, "formula", None), str):
        raise ModelError("It was made from arrays. Make it with statsmodels.formula.api.mixedlm.")
    if not hasattr(fit, "freepat") or fit.cov_pen is not None or fit.model.fe_pen is not None:
        raise ModelError("It was fitted with a penalty. Fit it without one.")
    if fit.method != "REML":
        raise ModelError("It was fitted by maximum likelihood. Fit it with reml=True.")
    if fit.freepat is not None and not _frees_all_or_the_diagonal(fit.freepat):
        raise ModelError("Its `free` holds more at zero than the random effects' correlations.")


def _random_part(fit: Any, reader: "_Reader", columns: Json) -> str:
    """Return the random effects, and put into `columns` what only they can tell."""
    import numpy as np

    model = fit.model
    names = list(model.data.exog_re_names) if model.k_re else []
    has_intercept = bool(names) and bool((model.exog_re[:, 0] == 1).all())
    unit = reader.unit(model.groups, names[0] if has_intercept else "")
    names[:has_intercept] = ["Intercept"] * has_intercept
    parts = []
    if names:
        terms, bar = reader.terms(names, model.exog_re), "|"
        if _is_diagonal(fit) and len(names) > 1:
            if any(name.endswith("]") for name in names):
                raise ModelError("Its uncorrelated random effects are not each one number.")
            bar = "||"
        parts.append(f"({_sum(terms)} {bar} {written(unit)})")
    columns["subject"] = unit
    for labels, blocks in zip(model.exog_vc.colnames, model.exog_vc.mats, strict=True):
        if inner := reader.nested_unit(labels, blocks, model):
            columns |= {"subject": inner, "subject_within": unit}
            parts.append(f"(1 | {written(unit)}:{written(inner)})")
            continue
        if any(each != labels[0][:1] for each in labels):
            raise ModelError(
                "A part of its vc_formula is neither one slope, as in 0 + week, nor a nested "
                "unit's intercept, as in 0 + C(patient)."
            )
        values = np.empty((reader.rows, 1))
        for label, block in zip(model.group_labels, blocks, strict=True):
            values[model.row_indices[label]] = _dense(block)
        parts.append(f"({_sum(reader.terms(labels[0], values))} | {written(unit)})")
    return " + ".join(parts)


def _is_diagonal(fit: Any) -> bool:
    """Whether `free` held the random effects' covariances at zero."""
    import numpy as np

    return fit.freepat is not None and not np.tril(fit.freepat.cov_re, -1).any()


def _frees_all_or_the_diagonal(free: Any) -> bool:
    import numpy as np

    lower = np.tril(free.cov_re) != 0
    is_known = any(np.array_equal(lower, shape(len(lower))) for shape in (np.eye, np.tri))
    return bool(is_known and np.all(free.fe_params) and np.all(free.vcomp))


@dataclass
class _Reader:
    """Turns columns' names into terms, and gathers the variables that they use in `table`."""

    frame: Any
    rows: int
    table: dict[str, Any] = field(default_factory=dict)
    _numeric: set[str] = field(default_factory=set)
    _factors: dict[str, str] = field(default_factory=dict)
    _marked: dict[str, dict[str, None]] = field(default_factory=dict)
    _contrasted: dict[str, dict[str, None]] = field(default_factory=dict)

    def terms(self, names: Sequence[str], matrix: Any) -> list[str]:
        import numpy as np

        terms: dict[frozenset[str], Term] = {}
        parts: dict[str, dict[str, Any]] = {}
        for name, own in zip(names, np.asarray(matrix).T, strict=True):
            codes = _factors_of(name)
            factors = [self._factor(code) for code in codes]
            if not np.allclose(np.prod([values for _, values in factors], axis=0), own, 1e-6, 0):
                raise ModelError(
                    f"Its column {name} is not what the data frame now gives. Fit it again, on a "
                    "data frame that has no missing values and is not changed afterwards."
                )
            term = tuple(text for text, _ in factors if text != "1")
            terms.setdefault(frozenset(term), term)
            for code, (text, values) in zip(codes, factors, strict=True):
                parts.setdefault(text, {})[code] = values
        blocks = {text: np.column_stack(list(own.values())) for text, own in parts.items()}
        for text, name in self._factors.items():
            cells = np.array(list(map(str, self.table[name].tolist())))
            levels = sorted(set(cells), key=lambda level: level in self._contrasted[name])
            blocks[text] = 1.0 * (cells[:, None] == levels)
        found = same_span(list(terms.values()), blocks, set(self._factors), matrix)
        if found is None:
            raise ModelError(
                f"No formula has the same columns as its {', '.join(names[:6])}. Add the "
                "intercept, or remove the terms that the others determine, and fit again."
            )
        return [":".join(term) or "1" for term in found]

    @property
    def numeric(self) -> list[str]:
        """The variables that the service might take for labels, by their names."""
        numbers = self._numeric - set(self._factors.values())
        return sorted(n for n in numbers if re.search(r"(?i)(id|gr\d+)$", n))

    def levels(self) -> dict[str, list[Any]]:
        """Return the factors' levels, the reference first, where sorting might not give them."""
        found = {}
        for name, contrasted in self._contrasted.items():
            cells = {str(cell): cell for cell in self.table[name].tolist()}
            if len({text.strip() for text in cells} - {""}) < len(cells):
                raise ModelError(
                    f"Levels of {name} are blank, or differ only in spaces around them."
                )
            # Where every level has a column of its own, those columns give the order.
            contrasted = contrasted or self._marked[name]
            first = [text for text in cells if text not in contrasted]
            if len(first) > 1:
                raise ModelError(f"It leaves out some of the levels of {name}.")
            order = [cells[text] for text in (*first, *contrasted)]
            if any(isinstance(cell, str) for cell in order) or order != sorted(order):
                if name in self._numeric:
                    raise ModelError(f"It uses {name} as a number and as a factor. {_OWN_COLUMN}")
                found[name] = order
        return found

    def unit(self, groups: Any, likely: str) -> str:
        """Return the name of the fit's `groups`, which it does not keep."""
        labels = groups.tolist()
        names = [name for name in (likely, *self.frame) if name in self.frame]
        fits = (name for name in names if list(self.frame[name]) == labels)
        name = str(next(fits, likely if likely not in ("", "Group") else "subject"))
        while name in self.frame and list(self.frame[name]) != labels:
            name += "_"
        self.table[name] = groups
        return name

    def nested_unit(self, labels: list[list[str]], blocks: list[Any], model: Any) -> str | None:
        """Return the variable whose levels a variance component's columns mark, if they do."""
        import numpy as np

        parts = [_parsed(name) if len(_factors_of(name)) == 1 else None for name in labels[0]]
        if not parts[0] or parts[0][1] is None or parts[0][1].startswith("T."):
            return None
        name = _variable(_without_c(parts[0][0]))
        if name is None:
            return None
        cells = self._cells(name)
        for group, block in zip(model.group_labels, map(_dense, blocks), strict=True):
            own = cells[model.row_indices[group]]
            if not np.array_equal(block @ block.T, own[:, None] == own):
                return None
        return name

    def _factor(self, code: str) -> tuple[str, Any]:
        """Return one factor of a column as the service writes it, and its values."""
        import numpy as np

        if code == "Intercept":
            return "1", np.ones(self.rows)
        node, suffix = _parsed(code) or (None, None)
        name = _variable(node if suffix is None else _without_c(node))
        if name is not None:
            return self._level(name, suffix, code) if suffix else (written(name), self._sizes(name))
        match node:
            case ast.Call(function, [inner], []) if ast.unparse(function) in _FUNCTIONS:
                if (name := _variable(inner)) and suffix is None:
                    own = _FUNCTIONS[ast.unparse(function)]
                    return f"{own}({written(name)})", getattr(np, own)(self._sizes(name))
            case ast.Call(ast.Name("I"), [ast.BinOp(inner, ast.Pow(), ast.Constant(int(k)))], []):
                if (name := _variable(inner)) and suffix is None:
                    return f"I({written(name)}^{k})", self._sizes(name) ** k
            case ast.Call(ast.Name("bs"), [inner, ast.Constant(int(k))], []) | ast.Call(
                ast.Name("bs"), [inner], [ast.keyword("df", ast.Constant(int(k)))]
            ):
                if (name := _variable(inner)) and suffix in list(map(str, range(k))):
                    import patsy

                    basis = patsy.bs(self._sizes(name), df=k)
                    return f"bs({written(name)}, {k})", basis[:, int(suffix or 0)]
        raise ModelError(f"The service's formulas have nothing like {code}. {_OWN_COLUMN}")

    def _level(self, name: str, suffix: str, code: str) -> tuple[str, Any]:
        cells = self._cells(name).tolist()
        texts = list(map(str, cells))
        contrasted = self._contrasted.setdefault(name, {})
        if suffix.startswith("T.") and suffix[2:] in texts:
            suffix = suffix[2:]
            contrasted[suffix] = None
        elif suffix not in texts:
            raise ModelError(
                f"Its column {code} marks no level that the data holds. Use treatment coding, "
                "and remove unused categories."
            )
        self._marked.setdefault(name, {})[suffix] = None
        is_text = not all(map(is_number, set(texts))) and isinstance(cells[0], str)
        term = written(name) if is_text else f"factor({written(name)})"
        self._factors[term] = name
        return term, [float(text == suffix) for text in texts]

    def _sizes(self, name: str) -> Any:
        self._numeric.add(name)
        return self._cells(name).astype(float)

    def _cells(self, name: str) -> Any:
        import numpy as np

        if name not in self.frame or len(self.frame[name]) != self.rows:
            raise ModelError(f"Its variable {name} is not in its data frame. {_OWN_COLUMN}")
        if "`" in name:
            raise ModelError(f"The name {name} holds a backtick. Rename the column.")
        self.table[name] = np.array(self.frame[name])
        return self.table[name]


def _factors_of(column: str) -> list[str]:
    """Split a column's name at the colons that stand outside brackets and quotes."""
    factors, depth = [""], 0
    for piece in re.findall(r"""\[.*?\](?=:|$)|'[^']*'|"[^"]*"|.""", column, re.DOTALL):
        depth += (piece == "(") - (piece == ")")
        if piece == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += piece
    return factors


def _parsed(factor: str) -> tuple[ast.expr, str | None] | None:
    """Return the expression of `code` or `code[suffix]`, and the suffix."""
    starts = [found.start() for found in re.finditer(r"\[", factor) if factor.endswith("]")]
    for end in (*starts, len(factor)):
        try:
            return ast.parse(factor[:end], mode="eval").body, factor[end + 1 : -1] or None
        except SyntaxError:
            continue
    return None


def _without_c(node: ast.expr | None) -> ast.expr | None:
    match node:
        case ast.Call(ast.Name("C"), [inner, *_]):
            return inner
    return node


def _variable(node: ast.expr | None) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _dense(block: Any) -> Any:
    return block.toarray() if hasattr(block, "toarray") else block


def _sum(terms: list[str]) -> str:
    rest = [term for term in terms if term != "1"]
    return " + ".join(rest if "1" in terms else ["0", *rest]) or "1"
