"""The test of a plain shift, which stands beside the weighted statistics of whole curves.

A shift lies where curves vary most, so weights give it little heed. They favour fine directions,
the more so on dense real curves, whose smooth residuals the flexible covariance takes for noise.
"""

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.inference.flexible import rests_on_covariance
from shared_core.inference.flips import Flips
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.scores import Scores, Unweighted
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import NEW_SHARE, Span

# The shift's weight in alpha, if that of the other statistics but the safeguard is one.
SHIFT_WEIGHT = 0.25
# From this share of filled cells, weights gain little for a shift.
NEARLY_COMPLETE = 0.9


def shift_flips(scores: Scores, response: Vector, columns: Matrix, n_resamples: int) -> Flips:
    """Test constant effects of `columns`, which lie in the scores' span, given the null's.

    On a grid with few gaps this is the t-test of the clusters' means, and otherwise its weighted
    form. Each column is judged by its own spread, which no change of signs moves.
    """
    curves, span = scores.curves, scores.span
    coordinates = span.coordinates(columns)
    beyond = np.sum(coordinates[scores.n_null :] ** 2, axis=0)
    coordinates = coordinates[:, beyond > NEW_SHARE * np.sum(coordinates**2, axis=0)]
    is_plain = curves.filled_share >= NEARLY_COMPLETE and not curves.variables.link
    if is_plain and coordinates.size and not rests_on_covariance(curves):
        null, added = np.split(span.basis, [scores.n_null], axis=1)
        basis = np.hstack([null, added @ orthonormal_basis(coordinates[scores.n_null :])])
        scores = Scores.of(curves, Unweighted(), response, Span(span.columns, basis), scores.n_null)
        form = np.eye(len(scores.total))
    else:
        form = scores.of_effects(coordinates)
    own = scores.cluster_scores @ form
    root = inverse_sqrt(own.T @ own)
    return Flips(
        own @ root, scores.total @ form @ root, lambda u: np.vecdot(u, u)[:, None], n_resamples
    )
