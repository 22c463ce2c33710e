"""Mixed models with parts that are not normal: against exact and integrated likelihoods, and simulated truth."""

import json
import logging

import distributed
import numpy as np
import pandas as pd
import pytest
from dense_mixtures import make_cohort
from scipy import optimize, special, stats
from studies import Trial, command
from support import assert_identical, assert_same, refused, settings

import dlong
from dlong.models.nglmm.mixtures import laws
from dlong.simulate import kidney_nig

FORMULA, NIG = "y ~ t + x + arm + (1 | id)", dict.fromkeys(("effects", "driver", "noise"), "nig")
TRUTH = {"Intercept": 2, "t": -0.3, "x": 1, "arm": 0.5, "var(Intercept)": 1, "var(driver)": 0.5, "var(Residual)": 0.25}
TRUTH |= {"nu(effects)": 0.5, "nu(driver)": 0.5, "nu(noise)": 0.8}
TRUTH |= {"mu(Intercept)": 0.5, "mu(driver)": -0.3, "mu(noise)": 0.2}
QUICK = {"chains": 2, "tolerance": 0.3}


@pytest.fixture(scope="module")
def table():
    return make_cohort("irw", 200, 8, TRUTH, **NIG)


@pytest.fixture(scope="module")
def fitted(table):
    return dlong.nglmm(FORMULA, table, "t", **NIG, **QUICK)


def assert_is_the_maximum(fit, loglik):
    """`loglik` takes the values in the order of `tidy()`."""
    values, errors = fit.tidy()[["estimate", "std_error"]].to_numpy().T
    factor, moves = np.linalg.cholesky(fit.vcov()), 1e-3 * np.eye(len(values))
    best = optimize.minimize(lambda x: -loglik(values + 0.1 * factor @ x), 0 * values, options={"gtol": 1e-4}).x / 10
    assert (np.abs(factor @ best) < 4 * fit.monte_carlo_error + 0.01 * errors).all()

    def slope(x):
        return optimize.approx_fprime(x, lambda y: loglik(values + factor @ y), 1e-4)

    hessian = np.array([slope(best + move) - slope(best - move) for move in moves]) / 2e-3
    np.testing.assert_allclose(errors, np.sqrt(np.diag(factor @ np.linalg.solve(-hessian, factor.T))), rtol=0.1)


def test_with_all_parts_normal_the_sampler_finds_the_exact_fit(monkeypatch):
    table = make_cohort("exponential", 100, 6, TRUTH | {"kappa": 1.0, "var(driver)": 3})
    exact = dlong.nglmm(FORMULA, table, "t", "exponential")
    monkeypatch.setattr(laws, "is_gaussian", lambda options: False)
    sampled = dlong.nglmm(FORMULA, table, "t", "exponential", **QUICK)
    assert len(sampled.traces)
    ours, theirs = sampled.tidy(), exact.tidy()
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.02 * theirs["std_error"]).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.03)


def residuals(table, beta):
    return (table["y"].to_numpy() - beta[0] - table[["t", "x", "arm"]].to_numpy() @ beta[1:4]).reshape(-1, 4)


def test_nig_effects_maximise_the_integrated_likelihood():
    table, v = make_cohort("none", 300, 4, TRUTH, effects="nig"), np.exp(np.arange(-7, 6, 0.25))

    def loglik(values):
        (between, noise, nu, mu), r = values[4:], residuals(table, values)
        means = stats.norm.logpdf(r.mean(axis=1)[:, None], mu * (v - 1), np.sqrt(between * v + noise / 4))
        within = -1.5 * np.log(noise) - 2 * r.var(axis=1) / noise
        return np.sum(
            within + special.logsumexp(means + stats.invgauss.logpdf(v, 1 / nu, scale=nu) + np.log(v), axis=1)
        )

    assert_is_the_maximum(dlong.nglmm(FORMULA, table, "t", None, effects="nig", chains=2), loglik)


def test_t_noise_maximises_the_integrated_likelihood():
    table = make_cohort("none", 200, 4, TRUTH | {"nu(noise)": 4, "mu(noise)": 0}, noise="t")
    b = np.median(residuals(table, np.array([2, -0.3, 1, 0.5])), axis=1)[:, None] + np.arange(-2.4, 2.4, 0.15)

    def loglik(values):
        (between, noise, nu), r = values[4:], residuals(table, values)
        squares = (r.T[:, :, None] - b) ** 2 / (noise * (nu - 2))
        rows = -special.betaln(nu / 2, 0.5) - np.log(noise * (nu - 2)) / 2 - (nu + 1) / 2 * np.log1p(squares)
        return special.logsumexp(rows.sum(axis=0) - (b**2 / between + np.log(between)) / 2, axis=1).sum()

    assert_is_the_maximum(dlong.nglmm(FORMULA, table, "t", None, noise="t", chains=2), loglik)


