"""Location-scale fits by maximum likelihood."""

import warnings

import dense_mels as dense
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
from dense_mels import make_moods
from support import assert_same, estimates, refused, settings, warned

import dlong
from dlong.numerics.covariance import Structure

INTERCEPT, SLOPE, VARIANCE = "y ~ t + arm + (1 | id)", "y ~ t + arm + (t | id)", "~ t + arm"
FIXED = ["one", "t", "arm"]


def dense_model(fit, table, effects, blocks=None):
    """From the values of `tidy()` to the subjects, and their beta, tau, Sigma, association and var(scale)."""
    rows, structure = fit.tidy(), Structure(blocks or (len(effects),))
    is_association = rows["term"].str.startswith("assoc")

    def at(values):
        beta, alpha, sigma, tau = (
            values[rows["component"] == part] for part in ("mean", "between", "random", "variance")
        )
        own = table.assign(z=np.exp(table[["one", "arm", "x"][: len(alpha)]].to_numpy() @ alpha / 2))
        association = values[is_association] if is_association.any() else np.zeros(len(effects))
        subjects = dense.subjects_of(own, FIXED, ["z"] if len(alpha) else effects, FIXED)
        sigma = np.eye(1) if len(alpha) else structure.matrix(sigma)
        return subjects, (beta, tau, sigma, association, values[rows["term"] == "var(scale)"].sum())

    return at


def dense_terms(model):
    def terms(values):
        subjects, (beta, tau, *rest) = model(values)
        return dense.log_likelihoods(subjects, beta, tau, *dense.conditioned(*rest), t=np.linspace(-8, 8, 161))

    return terms


@pytest.mark.parametrize(
    ("formula", "effects", "blocks", "options"),
    [
        (INTERCEPT, ["one"], None, {}),
        (INTERCEPT, ["one"], None, {"between": "~ arm + x"}),
        (SLOPE, ["one", "t"], None, {}),
        (SLOPE, ["one", "t"], None, {"association": False}),
        (SLOPE, ["one", "t"], None, {"scale": False}),
        ("y ~ t + arm + (t || id)", ["one", "t"], (1, 1), {}),
    ],
)
def test_the_fit_is_the_dense_maximum_with_its_information_and_sandwich(formula, effects, blocks, options):
    table = make_moods(subjects=50, slopes=len(effects) - 1, seed=2)
    fit, robust = (
        dlong.mels(formula, table, VARIANCE, robust=flag, correction="none", **options) for flag in (False, True)
    )
    values, terms = fit.tidy()["estimate"].to_numpy(), dense_terms(dense_model(fit, table, effects, blocks))
    assert not fit.boundary
    assert fit.loglik == pytest.approx(terms(values).sum(), abs=1e-7)

    # Along the columns of the covariance's factor, the slopes vanish and the curvature is one.
    factor = np.linalg.cholesky(fit.vcov())
    up, down = (np.array([terms(values + sign * 0.01 * column) for column in factor.T]) for sign in (1, -1))
    scores = (up - down).T / 0.02
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose((up + down).sum(axis=1) - 2 * fit.loglik, -1e-4, rtol=2e-3)
    mixed = factor @ np.resize([1, -1, 1], len(values)) / len(values) ** 0.5
    assert terms(values + 0.01 * mixed).sum() + terms(values - 0.01 * mixed).sum() - 2 * fit.loglik == pytest.approx(
        -1e-4, rel=2e-3
    )
    np.testing.assert_allclose(robust.vcov(), factor @ scores.T @ scores @ factor.T, rtol=1e-3, atol=1e-6)


def test_with_two_random_slopes_the_likelihood_is_the_integral_over_all_four_effects():
    table = make_moods(subjects=40, visits=12, slopes=2, seed=4, even=True)
    fit = dlong.mels("y ~ t + arm + (t + x | id)", table, VARIANCE)
    subjects, point = dense_model(fit, table, ["one", "t", "x"])(fit.tidy()["estimate"].to_numpy())
    assert fit.loglik == pytest.approx(
        sum(dense.brute_force(subject, *point, points=11) for subject in subjects), abs=2e-3
    )


def test_without_a_scale_it_is_the_mixed_model_or_wiser(trial):
    plain, mixed = (
        dlong.mels("y ~ t + x + (t | id)", trial, scale=False),
        dlong.lmm("y ~ t + x + (t | id)", trial, reml=False),
    )
    assert plain.loglik == pytest.approx(mixed.loglik, abs=1e-7)
    ours, theirs = (
        dlong.mels("y ~ t + (t | id)", trial, "~ t", scale=False),
        dlong.wiser("y ~ t + (t | id)", trial, "~ t"),
    )
    for component in ("mean", "variance", "random"):
        np.testing.assert_allclose(estimates(ours, component), estimates(theirs, component), atol=1e-6)


