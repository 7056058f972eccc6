import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import fractional_matrix_power

from shared_core.model import span
from shared_core.model.family import fit_mean
from shared_core.model.span import Span
from shared_core.model.splines import Spline, polynomial_columns


@pytest.mark.parametrize("few_cells", [0, 10**6], ids=["sparse", "dense"])
def test_scores_equal_their_definitions(paired_lines, few_cells, monkeypatch):
    monkeypatch.setattr(span, "FEW_CELLS", few_cells)
    curves = paired_lines(10, 5)
    x, y = polynomial_columns(curves.scaled_time, 2), curves.response
    wide, null = Spline.even(6).at(curves.scaled_time), Span.exact(x)
    fit = fit_mean(curves, null, response=y)
    scores = fit.scores(curves, null.extended(sparse.csr_array(wide)))
    precision = fit.structure.covariance.solve(np.eye(100))

    def fitted(columns):
        return columns @ np.linalg.solve(columns.T @ precision @ columns, columns.T @ precision)

    step = (fitted(wide) - fitted(x)) @ y / fit.scale
    assert len(scores.total) == 4
    assert scores.total @ scores.total == pytest.approx(step @ precision @ step)
    assert scores.span.values(scores.coordinates(scores.total)) == pytest.approx(step)
    assert scores.departure.values(scores.total) == pytest.approx(null.residuals(step))

    tested = np.column_stack([scores.span.values(scores.coordinates(u)) for u in np.eye(4)])
    owners = np.eye(10)[curves.cluster].T
    plain = owners @ (tested * (precision @ fit.residuals)[:, None])
    absorbed = np.vstack([(fit.directions.T * own) @ precision @ tested for own in owners])
    enlarged = fractional_matrix_power(np.eye(4) - absorbed.T @ absorbed, -0.5)
    assert plain.sum(axis=0) == pytest.approx(scores.total)
    assert scores.cluster_scores == pytest.approx(plain @ enlarged)
