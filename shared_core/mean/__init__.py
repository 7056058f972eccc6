"""Does the mean curve have this shape, and do groups differ?"""

from shared_core.mean import bands, l2, plrt
from shared_core.method import AnyMethod

METHODS: tuple[AnyMethod, ...] = (plrt.METHOD, l2.METHOD, bands.METHOD)
