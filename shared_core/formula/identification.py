"""Refuse a covariance whose parameters the design cannot tell apart. It needs no fit."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Indices, Matrix
from shared_core.base.errors import quoted
from shared_core.formula.design import Design
from shared_core.formula.grammar import OWN_VARIANCES, formula_error
from shared_core.model.covariance.errors import Errors
from shared_core.model.covariance.stratified import Stratified
from shared_core.model.covariance.visit_errors import VisitErrors

# Enough probes are drawn for this many curves, from two up to the most.
PROBED_CURVES, MAX_PROBES = 200, 20
MIN_SHARE = 1e-11
# A visit with censored values needs this many others for a variance of its own.
MIN_MEASURED = 3


def refuse_unidentified(design: Design) -> None:
    errors, part = design.structure.errors, design.formula.errors
    if part and part.kind in OWN_VARIANCES:
        if isinstance(errors, Stratified) and design.strata:
            for own, rows, level in zip(errors.parts, errors.rows, design.strata[1], strict=True):
                _refuse_thin_visits(design, own, rows, f" for {quoted(level)}")
        else:
            _refuse_thin_visits(design, errors, slice(None), "")
        if part.kind == "us" and not design.random:
            return
    gram, lengths = _gram(design)
    known = 0
    texts: list[str] = []
    for text, count in _parts(design):
        known += count
        scaled = (gram / np.outer(lengths, lengths))[:known, :known]
        if np.linalg.eigvalsh(scaled)[0] < MIN_SHARE:
            others = " and ".join([*texts, "the fixed effects"])
            raise formula_error(
                "unidentified_model",
                f"The data cannot tell the variances and correlations of {text} from {others}. "
                "That happens when two parts describe the same thing, or when subjects have too "
                'few rows. Leave a part out, or use a simpler one such as "(1 | subject)".',
            )
        texts.append(text)


def _parts(design: Design) -> Iterator[tuple[str, int]]:
    """Yield each part of the covariance with its number of parameters, in their order."""
    errors = design.formula.errors
    yield quoted(errors.text) if errors else "the noise", design.structure.errors.n_parameters
    for _, part, columns in design.blocks:
        yield quoted(part.text), len(columns.factor) * (len(columns.factor) + 1) // 2


def _gram(design: Design) -> tuple[Matrix, Matrix]:
    """Return the products of the D z off the mean, and the lengths that they had before.

    Σ's derivatives D are independent just if they act independently on random vectors z.
    """
    units, basis, rng = design.units, design.fixed.orthonormal, np.random.default_rng(0)
    grams, squares = [], []
    for _ in range(np.clip(PROBED_CURVES // units.n_curves, 2, MAX_PROBES)):
        probe = design.mean.residuals(rng.standard_normal(units.n_rows))
        moves = np.hstack([part.moves(probe) for part in design.structure.derivatives])
        gram, along = moves.T @ moves, basis.T @ moves
        squares.append(np.diag(gram) + 1e-30)
        grams.append(gram - along.T @ along)
    return np.sum(grams, axis=0), np.sqrt(np.maximum(np.sum(squares, axis=0), 1e-12))


def _refuse_thin_visits(design: Design, errors: Errors, rows: Indices | slice, whose: str) -> None:
    """Each visit has its own variance, and perhaps each pair its own covariance."""
    part, (visit, labels), units = design.formula.errors, design.visits, design.units
    assert part is not None
    assert isinstance(errors, VisitErrors)
    visit, response = visit[rows], units.response[rows]
    labels = labels[: visit.max() + 1]
    pairs, simpler = errors.schedules.pairs, 'Use "cs", "ar1" or random effects'
    squares = np.bincount(visit, design.mean.residuals(units.response)[rows] ** 2)
    leverage = np.bincount(visit, np.sum(design.fixed.orthonormal[rows] ** 2, axis=1))
    measured = visit if units.censoring is None else visit[units.censoring[rows] == 0]
    for index, label in enumerate(labels):
        if (found := np.sum(measured == index)) < min(MIN_MEASURED, pairs[index, index]):
            raise formula_error(
                "unidentified_model",
                f"{quoted(part.text)} gives each visit a variance, but the values at "
                f"{quoted(label)}{whose} are {'nearly ' * bool(found)}all censored. {simpler}, or "
                "leave that visit out with columns.where.",
            )
        is_exact = pairs[index, index] - leverage[index] < 1e-6 or squares[index] < 1e-20 * sum(
            squares
        )
        if is_exact or np.ptp(response[visit == index]) == 0:
            raise formula_error(
                "unidentified_model",
                f"{quoted(part.text)} gives each visit a variance, but the "
                f"{pairs[index, index]:,.0f} values at {quoted(label)}{whose} do not vary about "
                f"the mean. {simpler}, or leave that visit out with columns.where.",
            )
    if part.kind != "us":
        return
    if not pairs.all():
        first, second = (quoted(labels[index]) for index in np.argwhere(pairs == 0)[0])
        raise formula_error(
            "unidentified_model",
            f"{quoted(part.text)} gives each pair of visits a covariance, but no subject has both "
            f"{first} and {second}{whose}. {simpler}, or merge visits.",
        )
    if (count := len(errors.schedules.pattern)) <= len(labels):
        raise formula_error(
            "unidentified_model",
            f"{quoted(part.text)} needs more subjects than visits, but there are {count}{whose} "
            f"at {len(labels)}. {simpler}.",
        )
