"""Is a mixed model's trend right?"""

from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = ()
