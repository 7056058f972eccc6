"""Does a covariate matter?"""

from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = ()
