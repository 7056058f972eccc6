"""Is a mixed model's trend right?"""

from shared_core.method import AnyMethod
from shared_core.mixed_models import cusum, gof, sizer

METHODS: tuple[AnyMethod, ...] = (gof.METHOD, cusum.METHOD, sizer.METHOD)
