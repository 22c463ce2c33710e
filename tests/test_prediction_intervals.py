"""The intervals of `predict`, against R and against dense matrices. benchmarks/predictions.py has their coverage."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_mels import make_moods
from scipy import special, stats
from support import SLEEP, TRIAL, estimates, make_series, refused, settings
from test_nglmm import FORMULA, covariance, make_visits

import dlong
from dlong.engine import row_runner

COLUMNS = ["estimate", "std_error", "df", "conf_low", "conf_high"]
NEW = pd.DataFrame({"Subject": [308, 335, 372], "Days": [0, 4.5, 12]}, index=list("abc"))


@pytest.fixture
def uneven(sleep):
    """In R it is `d`."""
    return sleep.query("(Subject + 3 * Days) % 7 != 0 and Days <= 4 + Subject % 6")


#: `emmeans(lmer(Reaction ~ Days + (Days | Subject), d), ~Days, at = list(Days = c(0, 4.5, 12)), lmer.df = ...)`
EMMEANS = {
    "satterthwaite": [
        [251.3501597, 8.060417210, 16.52091810, 234.3065220, 268.3937973],
        [296.3526418, 9.906725678, 17.25212868, 275.4745222, 317.2307614],
        [371.3567787, 24.784739138, 16.42575436, 318.9259444, 423.7876130],
    ],
    "kenward-roger": [
        [251.3501597, 8.066333500, 16.96104172, 234.3287054, 268.3716140],
        [296.3526418, 9.915884483, 16.95024819, 275.4272756, 317.2780080],
        [371.3567787, 24.833817890, 16.81823782, 318.9188346, 423.7947228],
    ],
}


@pytest.mark.parametrize("df", EMMEANS)
def test_the_means_interval_is_that_of_emmeans(uneven, df, tmp_path):
    dlong.lmm(SLEEP, uneven, df=df).save(tmp_path / "fit.json")
    found = dlong.load(tmp_path / "fit.json").predict(NEW[["Days"]], interval="confidence")
    pd.testing.assert_frame_equal(found, pd.DataFrame(EMMEANS[df], NEW.index, COLUMNS), rtol=1e-4)


def test_the_errors_of_a_mean_and_a_variance_are_glmmtmbs(uneven):
    """`glmmTMB(Reaction ~ Days + (Days | Subject), d, dispformula = ~Days)`, and `predict` with `se.fit = TRUE`.

    For the mean it has `re.form = NA`. `type = "disp"` is the deviation.
    """
    fit = dlong.mels(SLEEP, uneven, "~ Days", scale=False, df="asymptotic")
    mean, variance = (fit.predict(NEW, kind, interval="confidence") for kind in ("population", "variance"))
    np.testing.assert_allclose(mean["std_error"], [7.795194771, 9.635239372, 24.052120400], rtol=1e-3)
    deviation = variance["estimate"] ** 0.5
    np.testing.assert_allclose(deviation, [18.00608779, 19.06914763, 20.98220585], rtol=1e-3)
    np.testing.assert_allclose(variance["std_error"] / 2 / deviation, [2.882336, 1.677736, 7.242252], rtol=1e-3)
    np.testing.assert_allclose(variance["conf_low"] * variance["conf_high"], variance["estimate"] ** 2)


def test_a_marginal_mean_is_that_of_geepack(uneven):
    """`emmeans(geeglm(slow ~ Days, binomial, d, id = Subject), ~Days, at = ..., type = "response", df = Inf)`"""
    options = {"family": "binomial", "correlation": "independence", "correction": "none"}
    fit = dlong.qif("I(Reaction > 290) ~ Days", uneven, "Subject", **options)
    expected = [
        [0.1716963295, 0.06920582177, np.inf, 0.07395851624, 0.3498064220],
        [0.4367572447, 0.09561987681, np.inf, 0.26577459510, 0.6242205032],
        [0.8748492163, 0.11863099445, np.inf, 0.45534410287, 0.9831790372],
    ]
    np.testing.assert_allclose(found := fit.predict(NEW, interval="confidence"), expected, rtol=1e-5)
    link = fit.predict(NEW, "link", interval="confidence")
    np.testing.assert_allclose(special.expit(link["conf_low"]), found["conf_low"])


def test_a_curves_interval_is_that_of_curves():
    fit = dlong.scm("y ~ 0 + age", make_series(), "~ 1 + arm", "id", "t", [0, 5, 10], 2)
    found = fit.predict(pd.DataFrame({"t": [1, 6.5], "arm": 0, "age": 0}), interval="confidence", level=0.9)
    expected = fit.curves([1, 6.5], level=0.9).query("term == 'Intercept'")
    for name in ("estimate", "std_error", "conf_low", "conf_high"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)


@pytest.mark.parametrize("estimator", [dlong.lmm, dlong.wiser, dlong.bootstrap])
def test_a_single_parameters_interval_is_its_own(estimator, sleep):
    fit = estimator(SLEEP, sleep)
    table = fit.tidy(level=0.8, df=True).set_index("component")
    mean, variance = (
        fit.predict(NEW[:1], kind, interval="confidence", level=0.8) for kind in ("population", "variance")
    )
    own = COLUMNS[:3] if estimator is dlong.bootstrap else COLUMNS  # whose intervals are percentiles
    np.testing.assert_allclose(mean[own].iloc[0], table[own].iloc[0], rtol=1e-8)
    ends = ["conf_low", "conf_high"]
    if estimator is not dlong.bootstrap:
        expected = table.loc["residual", ends] if estimator is dlong.lmm else np.exp(table[ends].loc["variance"])
        np.testing.assert_allclose(variance[ends].iloc[0], expected.astype(float), rtol=1e-6)


def sigma_of(fit):
    own = estimates(fit, "random")
    return np.array([[own["var(Intercept)"], own["cov(Intercept,t)"]], [own["cov(Intercept,t)"], own["var(t)"]]])


def test_a_subjects_error_is_from_the_inverse_of_hendersons_equations(trial, monkeypatch):
    fit, table = dlong.lmm("y ~ t + x + (t | id)", trial), trial.sample(frac=1, random_state=1)
    noise, ones = estimates(fit, "residual").item(), np.ones(len(table))
    X, indicators = np.c_[ones, table["t"], table["x"]], np.eye(80)[table["id"] - 1]
    W = np.c_[X, (indicators[:, :, None] * X[:, None, :2]).reshape(len(table), -1)]
    equations = W.T @ W / noise
    equations[3:, 3:] += np.kron(np.eye(80), np.linalg.inv(sigma_of(fit)))
    errors = np.sum(W @ np.linalg.inv(equations) * W, axis=1)
    monkeypatch.setattr(row_runner, "_BATCH_ROWS", 50)
    with settings(partition_size="4kB"):
        mean, new = (fit.predict(table, "subject", interval=own) for own in ("confidence", "prediction"))
    np.testing.assert_allclose(mean["estimate"], W @ np.linalg.solve(equations, W.T @ table["y"] / noise), rtol=1e-6)
    np.testing.assert_allclose(mean["std_error"] ** 2, errors, rtol=1e-4)
    np.testing.assert_allclose(new["std_error"] ** 2, errors + noise, rtol=1e-4)
    np.testing.assert_allclose(new["conf_high"], new["estimate"] + stats.t.ppf(0.975, new["df"]) * new["std_error"])


def test_a_new_subject_has_all_the_variance(trial, fit):
    fit, rows = fit(TRIAL, trial), trial.head(20).drop(columns=["id", "y"])
    Z, mean = np.c_[np.ones(20), rows["t"]], fit.predict(rows, interval="confidence")
    expected = mean["std_error"] ** 2 + np.sum(Z @ sigma_of(fit) * Z, axis=1) + fit.predict(rows, "variance")
    found = fit.predict(rows, interval="prediction")
    np.testing.assert_allclose(found["std_error"] ** 2, expected)
    with pytest.warns(dlong.DlongWarning, match="1 of 1 subjects"):
        unseen = fit.predict(rows.assign(id=999), "subject", observed=trial, interval="prediction")
    pd.testing.assert_frame_equal(unseen, found, rtol=1e-6)


def test_the_degrees_of_freedom_of_a_balanced_design_are_satterthwaites(sleep):
    """A new subject's variance is a combination of the two mean squares."""
    groups = sleep.groupby("Subject")["Reaction"]
    between, within = groups.mean().var() * (1 + 1 / 18), 0.9 * groups.var().mean()
    df = (between + within) ** 2 / (between**2 / 17 + within**2 / 162)
    found = dlong.lmm("Reaction ~ 1 + (1 | Subject)", sleep).predict(NEW, interval="prediction")
    np.testing.assert_allclose(found["std_error"] ** 2, between + within, rtol=1e-6)
    np.testing.assert_allclose(found["df"], df, rtol=0.03)


