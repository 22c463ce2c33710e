import dense_qif
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy import signal, special, stats
from support import assert_same, estimates, make_series, refused, settings

import dlong
from dlong.components.families import FAMILIES
from dlong.models.qif.options import CORRELATIONS

FORMULA = "y ~ t + arm + x"


def qif(table, formula=FORMULA, **options):
    return dlong.qif(formula, table, "id", "t", **options)


def assert_as_defined(table, columns, family, correlation, offset=None):
    formula = f"y ~ {' + '.join(columns)}" + (f" + offset({offset})" if offset else "")
    fit = qif(table, formula, family=family, correlation=correlation, correction="none")
    runs = dense_qif.runs_of(table, lambda rows: rows[["one", *columns]].to_numpy(float), offset=offset)
    beta, g, S = dense_qif.qif(runs, family, correlation)
    W, rank = dense_qif.weight(g)
    covariance, found = np.linalg.inv(S.T @ W @ S) / len(g), fit.tidy()
    assert np.abs((found["estimate"] - beta) / found["std_error"]).max() < 1e-5
    np.testing.assert_allclose(fit.vcov(), covariance, atol=1e-5 * covariance.max())
    assert fit.goodness_of_fit.df == rank - len(beta)
    assert fit.goodness_of_fit.statistic == pytest.approx(len(g) * g.mean(0) @ W @ g.mean(0), abs=1e-4)
    return fit


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_the_fit_is_the_plain_iterations_limit(family, correlation):
    fit = assert_as_defined(make_series(family, 80, 6), ["t", "arm", "x"], family, correlation, "shift")
    assert (fit.converged, fit.boundary, fit.loglik, fit.aic) == (True, False, None, None)
    # Under the identity link one round takes the overview, and one the moments at least squares. Newton's method then
    # squares the distance, and needs three to get from one standard error to 1e-5. A second basis matrix adds one
    # round, for the leverages.
    assert fit.rounds <= (2 + 3 + (correlation != "independence") if family == "gaussian" else 9)


@pytest.mark.parametrize(("correlation", "df"), [("ar1", 4), ("exchangeable", 0)])
def test_a_regular_grid_has_redundant_moments(correlation, df):
    table = make_series(subjects=80, visits=6, regular=True).assign(t2=lambda rows: rows["t"] ** 2)
    table["t3"], table["t4"] = table["t"] ** 3, table["t"] * table["arm"]
    test = assert_as_defined(table, ["t", "t2", "t3", "arm", "t4"], "gaussian", correlation).goodness_of_fit
    assert test.df == df
    assert np.isnan(test.p_value) == (df == 0) == ("nothing to test" in test.note)


