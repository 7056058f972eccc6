"""Ghosal and Maity's one-sided score test of a variance component, as published.

Every coefficient curve has random spline coefficients with a variance of its own. After whitening
by the errors' covariance, all that matters lies in the span of the model's columns, so the
likelihood is worked in coordinates of that span and never sees the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from shared_core.base.arrays import Matrix, Vector
from shared_core.inference.chi_square import weighted_chi_square_tail
from shared_core.methods.covariates.hypotheses import Hypothesis, refuse_exact_fit
from shared_core.methods.covariates.spline_model import SplineModel
from shared_core.model.covariance.interface import Covariance
from shared_core.model.fit import least_squares
from shared_core.model.functional_pca import fit_functional_pca
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import Span


@dataclass(frozen=True)
class VarianceScore:
    statistic: float
    p_value: float


def published_tests(spline: SplineModel, pve: float) -> tuple[list[VarianceScore], Covariance]:
    """Test each of the model's hypotheses. Also return the errors' covariance."""
    columns, curves = spline.model.columns, spline.curves
    means = columns.values.mean(axis=0)
    plain, triangle = np.linalg.qr(columns.values - means)
    design = spline.varying(np.column_stack([np.ones(curves.n_rows), plain]))
    response = curves.response / spline.scale
    residuals = Span.of(design).residuals(response)
    refuse_exact_fit(curves, residuals * spline.scale)
    size = least_squares(residuals)[1]
    covariance, response = fit_functional_pca(curves, residuals / size, pve), response / size

    weighted = covariance.solve(design)
    gram = design.T @ weighted
    root = inverse_sqrt(gram)
    whitened, observed = root.T @ gram, root.T @ (response @ weighted)
    is_factor = [
        any(curves.covariates[name].levels is not None for name in term.columns)
        for term in columns.terms
    ]
    # Numeric covariates stay uncentred, as in the paper. A factor has no natural zero.
    offsets = np.where(np.array(is_factor)[columns.term_of_column], 0.0, means)

    def block(combination: Matrix) -> Matrix:
        """Return the whitened columns of some covariates, scaled to be uncorrelated and alike."""
        centred = triangle @ combination
        spread = inverse_sqrt(centred.T @ centred)
        coordinates = np.vstack([offsets @ combination, centred]) @ spread
        return whitened @ np.kron(coordinates, np.eye(spline.n_basis))

    def test(hypothesis: Hypothesis) -> VarianceScore:
        terms = hypothesis.term_of_kept
        others = [block(hypothesis.kept[:, terms == term]) for term in np.unique(terms)]
        intercept = whitened[:, : spline.n_basis]
        return variance_score(observed, [intercept, *others], block(hypothesis.tested))

    return [test(hypothesis) for hypothesis in spline.model.hypotheses], covariance


def variance_score(observed: Vector, nuisance: Sequence[Matrix], tested: Matrix) -> VarianceScore:
    """Test the variance of `tested`, where `observed` is white noise plus each block's effects."""
    whitener = _null_whitener(observed, nuisance)
    *others, own = (whitener @ block for block in (*nuisance, tested))
    weights = np.linalg.svd(own, compute_uv=False) ** 2
    squares = float(np.sum(((whitener @ observed) @ own) ** 2))
    score = (squares - weights.sum()) / 2
    if score <= 0:
        return VarianceScore(0.0, 1.0)
    outer = np.array([(block @ block.T).ravel() for block in (*others, own)])
    information = outer @ outer.T / 2
    explained = information[-1, :-1] @ inverse_sqrt(information[:-1, :-1])
    efficient = max(information[-1, -1] - explained @ explained, 1e-12 * information[-1, -1])
    return VarianceScore(float(score**2 / efficient), weighted_chi_square_tail(squares, weights))


def _null_whitener(observed: Vector, blocks: Sequence[Matrix]) -> Matrix:
    """Return W with W'W = V⁻¹, for V = I + sum of tau_k Z_k Z_k' at the most likely tau.

    There are no fixed effects, so restricted and plain likelihood agree.
    """
    columns = np.hstack([block / np.linalg.norm(block) for block in blocks])
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])

    def factor(log_tau: Vector) -> tuple[Matrix, float]:
        left, singular, _ = np.linalg.svd(columns * np.exp(log_tau / 2)[owner])
        variances = 1 + np.pad(singular**2, (0, len(left) - len(singular)))
        return (left / np.sqrt(variances)).T, float(np.log(variances).sum())

    def deviance(log_tau: Vector) -> tuple[float, Vector]:
        whitener, log_determinant = factor(log_tau)
        white, design = whitener @ observed, whitener @ columns * np.exp(log_tau / 2)[owner]
        slopes = np.bincount(owner, np.sum(design**2, axis=0) - (white @ design) ** 2)
        return log_determinant + float(white @ white), np.asarray(slopes, float)

    # The deviance is flat in log tau near zero, so we come down from least squares' larger guess.
    rough = np.linalg.lstsq(columns, observed, rcond=1e-6)[0]
    start = np.log(np.bincount(owner, rough**2) / np.bincount(owner) + len(observed))
    best = minimize(
        deviance,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-20.0, value + 20.0) for value in start],
        options={"ftol": 1e-13, "gtol": 1e-7, "maxiter": 200},
    )
    return factor(best.x)[0]
