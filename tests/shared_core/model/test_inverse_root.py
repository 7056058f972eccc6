import numpy as np

from shared_core.model.semidefinite import inverse_sqrt


def test_the_root_whitens_columns_that_lack_rank_whatever_their_units():
    plain = np.random.default_rng(1).standard_normal((30, 2))
    columns = np.column_stack([plain * [1e-6, 1e6], plain[:, 0], np.zeros(30)])
    basis = columns @ inverse_sqrt(columns.T @ columns)
    np.testing.assert_allclose(basis.T @ basis, np.eye(2), atol=1e-10)
    np.testing.assert_allclose(basis @ (basis.T @ plain), plain, atol=1e-10)
