"""Does the mean curve have this shape, and do groups differ?"""

from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = ()
