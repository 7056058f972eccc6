"""About how many seconds `mixed-model` takes."""

import math

import numpy as np

from shared_core.base.errors import DataError
from shared_core.data.curves import Curves
from shared_core.data.terms import Terms, Variable
from shared_core.formula.design import MAX_UNSTRUCTURED_VISITS
from shared_core.formula.grammar import parse_formula
from shared_core.formula.visits import MAX_VISITS
from shared_core.inference.flips import signs_a_draw
from shared_core.methods.mixed.options import MixedModelOptions


def cost(curves: Curves, options: MixedModelOptions) -> float:
    try:
        formula = parse_formula(options.formula) if options.formula else None
    except DataError:
        formula = None
    kind, visits = formula.errors.kind if formula and formula.errors else None, len(curves.grid)
    free = min(visits, MAX_UNSTRUCTURED_VISITS if kind == "us" else 12)
    # Subjects who are seen at the same few visits share most of the work.
    rows = curves.n_rows * (0.12 if visits <= 12 else 0.45)
    fit = 0.03 + rows * (2e-5 + 2e-7 * free**2) + 2e-8 * free**5
    if kind not in (None, "sp_exp"):
        # Each curve needs a visits x visits derivative for each covariance parameter.
        side = min(visits, MAX_VISITS)
        parameters = 4 if kind in ("cs", "ar1") else side
        fit += (
            (3e-9 if curves.filled_share == 1 else 1.3e-8) * curves.n_curves * side**2 * parameters
        )
    if formula:
        fit += 6e-9 * curves.n_rows * _fixed_columns(formula.fixed, curves) ** 2
    # Each factor of subgroups has a fit of its own, which is wider.
    fit *= 1 + 2 * len(options.factors) + (options.inference == "kenward-roger")
    fit += 0.01 * curves.n_groups**2 * (options.adjust == "dunnett")
    flips = options.n_resamples * (1e-6 + 8e-9 * signs_a_draw(curves))
    return fit + options.checks * (0.05 + 3e-5 * rows + flips)


def _fixed_columns(terms: Terms, curves: Curves) -> int:
    """Return about how many columns the terms make, without building them."""

    def count(variable: Variable) -> int:
        found = curves.covariates.get(variable.column)
        if found and (found.levels or variable.function == "factor"):
            return len(found.levels or np.unique(found.values)) - 1
        return max(variable.size, 1)

    return sum(math.prod(map(count, product)) for product in terms.products)
