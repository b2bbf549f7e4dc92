"""What every job pays before its first task."""

import gc
import subprocess
import sys

import numpy as np
import pytest

from kpdask.importing import importing_libraries
from kpdask.kernels.tiles import pack_dense

PROGRAM = """
import sys, numpy, kpdask
kpdask.complete
from kpdask.kernels.tiles import pack_dense
print(len(pack_dense(numpy.ones((2, 3))).values), {"distributed", "numba.np.arraymath"} & set(sys.modules))
"""


def test_a_job_on_threads_imports_neither_distributed_nor_the_compiler():
    pack_dense(np.ones((2, 3)))
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "6 set()"


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_the_collector_is_left_as_it_was(switch):
    try:
        switch()
        before = gc.isenabled(), bool(gc.get_freeze_count())
        with pytest.raises(ImportError), importing_libraries():
            raise ImportError
        assert (gc.isenabled(), bool(gc.get_freeze_count())) == before
    finally:
        gc.enable()
