import subprocess
import sys

import pytest

ELECT = """
import sys
from spacefluid.sampler import sample

devices = {"device_id": ["a", "b", "c"], "x": [0, 1, 2], "y": [0, 0, 0]}
readings = {"device_id": ["a", "b", "c"], "time": ["2026-03-01T05:00:00Z"] * 3, "value": [359, 2, 90]}
print(sample(readings, devices, tick="1h", tolerance=10, period=360)[1]["size"].to_pylist())
print("numba.np.linalg" in sys.modules)
"""


@pytest.mark.slow
def test_stored_kernels_run_without_setting_up_the_compiler():
    _, second = (subprocess.check_output([sys.executable, "-P", "-c", ELECT], text=True) for _ in range(2))
    assert second.splitlines() == ["[2, 1]", "False"]
