"""FastRegLS against its algorithm with dense matrices."""

import dense_mels as dense
import numpy as np
import pandas as pd
import pytest
from dense_mels import make_moods
from support import refused

import dlong
from dlong.simulate import mels_normal

FORMULA, COLUMNS = "y ~ t + arm + (1 | id)", ["one", "t", "arm"]


def fast(table, formula=FORMULA, variance="~ t + arm", **options):
    return dlong.mels(formula, table, variance, method="fastregls", **options)


@pytest.mark.parametrize(
    ("iterations", "association", "scale"), [(1, True, 1.0), (3, True, 1.0), (2, False, 1.0), (1, True, 0.0)]
)
def test_the_fit_is_algorithm_1(iterations, association, scale):
    table = make_moods(subjects=20, visits=6, seed=1, scale=scale)
    fit, X = fast(table, iterations=iterations, association=association), table[COLUMNS].to_numpy()
    values, errors = dense.fastregls(X, X, table["y"].to_numpy(), table["id"].to_numpy(), iterations, association)
    np.testing.assert_allclose(fit.tidy()["estimate"], values, atol=1e-6)
    np.testing.assert_allclose(fit.tidy()["std_error"][np.isfinite(errors)], errors[np.isfinite(errors)], rtol=1e-6)
    assert (fit.loglik, fit.boundary) == (None, values[-1] == 0)


def test_a_long_subject_gets_the_same_fit_as_a_short_one_would():
    """Beyond 512 rows a subject is dealt across the lanes."""
    table = pd.concat(
        [make_moods(subjects=12, scale=1.5), make_moods(subjects=1, visits=515, seed=1, even=True).assign(id=12)]
    )
    X = table[COLUMNS].to_numpy()
    values, _ = dense.fastregls(X, X, table["y"].to_numpy(), table["id"].to_numpy(), 1)
    np.testing.assert_allclose(fast(table).tidy()["estimate"], values, atol=1e-6)


def test_the_papers_setting_has_its_widths_and_no_warning():
    fits = [fast(mels_normal(200, seed=seed).compute(), mels_normal.formula, mels_normal.variance) for seed in range(8)]
    widths = np.mean([2 * 1.96 * fit.tidy()["std_error"] for fit in fits], axis=0)
    table_2 = [0.285, 0.034, 0.035, 0.036, 0.411, 0.306, 0.116, 0.121, 0.117, 0.316, 0.466]
    np.testing.assert_allclose(widths, table_2, rtol=0.09)
    assert max(fit.rounds for fit in fits) <= 12


@pytest.mark.parametrize(("subjects", "visits"), [(2000, 30), (1500, 5)])
def test_a_bias_above_the_standard_errors_is_pointed_out(subjects, visits):
    with pytest.warns(dlong.DlongWarning, match=f"With {subjects:,} subjects and {visits} rows for each, the bias"):
        fast(mels_normal(subjects, visits), mels_normal.formula, mels_normal.variance)


@pytest.mark.parametrize("iterations", [1, 8])
def test_constant_subjects_give_numbers_and_a_warning_or_a_refusal(iterations):
    table = make_moods(subjects=60)
    table.loc[table["id"] < 4, "y"] = 5.0
    with pytest.warns(dlong.DlongWarning) as caught:
        fit = fast(table, "y ~ arm + (1 | id)", "~ 1", iterations=iterations)
    assert "is constant in 4 subjects" in str(caught[0].message)
    assert np.isfinite(fit.tidy()[["estimate", "std_error"]]).all(axis=None)


def test_no_variance_between_subjects_leaves_no_association():
    table = make_moods(even=True)
    table["y"] -= table.groupby("id")["y"].transform("mean")
    with refused("variance is zero.*`association=False`"):
        fast(table, "y ~ 1 + (1 | id)")
    assert fast(table, "y ~ 1 + (1 | id)", association=False).boundary


@pytest.mark.filterwarnings("ignore:The outcome `y` is constant", "ignore:With 70 subjects")
def test_weights_that_ties_have_distorted_are_pointed_out():
    table = make_moods(subjects=70, visits=30, scale=0.3, even=True)
    with pytest.warns(dlong.DlongWarning, match="weights are distorted"):
        fast(table.assign(y=(table["y"] / 3.5).round()), "y ~ 1 + (1 | id)", "~ 1", association=False)
