import numpy as np
import pytest
from support.field import IDS, noisy, on_earth, replayed, truth


@pytest.fixture(scope="session")
def readings():
    """Each device has a bias and gaps of its own. The last never reports, and the one before it only thrice."""
    random, whole = np.random.default_rng(1), noisy(truth())
    whole += random.normal(0, 0.3, len(IDS)).round(3)
    known = whole.copy()
    for device, start in enumerate(random.integers(2, 45, len(IDS))):
        known[start : start + 8, device] = np.nan
    known[:, -1] = known[3:, -2] = np.nan
    return whole, known


@pytest.fixture(scope="session")
def history(readings, tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("field"), readings[1], "--unit", "ppb", devices=on_earth())
