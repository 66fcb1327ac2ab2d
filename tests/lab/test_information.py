from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from spacefluid.lab.tuning.information import InformationScore

readings = st.lists(st.integers(0, 30), min_size=1, max_size=60).map(lambda values: np.array(values, float))


def score(values, regions):
    total = InformationScore(len(values))
    total.add(np.asarray(values, float), np.asarray(regions))
    return total.value


def mutual_information(answers, regions):
    counts = (
        np.unique(column, axis=0, return_counts=True)[1] for column in (answers, regions, np.c_[answers, regions])
    )
    first, second, joint = map(entropy, counts)
    return first + second - joint


@pytest.mark.parametrize(
    ("values", "regions"),
    [([1, 2, 3, 7, 8, 9], [0, 0, 0, 4, 4, 4]), ([5, 1, 5, 2, 9, 2], [2, 0, 2, 2, 5, 0]), ([3, 1, 2, 4], [0, 0, 1, 3])],
)
def test_the_score_is_its_definition_with_every_deal_counted(values, regions):
    values, deals = np.array(values), set(permutations(regions))
    gained = doubt = 0
    for level in np.quantile(values, np.arange(1, 10) / 10, method="inverted_cdf"):
        answers = values > level
        chance = np.mean([mutual_information(answers, deal) for deal in deals])
        gained += mutual_information(answers, regions) - chance
        doubt += entropy(np.bincount(answers))
    assert score(values, regions) == pytest.approx(gained / doubt)


@given(readings)
def test_one_region_and_all_singletons_both_score_nothing(values):
    assert score(values, np.zeros(len(values), int)) == pytest.approx(0, abs=1e-9)
    assert score(values, np.arange(len(values))) == pytest.approx(0, abs=1e-9)


def test_the_true_regions_beat_coarser_finer_and_random_ones():
    random, devices = np.random.default_rng(0), np.arange(512)
    values = devices // 64 * 10.0
    true = score(values, devices // 64)
    assert true > 0.95
    assert all(score(values, devices // size) < true for size in (1, 2, 8, 32, 128, 256, 512))
    assert abs(score(values, random.permutation(devices // 64))) < 0.02


@given(readings)
def test_neither_the_unit_nor_a_wild_reading_matters(values):
    regions = np.arange(len(values)) // 4
    wild = np.where(values == values.max(), 1e12, values * 1.8 + 32)
    assert score(wild, regions) == score(values, regions)
