import platform
import subprocess
import sys

import pytest

from benchmarks.real_data import ROOT

SCRIPT = """
import numpy as np, psutil
from worker.heap import reusing_memory

def held_after_use():
    np.ones(200 << 17)
    return (psutil.Process().memory_info().rss - before) >> 20

before = psutil.Process().memory_info().rss
with reusing_memory():
    print(held_after_use(), held_after_use())
print((psutil.Process().memory_info().rss - before) >> 20, held_after_use())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these settings")
def test_a_freed_array_is_reused_within_a_part_and_given_back_after_it():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=ROOT)
    first, second, left, later = map(int, printed.split())
    assert 190 < first <= second < 250
    assert max(left, later) < 20
