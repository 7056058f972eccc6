"""`covariance-multivariate`: the test of Zhong et al. (2017), for complete curves on one grid.

The null covariances are the span of 11', 1t' + t1', tt' and I. In coordinates that start with an
orthonormal basis of the lines, each is a 2 x 2 block followed by a multiple of the identity. Beyond
that span lie the products of a line with another direction, and the traceless products of two
others. The statistic and the traces of its law are sums over those, so they need no matrix of times
by times, and lose no digits to large subject effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.citations import CHEN_XIAO_STAICU
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.framework.surfaces import spaced_places, surfaces_at
from shared_core.methods.covariance.multivariate_report import present
from shared_core.methods.covariance.null_report import polynomial_report, verdict
from shared_core.methods.covariance.schema import (
    DESCRIPTIONS,
    CovarianceMultivariateDetails,
    CovarianceMultivariateOptions,
)
from shared_core.methods.covariance.score_checks import (
    ASSUMPTIONS,
    few_subjects_notices,
    heavy_tails_notices,
)
from shared_core.methods.covariance.score_null import NOISE_FREE, noise_free, unit_response
from shared_core.model.splines import polynomial_columns


@dataclass(frozen=True)
class Distance:
    """Λ and its null law, n Λ ~ g1 χ²(g2) - g3, for curves about their pointwise mean."""

    n_curves: int
    n_times: int
    statistic: float
    block: Matrix
    """The fitted null covariance among the lines, with the noise's share, shape (2, 2)."""
    noise: float

    @classmethod
    def of(cls, own: Matrix, left: Matrix) -> "Distance":
        """Take each curve's coordinates among the lines, and what they leave, (curves, times)."""
        n, m = left.shape
        rest = np.sum(left**2, axis=1)
        gram = left @ left.T if n < m else left.T @ left
        everything = 2 * np.sum((own.T @ left) ** 2) + np.sum(gram**2) - rest.sum() ** 2 / (m - 2)
        with_itself = 2 * np.sum(own**2, axis=1) @ rest + rest @ rest * (1 - 1 / (m - 2))
        statistic = float(everything - with_itself) / (n * (n - 1))
        return cls(n, m, statistic, own.T @ own / (n - 1), rest.sum() / (n - 1) / (m - 2))

    @property
    def g3(self) -> float:
        """The sum of the variances of the products that lie beyond the null's span."""
        return self._sum_of_variances(1)

    @property
    def xi_squared(self) -> float:
        """Half the sum of their squares."""
        return self._sum_of_variances(2) / 2

    @property
    def df(self) -> float:
        return self.g3**2 / (2 * self.xi_squared)

    @property
    def excess(self) -> float:
        """Λ less its null mean.

        Centring correlates any two curves by -1 / (n - 1), which gives Λ the mean g3 / n². With
        as many times as subjects, that is up to half a standard deviation.
        """
        return self.statistic - self.g3 / self.n_curves**2

    @property
    def z(self) -> float:
        pairs = self.n_curves * (self.n_curves - 1) / 2
        return self.excess / float(np.sqrt(2 * self.xi_squared / pairs))

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.df * (1 + self.n_curves * self.excess / self.g3), self.df))

    def _sum_of_variances(self, power: int) -> float:
        others = self.n_times - 2
        with_lines = others * np.sum((2 * self.noise * np.linalg.eigvalsh(self.block)) ** power)
        return float(with_lines + (others * (others + 1) / 2 - 1) * (2 * self.noise**2) ** power)


def check(curves: Curves, options: CovarianceMultivariateOptions) -> CovarianceMultivariateOptions:
    if curves.filled_share < 1:
        names, complete = curves.variables, int(np.sum(curves.sizes == len(curves.grid)))
        remedy = (
            "Keep only the complete curves"
            if curves.design == "common"
            else "The design is irregular: put the visits on a common grid"
        )
        raise DataError(
            "incomplete_curves" if curves.design == "common" else "irregular_design",
            f"This test needs every subject at every time, but only {complete:,} of the "
            f"{curves.n_curves:,} subjects have all {len(curves.grid):,} values of "
            f"{quoted(names.time)}. {remedy}, or use covariance-score or covariance-bootstrap, "
            "which take any design.",
            "columns.time",
        )
    _, centred, _, left = _split(curves)
    if np.sum(left**2) <= max(NOISE_FREE * np.sum(centred**2), 1e-22 * curves.n_rows):
        raise noise_free(curves)
    return options


def compute(
    curves: Curves, options: CovarianceMultivariateOptions, context: Context
) -> Finding[CovarianceMultivariateDetails]:
    unit, centred, own, left = _split(curves)
    distance = Distance.of(own, left)
    n, m = centred.shape
    to_powers = np.linalg.inv(_lines(curves)[1])
    effects = to_powers @ (distance.block - distance.noise * np.eye(2)) @ to_powers.T * unit**2

    places = spaced_places(curves)
    powers, shown = polynomial_columns(curves.scaled_grid[places], 2), centred[:, places] * unit
    norm_squared = np.sum(distance.block**2) + (m - 2) * distance.noise**2
    details = CovarianceMultivariateDetails(
        null_model=polynomial_report(curves, "linear", effects, distance.noise * unit**2),
        z=distance.z,
        p_normal=float(stats.norm.sf(distance.z)),
        df=distance.df,
        relative_distance=np.sqrt(max(distance.excess, 0.0) / norm_squared),
        surfaces=surfaces_at(
            curves.grid[places],
            powers @ effects @ powers.T,
            shown.T @ shown / (n - 1),
            n * (1 - np.eye(len(places), dtype=np.intp)),
        ),
    )
    return Finding(
        statistic=distance.statistic * unit**4,
        p_value=distance.p_value,
        conclusion=verdict(curves, DESCRIPTIONS["linear"], distance.p_value, context.alpha),
        details=details,
        warnings=[*few_subjects_notices(curves, 2), *heavy_tails_notices(left.ravel())],
    )


def _lines(curves: Curves) -> tuple[Matrix, Matrix]:
    """Return Q and R with [1, t] = Q R on the grid."""
    return np.linalg.qr(polynomial_columns(curves.scaled_grid, 2))


def _split(curves: Curves) -> tuple[float, Matrix, Matrix, Matrix]:
    """Return a unit, and in it the centred curves, their lines, and what those leave."""
    response, unit = unit_response(curves)
    values, lines = curves.as_matrix(response), _lines(curves)[0]
    centred = values - values.mean(axis=0)
    own = centred @ lines
    return unit, centred, own, centred - own @ lines.T


def cost(curves: Curves, options: CovarianceMultivariateOptions) -> float:
    return 0.005 + curves.n_rows * (2e-7 + 1e-10 * min(curves.n_curves, len(curves.grid)))


METHOD = Method(
    name="covariance-multivariate",
    question="On a common grid, is a random intercept and slope as good as any covariance?",
    citations=(CHEN_XIAO_STAICU,),
    needs=Needs(design="common", replicates=False, min_times=3),
    options=CovarianceMultivariateOptions,
    details=CovarianceMultivariateDetails,
    check=check,
    compute=compute,
    cost=cost,
    present=present,
    assumes=lambda _: ASSUMPTIONS,
)