def test_tied_times_are_averaged_over_their_orders():
    table = make_series(subjects=60, visits=5).assign(t=lambda rows: rows["t"].round(-0) // 2)
    assert table.duplicated(["id", "t"]).mean() > 0.15
    assert_as_defined(table, ["t", "x"], "gaussian", "ar1")
    assert_same(qif(table, "y ~ t + x"), qif(table[::-1], "y ~ t + x"), 1e-9)


def test_goodness_of_fit_holds_its_level_and_finds_a_missing_term():
    tests = [qif(make_series(subjects=300, seed=seed), "y ~ t * arm + x").goodness_of_fit for seed in range(60)]
    assert np.mean([test.statistic for test in tests]) == pytest.approx(
        tests[0].df, abs=3 * (2 * tests[0].df / 60) ** 0.5
    )
    bent = make_series(subjects=300).assign(y=lambda rows: rows["y"] + 0.05 * (rows["t"] - 5) ** 2)
    assert qif(bent).goodness_of_fit.p_value < 1e-6


@examples(max_examples=12)
@given(st.sampled_from(list(FAMILIES)), st.sampled_from(CORRELATIONS), st.integers(0, 99))
def test_row_order_and_partitions_change_nothing(family, correlation, seed):
    table, options = make_series(family, seed=seed), {"family": family, "correlation": correlation}
    whole = qif(table, f"{FORMULA} + group", **options)
    with settings(partition_size="20kB"):
        assert_same(whole, qif(table.sample(frac=1, random_state=seed), f"{FORMULA} + group", **options), 1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_count_copies(family):
    table = make_series(family)
    copies = pd.concat(
        [table[table["weight"] > k].assign(id=lambda rows, k=k: rows["id"] + 1000 * k) for k in range(3)]
    )
    weighted, copied = qif(table, family=family, weights="weight"), qif(copies, family=family)
    assert_same(weighted, copied, counts=False)
    assert weighted.goodness_of_fit.statistic == pytest.approx(copied.goodness_of_fit.statistic)


@pytest.mark.parametrize(("column", "factor", "shift"), [("t", 1e6, 0), ("t", 1, 2000), ("y", 1, 1e8), ("y", 1e-9, 0)])
def test_units_change_nothing(column, factor, shift):
    table, formula = make_series(), "y ~ t + I(t^2) + arm + x"
    plain, recoded = qif(table, formula), qif(table.assign(**{column: table[column] * factor + shift}), formula)
    np.testing.assert_allclose(recoded.tidy()["statistic"][2:], plain.tidy()["statistic"][2:], atol=1e-5)
    assert recoded.goodness_of_fit.statistic == pytest.approx(plain.goodness_of_fit.statistic, abs=1e-5)


def test_one_very_long_subject_among_single_rows():
    table = pd.concat([make_series(), make_series(subjects=1, visits=200_000).assign(id=0)])
    table = pd.concat([table, make_series(subjects=20, visits=1, regular=True).assign(id=lambda rows: -rows["id"])])
    table["y"] = 0.3 * table["x"] + np.random.default_rng(0).normal(size=len(table))
    with pytest.warns(dlong.DlongWarning, match="A few subjects hold most of the rows"):
        qif(table, "y ~ x", correction="none")
    with pytest.warns(dlong.DlongWarning, match="rests on only one or two subjects"):
        fit = qif(table, "y ~ x")
    assert fit.converged
    assert abs(estimates(fit, "mean")["x"] - 0.3) < 0.02


def test_time_only_orders_the_rows():
    table = make_series()
    fit, dated = qif(table, "y ~ x"), table.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(table["t"] ** 2, "D"))
    assert_same(fit, qif(dated[::-1], "y ~ x"), 1e-9)
    assert_same(qif(table, correlation="exchangeable"), dlong.qif(FORMULA, table, "id", correlation="exchangeable"))
    dated.loc[:4, "t"] = pd.NaT
    assert qif(dated, "y ~ x").n_dropped == 5


def test_wald_and_predictions():
    table = make_series("poisson")
    fit = qif(table, "y ~ x + group + offset(shift)", family="poisson")
    beta, names = estimates(fit, "mean"), ["group[T.b]", "group[T.c]"]
    assert fit.wald("group").statistic == pytest.approx(
        beta[names] @ np.linalg.solve(fit.vcov("mean").loc[names, names], beta[names])
    )
    new = pd.DataFrame({"x": [1.0, np.nan], "group": "b", "shift": 0.5}, index=[7, 3])
    link = beta["Intercept"] + beta["x"] + beta["group[T.b]"] + 0.5
    pd.testing.assert_series_equal(fit.predict(new, "link"), pd.Series([link, np.nan], [7, 3], name="y"))
    assert fit.predict(new)[7] == pytest.approx(np.exp(link))
    for call in (fit.random_effects, fit.simulate, lambda data: fit.predict(data, "subject")):
        with refused("no subject effects"):
            call(table)
    with refused("QIF has no likelihood"):
        dlong.compare(fit, fit)


def test_small_exchangeable_fits_settle():
    for seed in range(10):
        table = make_series("binomial", 50, 6, seed, regular=True)
        assert qif(table, "y ~ t * arm + age", family="binomial", correlation="exchangeable").converged


def test_equations_without_a_root_are_reported():
    table, rng = make_series(subjects=100, visits=20, regular=True), np.random.default_rng(0)
    latent = signal.lfilter([0.5], [1, -0.7], rng.normal(size=(100, 40)))[:, 20:] + rng.normal(0, 0.7, (100, 1))
    means = np.exp(0.2 + 0.05 * table["t"] + 0.3 * table["arm"] + np.sin(0.7 * table["t"]))
    table["y"] = stats.poisson.ppf(special.ndtr(latent.ravel()), means)
    with pytest.warns(dlong.DlongWarning, match="did not converge.*more flexible"):
        fit = qif(table, family="poisson")
    assert not fit.converged
    assert np.isfinite(fit.tidy()["estimate"]).all()


def test_rare_events_and_extreme_rates_are_not_separation():
    table, rng = make_series(subjects=3000), np.random.default_rng(0)
    table["y"] = rng.uniform(size=len(table)) < special.expit(-6 + table["x"])
    assert abs(estimates(qif(table, "y ~ x", family="binomial"), "mean")["x"] - 1) < 0.3
    table["y"] = rng.poisson(np.exp(-3 + 16 * table["arm"]))
    assert abs(estimates(qif(table, "y ~ arm", family="poisson", correlation="independence"), "mean")["arm"] - 16) < 0.2


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("binomial", lambda d: d["y"] + 1, "between 0 and 1, but `y` is out of that range in"),
        ("poisson", lambda d: d["y"] - 1, "not be negative"),
        ("binomial", lambda d: d["x"] > 0.3, "perfect separation.*`x`"),
        ("binomial", lambda d: d["y"] * (d["arm"] == 0), "perfect separation.*`arm`"),
        ("poisson", lambda d: d["y"] * (d["arm"] == 1), "perfect separation.*only 0 in.*`arm`"),
        ("binomial", lambda d: 0 * d["y"], "`y` is constant"),
        ("gaussian", lambda d: 2 * d["x"], "gives `y` exactly"),
        ("gaussian", lambda d: d["y"].where(d.index > 0, np.inf), "infinite"),
        ("gaussian", lambda d: d["group"], "must hold numbers"),
    ],
)
def test_outcomes_that_cannot_be_fitted(family, change, message):
    with refused(message):
        qif(make_series(family, visits=4, regular=True).assign(y=change), "y ~ t + I(t^2) + arm + x", family=family)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ t + (1 | id)"}, "no random effects"),
        ({"formula": "y ~ 0"}, "no term"),
        ({"formula": "y ~ arm + I(1 - arm)"}, "is a combination of `Intercept` and `arm`"),
        ({"formula": "y ~ x + I(id == 3)"}, "Only 1 subject has"),
        ({"time": None}, "Name that column with `time`"),
        ({"time": "id"}, "both the subject and the time"),
        ({"time": "group"}, "`group` must hold numbers"),
        ({"time": "T"}, "no column `T`. Did you mean `t`"),
        ({"subject": "one"}, "only one subject"),
        ({"subject": "group"}, "only 3 subjects"),
        ({"subject": None}, "`subject` must name a column"),
        ({"family": "Poison"}, "Did you mean `poisson`"),
        ({"correlation": "AR-1"}, "Did you mean `ar1`"),
    ],
)
def test_refusals(arguments, message):
    with refused(message):
        dlong.qif(**{"formula": FORMULA, "data": make_series(), "subject": "id", "time": "t", **arguments})


