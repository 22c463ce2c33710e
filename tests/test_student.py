"""Student's t distribution against scipy's."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
from scipy import stats

from dlong.numerics import student

DEGREES = st.floats(0.1, 30) | st.floats(1, 3000) | st.sampled_from([1.0, 2.0, 2000.0, 1e9, np.inf])


@hypothesis.settings(max_examples=500)
@hypothesis.given(DEGREES, st.floats(-40, 40) | st.floats(1, 3) | st.floats(0, 1e12))
def test_tails(df, t):
    exact = np.arctan2(1, abs(t)) / np.pi if df == 1 else stats.t.sf(abs(t), df)
    np.testing.assert_allclose(student.tail(df, np.array([t])), exact, rtol=2e-11, atol=1e-300)


@hypothesis.settings(max_examples=500)
@hypothesis.given(DEGREES, st.floats(0.51, 1 - 1e-9))
def test_quantiles(df, chance):
    np.testing.assert_allclose(student.quantile(df, chance), stats.t.isf(1 - chance, df), rtol=1e-9)


def test_gaps_and_ends_keep_their_places():
    df, t = np.array([[np.nan, 5], [5, np.inf]]), np.array([[1, np.nan], [0, 0]])
    np.testing.assert_array_equal(student.tail(df, t), [[np.nan, np.nan], [0.5, 0.5]])
    np.testing.assert_array_equal(student.tail(5.0, np.array([np.inf, -np.inf])), 0)
    np.testing.assert_array_equal(np.isnan(student.quantile(df, 0.975)), np.isnan(df))
    assert student.tail(np.zeros(0), np.zeros(0)).shape == (0,)