@pytest.mark.parametrize("process", ["irw", "exponential"])
def test_a_process_against_universal_kriging(process):
    fit = dlong.nglmm(FORMULA, table := make_visits(process), "t", process)
    own, seen = estimates(fit, "process"), table[table["id"] == 11]
    rows = pd.DataFrame({"id": 11, "t": [7.0, 0.55, seen["t"].iloc[3]], "x": [1.0, -1.0, 0.0]})

    def between(s, t):
        return estimates(fit, "random").item() + covariance(process, s["t"].values, t["t"].values, *own)

    noise, C = estimates(fit, "residual").item(), fit.vcov("mean").to_numpy()
    x, X = (np.c_[np.ones(len(part)), part[["t", "x"]]] for part in (rows, seen))
    gain = between(rows, seen) @ np.linalg.inv(between(seen, seen) + noise * np.eye(len(seen)))
    slopes = x - gain @ X
    known = np.diag(between(rows, rows) - gain @ between(seen, rows) + slopes @ C @ slopes.T)
    found = fit.predict(rows, "subject", observed=table, interval="confidence")
    np.testing.assert_allclose(found["std_error"] ** 2, known, rtol=1e-6)
    variance = fit.predict(rows, "variance", interval="confidence")
    np.testing.assert_allclose([*variance["estimate"], *fit.predict(rows, "variance")], noise)
    new = np.diag(between(rows, rows) + x @ C @ x.T) + noise
    np.testing.assert_allclose(fit.predict(rows, interval="prediction")["std_error"] ** 2, new, rtol=1e-6)