def test_the_truth_is_recovered(fitted):
    found = fitted.tidy().set_index("term")
    assert (fitted.converged, fitted.loglik, list(found.index)) == (True, None, list(TRUTH))
    assert ((found["estimate"] - pd.Series(TRUTH)).abs() < 3 * found["std_error"]).all()
    assert fitted.wald(["mu(noise)"], component="shape").p_value < 0.01
    nu, error, high = found.loc["nu(noise)", ["estimate", "std_error", "conf_high"]]
    assert 1 / high == pytest.approx(1 / nu - 1.959964 * error / nu**2)
    assert "Distributions: effects nig, driver nig, noise nig" in str(fitted)


def test_the_seed_fixes_the_fit_on_any_partitions_and_on_a_cluster(table, fitted, tmp_path):
    table.sample(frac=1, random_state=0).to_csv(path := tmp_path / "rows.csv")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options), settings(partition_size="40kB"):
        again = dlong.nglmm(FORMULA, path, "t", **NIG, **QUICK)
        track = again.track(path, draws=20)
    assert_same(again, fitted)
    track = track.astype({"id": int}).sort_values(["id", "t"], ignore_index=True)  # a text file's ids are text
    pd.testing.assert_frame_equal(track, fitted.track(table, draws=20), atol=1e-6)


def test_other_units_weights_and_seeds_differ_by_monte_carlo_error(table, fitted):
    moved = table.assign(y=1000 * table["y"], t=100 * table["t"], weight=2)
    again = dlong.nglmm(FORMULA, moved, "t", **NIG, **QUICK, seed=1, weights="weight")
    units = np.array([1e3, 10, 1e3, 1e3, 1e6, 1, 1e6, 1, 0.01, 1, 1e3, 0.1, 1e3])
    errors = np.hypot(fitted.monte_carlo_error, again.monte_carlo_error / units).to_numpy()
    assert (np.abs(again.tidy()["estimate"] / units - fitted.tidy()["estimate"]) < 4 * errors).all()
    np.testing.assert_allclose(
        again.tidy()["std_error"][:4] / units[:4], fitted.tidy()["std_error"][:4] / 2**0.5, rtol=0.1
    )


def test_a_study_reaches_the_pooled_fit_by_full_rounds_alone(table, fitted, tmp_path):
    trial = Trial(tmp_path, {"a": table.query("id < 120"), "b": table.query("id >= 120")})
    fit = trial.fit(lambda study: dlong.nglmm(FORMULA, study, "t", **NIG, **QUICK))
    errors = np.hypot(fitted.monte_carlo_error, fit.monte_carlo_error).to_numpy()
    assert (fit.converged, len(fit.traces)) == (True, 0)
    assert (np.abs(fit.tidy()["estimate"] - fitted.tidy()["estimate"]) < 4 * errors).all()


@pytest.mark.parametrize(
    ("noise", "limit"),
    [(lambda rng: rng.uniform(-1, 1, 400), "Gaussian"), (lambda rng: rng.standard_t(0.8, 400), "Cauchy")],
)
def test_a_shape_at_its_limit_is_pointed_out(noise, limit):
    table = make_cohort("none", 50, 8, TRUTH)
    with pytest.warns(dlong.DlongWarning, match=rf"`nu\(noise\)` reached its {limit} limit"):
        fit = dlong.nglmm(
            FORMULA,
            table.eval("y = level + @e", local_dict={"e": noise(np.random.default_rng(0))}),
            "t",
            None,
            noise="nig",
            skew=False,
            **QUICK,
        )
    assert fit.tidy().set_index("term").loc["x", "estimate"] == pytest.approx(1, abs=0.25)
    assert np.isnan(fit.tidy()["std_error"].iloc[-1])


def test_duplicated_rows_that_leave_the_likelihood_unbounded_are_refused():
    table = make_cohort("rw", 60, 6, TRUTH, noise="nig")
    with refused("unbounded as the noise goes to zero.*duplicated rows"):
        dlong.nglmm(FORMULA, pd.concat([table, table.sample(40, random_state=0)]), "t", "rw", noise="nig", **QUICK)