def test_the_truth_is_found_in_few_rounds():
    scenario = dlong.simulate.mels_normal
    fit = dlong.mels(scenario.formula, scenario(10_000, visits=6), scenario.variance)
    table = fit.tidy().set_index(["component", "term"])
    assert ((table["estimate"] - pd.Series(scenario.truth)).abs() / table["std_error"]).max() < 3.5
    assert fit.rounds <= 10


@pytest.mark.parametrize("options", [{}, {"between": "~ arm"}, {"method": "fastregls", "iterations": 2}])
def test_weights_count_copies_and_partitions_and_order_play_no_part(options):
    table = make_moods(subjects=60)
    copies = pd.concat([table[table["weight"] > k].assign(id=lambda d, k=k: d["id"] + 1000 * k) for k in range(3)])
    weighted = dlong.mels(INTERCEPT, table, VARIANCE, weights="weight", **options)
    with settings(partition_size="8kB"):
        assert_same(
            weighted, dlong.mels(INTERCEPT, copies.sample(frac=1, random_state=0), VARIANCE, **options), counts=False
        )


@pytest.mark.parametrize("formula", [SLOPE, INTERCEPT])
def test_units_change_nothing(formula):
    table, between = make_moods(slopes=1), "~ t" if formula == INTERCEPT else None
    fit = dlong.mels(formula, table, VARIANCE, between)
    moved = dlong.mels(formula, table.assign(y=1e8 + 1e3 * table["y"], t=1e6 * (table["t"] + 2000)), VARIANCE, between)
    assert moved.loglik == pytest.approx(fit.loglik - len(table) * np.log(1e3), abs=1e-5)
    rows, other = fit.tidy().set_index(["component", "term"]), moved.tidy().set_index(["component", "term"])
    for label in (("mean", "t"), ("variance", "t"), ("variance", "arm"), ("scale", "var(scale)")):
        ratios = [each.loc[label, "estimate"] / each.loc[label, "std_error"] for each in (rows, other)]
        assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)


@pytest.mark.parametrize("association", [False, True])
@pytest.mark.parametrize("subjects", [60, 20_000])
def test_a_scale_variance_of_zero_is_a_marked_boundary(subjects, association):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(subjects), 6)
    errors = rng.uniform(-1, 1, len(ids))  # less variable in scale than normal errors are
    table = pd.DataFrame({"id": ids, "t": rng.normal(size=len(ids)), "y": 5 * rng.normal(size=subjects)[ids] + errors})
    fit, mixed = (
        dlong.mels("y ~ t + (1 | id)", table, association=association),
        dlong.lmm("y ~ t + (1 | id)", table, reml=False),
    )
    rows = fit.tidy().set_index("term")
    assert (fit.converged, fit.boundary, rows.loc["var(scale)", "estimate"]) == (True, True, 0.0)
    assert rows["std_error"].isna().tolist() == [False] * (len(rows) - 1) + [True]
    assert "`var(scale)`" in fit.notes[0]
    assert -1e-6 < fit.loglik - mixed.loglik < (4 if association else 1e-6)
    np.testing.assert_allclose(fit.tidy()["std_error"][:3], mixed.tidy()["std_error"][:3], rtol=0.02)


@hypothesis.settings(max_examples=12)
@hypothesis.given(
    st.integers(0, 1000), st.sampled_from(["(1 | id)", "(t | id)", "(t || id)", "(t + x | id)"]), st.booleans()
)
def test_small_samples_reach_a_maximum_that_no_simpler_model_beats(seed, random, association):
    table = make_moods(subjects=25, visits=5, seed=seed, scale=0.3 * (seed % 3))
    fit = dlong.mels(f"y ~ t + {random}", table, "~ t", association=association)
    simpler = dlong.mels(f"y ~ t + {random}", table, "~ t", association=False, scale=association)
    assert fit.converged
    assert fit.loglik > simpler.loglik - 1e-6
    assert (fit.tidy()["std_error"].isna() == fit._estimate.at_boundary).all()
    assert np.isfinite(fit.random_effects(table, covariance=True)).all(axis=None)


def test_a_slope_variance_of_zero_leaves_the_other_standard_errors_as_they_were():
    table = make_moods(seed=3, association=0)
    slopes = table.groupby("id").apply(lambda d: np.polyfit(d["t"], d["y"], 1)[0] - 1 if len(d) > 2 else 0.0)
    table["y"] -= 0.7 * table["id"].map(slopes) * (table["t"] - table.groupby("id")["t"].transform("mean"))
    fit, without = (dlong.mels(f"y ~ t + {random}", table, association=False) for random in ("(t || id)", "(1 | id)"))
    assert estimates(fit, "random")["var(t)"] == 0
    np.testing.assert_allclose(fit.tidy()["std_error"].dropna(), without.tidy()["std_error"], rtol=1e-4)