def test_a_change_from_baseline_would_get_infinite_weight_there():
    table = make_series(visits=4, regular=True).assign(y=lambda rows: rows["y"].where(rows["t"] > 0, 0))
    with refused('gives `y` exactly at some time.*correlation="independence"'):
        qif(table, "y ~ t * arm")


def test_warnings_without_the_correction():
    with pytest.warns(dlong.DlongWarning, match="Only 20 subjects stand against 8 moments"):
        qif(make_series(subjects=20), correction="none")
    with pytest.warns(dlong.DlongWarning, match="Only 5 subjects have.*far too small"):
        qif(make_series(), "y ~ x + I(id <= 5)", correction="none")


def test_fractional_counts_warn():
    with pytest.warns(dlong.DlongWarning, match="not a whole number"):
        qif(make_series("poisson").assign(y=lambda rows: rows["y"] / 2), family="poisson")


@pytest.mark.parametrize("missing", [1, 2, 4, 10])
def test_a_few_missing_rows_on_a_regular_grid_hardly_move_the_fit(missing):
    """They leave the exchangeable moments, which were redundant, with a variance that rests on a few subjects.

    A coefficient rests on one arm, where each of 100 subjects has 1% of its variance. A missing row changes one
    subject's part. If all such parts were lost, the estimate would move by the root of their share, in standard errors,
    and its standard error by half that share.
    """
    share = missing / 100
    for seed in range(12):
        table = make_series(subjects=200, visits=5, seed=seed, regular=True)
        whole, holed = (
            qif(rows, "y ~ t * arm", correlation="exchangeable").tidy()
            for rows in (table, table.drop(table.sample(missing, random_state=seed).index))
        )
        assert ((holed["estimate"] - whole["estimate"]).abs() / whole["std_error"]).max() < share**0.5
        np.testing.assert_allclose(holed["std_error"], whole["std_error"], rtol=share / 2)


def test_any_one_row_of_a_small_study_may_be_missing(sleep):
    for row in range(0, 180, 7):
        fit = dlong.qif("Reaction ~ Days", sleep.drop(row), "Subject", correlation="exchangeable")
        assert fit.goodness_of_fit.df == 0
        assert fit.tidy()["estimate"][1] == pytest.approx(10.47, abs=0.4)