@pytest.fixture(scope="module")
def moods():
    table = make_moods(1500, association=0.6)
    return table, dlong.mels("y ~ t + (1 | id)", table, "~ t")


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_a_random_scale_gives_the_skewed_quantiles_of_the_models_own_draws(moods, level):
    rows = pd.DataFrame({"id": np.arange(400_000), "t": 0.5})
    drawn, found = moods[1].simulate(rows), moods[1].predict(rows[:1], interval="prediction", level=level).iloc[0]
    tails = [(drawn < found["conf_low"]).mean(), (drawn > found["conf_high"]).mean()]
    np.testing.assert_allclose(tails, (1 - level) / 2, rtol=0.1 if level == 0.99 else 0.02)


def test_a_known_subjects_interval_follows_its_own_scale(moods):
    table, fit = moods
    is_last = ~table["id"].duplicated(keep="last") & table["id"].duplicated()
    found = fit.predict(later := table[is_last], "subject", observed=table[~is_last], interval="prediction", level=0.8)
    is_within = later["y"].between(found["conf_low"], found["conf_high"])
    for _, own in is_within.groupby(found["std_error"] > found["std_error"].median()):
        assert own.mean() == pytest.approx(0.8, abs=3 * (0.16 / len(own)) ** 0.5)


def test_the_mean_variance_of_a_random_scale_is_by_the_delta_method(moods):
    table, covariances = moods[1].tidy().set_index("term"), moods[1].vcov().to_numpy()
    b, a, _ = table["estimate"][["var(Intercept)", "assoc(Intercept)", "var(scale)"]]
    slopes = np.array([0, 0, a**2 / 2, 1, 2, a * b, 0.5])
    found = moods[1].predict(pd.DataFrame({"t": [2]}), "variance", interval="confidence").iloc[0]
    assert found["std_error"] / found["estimate"] == pytest.approx((slopes @ covariances @ slopes) ** 0.5, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"between": "~ t"}, {"method": "fastregls"}, {"association": False}, {"scale": False}], ids=str
)
def test_every_location_scale_model_has_nested_intervals(options):
    with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
        fit = dlong.mels("y ~ t + (1 | id)", table := make_moods(), "~ t", **options)
    for kind in ("population", "subject"):
        inner, outer = (fit.predict(table, kind, interval=own) for own in ("confidence", "prediction"))
        np.testing.assert_allclose(outer["estimate"], fit.predict(table, kind))
        assert ((outer["conf_low"] < inner["conf_low"]) & (inner["conf_high"] < outer["conf_high"])).all()
    variance = fit.predict(table, "variance", interval="confidence")
    assert fit.predict(table, "variance").between(variance["conf_low"], variance["conf_high"]).all()


def test_written_intervals_have_the_ids_and_keep_incomplete_rows(trial, tmp_path):
    fit, table = dlong.lmm(TRIAL, trial), trial.assign(x=trial["x"].mask(trial.index == 2))
    fit.predict(table, interval="prediction", out=tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert list(found) == ["id", "t", "x", "arm", *COLUMNS]
    pd.testing.assert_frame_equal(found[COLUMNS], fit.predict(table, interval="prediction"))
    assert found[COLUMNS].isna().all(axis=1).equals(table["x"].isna())


def test_what_has_no_interval(trial, moods):
    fit = dlong.lmm(TRIAL, trial)
    with refused("models the mean alone.*confidence"):
        dlong.qif("y ~ t", trial, "id", correlation="independence").predict(trial, interval="prediction")
    with refused("never observed"):
        fit.predict(trial, "variance", interval="prediction")
    with refused("own variance has no interval"):
        moods[1].predict(moods[0], "subject_variance", interval="confidence")
    with refused("`interval` cannot be True"):
        fit.predict(trial, interval=True)
    with refused("`level` must lie between"):
        fit.predict(trial, interval="confidence", level=95)


def test_the_sampler_has_fitted_values_but_no_normal_interval(sleep, tmp_path):
    with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
        fit = dlong.nglmm("Reaction ~ Days + (1 | Subject)", sleep, "Days", "rw", noise="t", tolerance=0.5)
    for kind, interval in (("population", "prediction"), ("subject", "confidence")):
        with refused("not normal.*`track`.*`simulate`"):
            fit.predict(sleep, kind, interval=interval)
    assert fit.predict(NEW, interval="confidence")["std_error"].iloc[0] == pytest.approx(fit.tidy()["std_error"][0])
    fit.augment(sleep.sample(frac=1, random_state=0), tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet").sort_values(["Subject", "Days"])
    np.testing.assert_allclose(found["fitted"], fit.predict(sleep, "subject"))
    np.testing.assert_allclose(found["fitted"], fit.track(sleep)["estimate"], atol=5)
