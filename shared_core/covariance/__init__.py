"""Is a mixed model's covariance enough?"""

from shared_core.covariance import bootstrap
from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = (bootstrap.METHOD,)
