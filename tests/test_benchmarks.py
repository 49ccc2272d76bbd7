import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

measure = runpy.run_path(Path(__file__).parents[1] / "benchmarks" / "common.py")["measure"]


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read Linux's accounts of memory")
def test_peak_memory_is_the_commands_own():
    np.ones(300 * 2**20, "uint8")  # this process's peak, which the command must not inherit
    assert 100 < measure([sys.executable, "-c", "b'x' * 100 * 2**20"]).megabytes < 150


def test_a_command_that_fails_is_not_measured():
    with pytest.raises(SystemExit, match="no such scene"):
        measure([sys.executable, "-c", "raise SystemExit('no such scene')"])
