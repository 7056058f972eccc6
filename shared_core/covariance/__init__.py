"""Is a mixed model's covariance enough?"""

from shared_core.covariance import bootstrap, direct, multivariate, score
from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = (
    bootstrap.METHOD,
    score.METHOD,
    direct.METHOD,
    multivariate.METHOD,
)