def with_constant_subjects(count, rows):
    table = make_moods(subjects=200, visits=5)
    constant = pd.DataFrame({"id": 1000 + np.repeat(np.arange(count), rows), "y": 5.0, "arm": 0.0})
    return pd.concat([table, constant.assign(t=np.sin(np.arange(len(constant))))])


@pytest.mark.parametrize("formula", ["y ~ arm + (1 | id)", INTERCEPT])
def test_a_few_constant_subjects_give_a_local_maximum_and_a_warning(formula):
    with pytest.warns(dlong.DlongWarning, match="constant in 3 subjects.*local maximum"):
        fit = dlong.mels(formula, table := with_constant_subjects(3, 3))
    assert fit.converged
    assert np.isfinite(fit.tidy()["std_error"]).all()
    assert np.isfinite(fit.random_effects(table, covariance=True)).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "count", "rows"),
    [("y ~ arm + (1 | id)", 1, 200), ("y ~ arm + (1 | id)", 60, 4), ("y ~ x + (1 | id)", 40, 20)],
)
def test_constant_subjects_that_leave_no_maximum_are_named_as_the_cause(formula, count, rows):
    table = with_constant_subjects(count, rows)
    with refused("likelihood is unbounded.*constant"):
        dlong.mels(formula, table.assign(x=np.cos(np.arange(len(table)))))


def test_a_group_whose_variance_vanishes_while_the_scale_is_on_its_boundary():
    with pytest.warns(dlong.DlongWarning, match="between-subject variance of some rows tends to zero"):
        fit = dlong.mels("y ~ t + (1 | id)", make_moods(12, 4, seed=2, scale=1.0), "~ t", "~ arm")
    assert fit.converged
    assert estimates(fit, "scale")["var(scale)"] == 0


def test_a_group_without_variance_between_its_subjects_has_no_finite_coefficient():
    table = make_moods(association=0, scale=0.3)
    level = table.groupby("id")["y"].transform("mean")
    with pytest.warns(dlong.DlongWarning, match="between-subject variance of some rows tends to zero.*`arm`"):
        fit = dlong.mels(
            "y ~ arm + (1 | id)",
            table.assign(y=table["y"] - table["arm"] * level).groupby("id").filter(lambda d: len(d) > 2),
            between="~ arm",
            association=False,
        )
    assert fit.converged
    assert fit.tidy().query("component == 'between'")["std_error"].isna().tolist() == [False, True]
    with refused("between-subject variance is zero"):
        dlong.mels(
            "y ~ 1 + (1 | id)",
            table.assign(y=table["y"] - level).groupby("id").filter(lambda d: len(d) > 2),
            between="~ arm",
            association=False,
        )


def test_one_very_long_subject_among_short_ones():
    long = make_moods(subjects=1, visits=200_000, seed=5, even=True).assign(id=-1)
    fit = dlong.mels(INTERCEPT, dlong.read(pd.concat([make_moods(), long]), ids="exact"), VARIANCE)
    assert fit.converged
    assert estimates(fit, "variance")["t"] == pytest.approx(0.3, abs=0.015)
    assert estimates(fit, "scale")["var(scale)"] == pytest.approx(0.49, abs=0.25)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (SLOPE, {"between": "~ arm"}, "`between` needs a random intercept alone"),
        (SLOPE, {"method": "fastregls"}, "FastRegLS needs a random intercept alone"),
        (INTERCEPT, {"method": "fastregls", "between": "~ arm"}, "FastRegLS cannot fit a model with `between`"),
        (INTERCEPT, {"method": "fastregls", "robust": True}, "no sandwich. Use `bootstrap`"),
        (INTERCEPT, {"method": "fastregls", "iterations": 0}, "at least 1"),
        (INTERCEPT, {"iterations": 3}, "`iterations` is for"),
        (INTERCEPT, {"method": "ML"}, "Did you mean `ml`"),
        (INTERCEPT, {"between": "~ 0 + arm"}, "between formula .* must keep its intercept"),
        (INTERCEPT, {"between": "~ arm + I(2 * arm)"}, "between-subject variance model cannot be estimated"),
        (INTERCEPT, {"variance": "~ one"}, "`one` is constant"),
    ],
)
def test_bad_models_are_refused(formula, options, cause):
    with refused(cause), warnings.catch_warnings(action="ignore"):
        dlong.mels(formula, make_moods(), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_missing_value_code_among_the_outcomes_does_not_derail_the_search(seed):
    table = make_moods(subjects=100, visits=10, seed=seed, even=True)
    table.loc[5, "y"] = 99999
    with warned("`y` reaches 99999"):
        fit = dlong.mels(INTERCEPT, table, VARIANCE)
    assert fit.converged
    assert estimates(fit, "mean")["t"] == pytest.approx(1, abs=0.1)
    with warned("`y` reaches 99999"):
        assert fit.random_effects(table)["scale"].idxmax() == 0
