"""The distributions behind adjusted p-values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dlong.inference.multiplicity import ADJUSTMENTS, Family, LargestT, range_tail


@pytest.mark.parametrize("df", [1, 2.5, 24, 3000, np.inf])
@pytest.mark.parametrize("means", [3, 12, 150])
def test_the_studentized_range_is_scipys(means, df):
    for value in (0.5, 3, 5, 8):
        assert range_tail(value, means, df) == pytest.approx(stats.studentized_range.sf(value, means, df), abs=1e-7)


@pytest.mark.parametrize("df", [1, 7, 1e7, np.inf])
def test_the_range_of_two_is_a_t_test_far_into_the_tail(df):
    for value in (0.1, 2, 7):
        assert range_tail(value * 2**0.5, 2, df) == pytest.approx(2 * stats.t.sf(value, df), rel=1e-6)


@pytest.mark.parametrize("df", [4, 60, np.inf])
@pytest.mark.parametrize("means", [3, 8])
def test_the_multivariate_t_of_all_pairs_is_the_studentized_range(means, df):
    pairs = np.array([np.eye(means)[i] - np.eye(means)[j] for i in range(means) for j in range(i)])
    largest = LargestT(pairs @ pairs.T / 2)
    for value in (1, 2, 3, 6):
        wanted = range_tail(value * 2**0.5, means, df)
        assert largest.tail(value, df) == pytest.approx(wanted, abs=3e-4)
        assert largest.tail(value, df) == pytest.approx(wanted, rel=0.01)


def test_many_independent_z_tests_follow_sidak():
    largest = LargestT(np.eye(30))
    for value in (2, 3, 4):
        assert largest.tail(value, np.inf) == pytest.approx(1 - (1 - 2 * stats.norm.sf(value)) ** 30, abs=5e-4)


@given(st.sampled_from([own for own in ADJUSTMENTS if own != "holm"]), st.floats(2, 500), st.floats(0.5, 0.999))
def test_an_interval_ends_where_its_test_rejects(adjust, df, level):
    family = Family(adjust, np.array([[2.0, 1, -1], [1, 2, 1], [-1, 1, 2]]), np.array([df, 2 * df, np.inf]), 3)
    np.testing.assert_allclose(family.p_values(family.critical_values(level)), 1 - level, rtol=1e-5)


def test_interpolated_critical_values_are_exact():
    family = Family("tukey", np.empty((0, 0)), np.geomspace(1, 1e4, 28), 8)
    np.testing.assert_allclose(family.p_values(family.critical_values(0.95)), 0.05, rtol=1e-3)


@pytest.mark.parametrize("df", [24, 500, np.inf])
def test_a_tiny_chance_of_the_range_stays_near_bonferronis_bound(df):
    for value in (8, 12, 20, 30):
        assert 0.5 < range_tail(value * 2**0.5, 12, df) / (66 * 2 * stats.t.sf(value, df)) <= 1 + 1e-6
