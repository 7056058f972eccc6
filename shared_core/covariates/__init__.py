"""Does a covariate matter?"""

from shared_core.covariates import bootstrap_f, lme, quasi_f, score
from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = (score.METHOD, quasi_f.METHOD, bootstrap_f.METHOD, lme.METHOD)