def test_intervals_for_new_subjects_cover_their_levels_and_beat_the_gaussian_ones(table, fitted):
    new, gaussian = make_cohort("irw", 150, 8, TRUTH, 1, **NIG), dlong.nglmm(FORMULA, table, "t")
    ours, theirs = (fit.track(new, "nowcast", level=0.9, draws=60) for fit in (fitted, gaussian))
    assert new["level"].between(ours["conf_low"], ours["conf_high"]).mean() == pytest.approx(0.9, abs=0.04)
    assert (ours["estimate"] - new["level"]).abs().mean() < (theirs["estimate"] - new["level"]).abs().mean()
    assert ours.eval("conf_high - conf_low").mean() < theirs.eval("conf_high - conf_low").mean()
    rows = new.head(80)
    predicted = fitted.predict(rows[::-1], "subject", observed=rows[::-1])[::-1]
    np.testing.assert_allclose(predicted, fitted.track(rows)["estimate"], atol=1e-9)
    assert fitted.random_effects(rows).corrwith(gaussian.random_effects(rows)).item() > 0.9


def test_the_check_passes_the_true_model_and_fails_the_gaussian_one(table, fitted):
    passed = fitted.check(table.assign(y=fitted.simulate(table, seed=1)), 19, subjects=100)
    failed = dlong.nglmm(FORMULA, table, "t").check(table)
    assert list(passed) == ["part", "term", "probability", "observed", "expected", "low", "high", "p_value"]
    assert passed["observed"].between(passed["low"] - 1e-9, passed["high"] + 1e-9).all()
    outside = failed[~failed["observed"].between(failed["low"], failed["high"])]
    assert (set(outside["part"]), outside["p_value"].max() <= 0.05) == ({"effects", "driver", "noise"}, True)


def test_files_and_the_command(root, table, fitted, tmp_path):
    table.to_parquet(path := tmp_path / "rows.parquet")
    flags = [word for name, value in (NIG | QUICK).items() for word in (f"--{name}", value)]
    printed = command(
        "nglmm", path, FORMULA, "--time", "t", *flags, "--format", "json", "--out", out := tmp_path / "fit.json"
    )
    expected = fitted.tidy().assign(monte_carlo_error=fitted.monte_carlo_error.to_numpy()).replace(np.inf, np.nan)
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(printed.stdout)["tidy"]), expected, check_dtype=False)
    assert_identical(loaded := dlong.load(out), fitted)
    pd.testing.assert_frame_equal(loaded.traces, fitted.traces)
    pd.testing.assert_frame_equal(loaded.track(table.head(16)), fitted.track(table.head(16)))

    document = json.loads(out.read_text())
    document["sampling"]["mesh"]["cuts"] = 0
    out.write_text(json.dumps(document))
    with refused("damaged: its mesh is impossible"):
        dlong.load(out)
    frozen, expected = (
        dlong.load(root / "tests/frozen/fit-7-nig.json"),
        pd.read_csv(root / "tests/frozen/fit-7-nig-tidy.csv"),
    )
    pd.testing.assert_frame_equal(frozen.tidy(), expected, check_dtype=False)
    assert np.isfinite(frozen.track(table.head(16), "forecast", "slope")).all(axis=None)


def test_the_kidney_cohort_has_the_papers_shape_and_its_gaussian_fit_the_true_mean():
    rows = kidney_nig(22_910).compute()
    visits = rows.groupby("id").size()
    assert (len(rows), visits.min(), visits.max(), rows.duplicated(["id", "t"]).any()) == (392_870, 1, 305, True)
    found = dlong.nglmm(kidney_nig.formula, rows, "t").tidy().set_index(["component", "term"])
    assert ((found["estimate"] - pd.Series(kidney_nig.truth)[found.index]) / found["std_error"])["mean"].abs().max() < 3


def test_a_mesh_beyond_the_memory_budget_is_refused():
    table = make_cohort("rw", 6, 300, TRUTH | {"var(driver)": 5})
    with settings(memory="256MB"), refused(r"mesh of over [\d,]+ cells does not fit.*Lower `mesh`"):
        dlong.nglmm("y ~ t + (1 | id)", table, "t", "exponential", driver="nig", mesh=1000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"process": "none", "driver": "nig"}, "no process to drive"),
        ({"mixing": "subject"}, "needs noise that is a mixture"),
        ({"noise": "t", "skew": "noise"}, "is symmetric"),
        ({"noise": "t", "mesh": 0}, "`mesh`"),
        ({"noise": "t", "tolerance": 0}, "`tolerance`"),
    ],
)
def test_options_that_make_no_model_are_refused(table, options, cause):
    with refused(cause):
        dlong.nglmm(FORMULA, table, "t", **options)
