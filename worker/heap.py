"""Keep freed memory for reuse while a part of a large job runs.

glibc gives each large array back to the kernel, which must clear its pages for the next. On a
million rows that takes a fifth of the time, and more when several processes do it at once.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The parameters of mallopt, from malloc.h.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
KEEPING = {MMAP_MAX: 0, TRIM_THRESHOLD: 2**31 - 1}
# glibc's own limit on mappings, and the thresholds that it would have settled on by itself.
USUAL = {MMAP_MAX: 65536, MMAP_THRESHOLD: 30 << 20, TRIM_THRESHOLD: 60 << 20}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Give all of it back at the end. With another C library, this does nothing."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    for parameter in KEEPING.items():
        libc.mallopt(*parameter)
    try:
        yield
    finally:
        for parameter in USUAL.items():
            libc.mallopt(*parameter)
        libc.malloc_trim(0)
