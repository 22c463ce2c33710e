"""The sandwich's correction for leverage, and its degrees of freedom."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import Trial, make_sites, pooled
from support import TRIAL, make_trial, make_visits, refused, warned

import dlong
from dlong.numerics.covariance import Structure

SANDWICHES = {
    "lmm": lambda formula, data, **options: dlong.lmm(formula, data, robust=True, **options),
    "wiser": lambda formula, data, **options: dlong.wiser(formula, data, "~ t", **options),
    "qif": lambda formula, data, **options: dlong.qif(
        formula.removesuffix("+ (1 | id)"), data, "id", correlation="independence", **options
    ),
    "mels": lambda formula, data, **options: dlong.mels(formula, data, "~ t", robust=True, **options),
}
MIXED = ["lmm", "wiser", "mels"]


def parameters(fit):
    return fit.coef().to_numpy(), fit.coef("variance").to_numpy(), Structure((2,)).matrix(fit.coef("random").to_numpy())


def subjects_terms(fit, table, working=None):
    """Each subject's score and information."""
    data, (beta, tau, Sigma) = dense.subjects(table, ["t", "x"], ["t"], ["t"]), parameters(fit)
    each = [dense.wiser_equations([s], beta, tau, Sigma, working or (tau, Sigma), Structure((2,))) for s in data]
    return np.array([own[0] for own in each]), np.array([own[2] for own in each])


@pytest.mark.filterwarnings("ignore:The last reweighting")
@pytest.mark.parametrize("reweightings", [None, 2])
def test_wisers_correction_equals_its_dense_statement(reweightings):
    table, formula = make_trial(60, 1, longest=14).eval("y = y + 2 * sin(1000 * x)"), "y ~ t + x + (t | id)"
    fit = dlong.wiser(formula, table, "~ t", reweightings=reweightings)
    working = reweightings and parameters(dlong.wiser(formula, table, "~ t", reweightings=1))[1:]
    scores, shares = subjects_terms(fit, table, working)
    moves = np.linalg.solve(shares.sum(axis=0) - shares, scores[..., None])[..., 0]
    np.testing.assert_allclose(fit.vcov(), moves.T @ moves, rtol=1e-3, atol=1e-7)
    bread = np.linalg.inv(shares.sum(axis=0))
    own = np.diagonal(bread @ shares @ bread, axis1=1, axis2=2) / np.diag(bread)
    np.testing.assert_allclose(fit.tidy(df=True)["df"][:5], 59 / 60 / np.sum(own**2, axis=0)[:5], rtol=1e-4)


def test_robust_errors_are_clubsandwichs_cr3():
    """`sqrt(diag(vcovCR(lmer(y ~ t + x + arm + (t | id)), type = "CR3")))`."""
    errors = dlong.lmm(TRIAL, make_trial(14, 3), robust=True).tidy()["std_error"][:5]
    np.testing.assert_allclose(errors, [0.92436503, 0.15734378, 0.12574072, 1.42167093, 1.65592728], rtol=1e-4)


@pytest.mark.parametrize("name", MIXED)
def test_the_correction_is_close_to_leaving_each_subject_out(name):
    table, formula = make_visits(24, 1), "y ~ t * arm + (1 | id)"
    fit, plain = SANDWICHES[name](formula, table), SANDWICHES[name](formula, table, correction="none")
    moves = [
        SANDWICHES[name](formula, table[table["id"] != k], correction="none").coef() - fit.coef() for k in range(24)
    ]
    jackknife = np.sqrt(np.sum(np.square(moves), axis=0))[2:4]
    np.testing.assert_allclose(
        fit.tidy()["std_error"][2:4], jackknife, rtol=0.1 if name == "mels" else 0.05
    )  # whose weights move too
    assert (plain.tidy()["std_error"][2:4] < 0.92 * jackknife).all()
    assert fit.rounds == plain.rounds + 1
    assert np.isinf(plain.tidy(df=True)["df"]).all()
    pd.testing.assert_series_equal(fit.coef(), plain.coef(), check_exact=True)


def test_unequal_arms_have_welchs_kind_of_degrees_of_freedom():
    table = make_visits(40).assign(group=lambda rows: np.where(rows["id"] < 6, "small", "large"))
    fit = dlong.lmm("y ~ group + (1 | id)", table, robust=True)
    shares = np.array([1 / 6, 1 / 34]) / (1 / 6 + 1 / 34)
    np.testing.assert_allclose(fit.tidy(df=True)["df"][:2], np.array([34, 1 / (shares**2 @ [1 / 6, 1 / 34])]) * 39 / 40)


@pytest.mark.parametrize("name", SANDWICHES)
def test_many_subjects_cost_no_round_unless_a_level_is_rare(name):
    table, formula = make_visits(2400), "y ~ t + group + (1 | id)"
    for common in (table.assign(group=table["arm"]), table.assign(group=1.0 * (table["id"] % 2))):
        fit, plain, always = (SANDWICHES[name](formula, common, correction=own) for own in ("auto", "none", "always"))
        assert fit.rounds == plain.rounds == always.rounds - 1
        np.testing.assert_array_equal(fit.tidy()["std_error"], plain.tidy()["std_error"])
        np.testing.assert_allclose(np.diff(fit.confint()), np.diff(always.confint()), rtol=0.005)
    rare = table["id"] < 5
    for group in (
        np.where(rare, "a", "b"),
        1.0 * rare,
        1.0 + rare,
        1e-30 * rare + 1e-25,
    ):  # also as the reference level
        fit, always = (
            SANDWICHES[name](formula, table.assign(group=group), correction=own) for own in ("auto", "always")
        )
        found, exact = (own.tidy(df=True).iloc[2] for own in (fit, always))
        assert found["df"] < 7
        assert found["std_error"] == pytest.approx(exact["std_error"], rel=1e-3)
        assert found["df"] == pytest.approx(exact["df"], rel=0.01)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", MIXED)
def test_a_coefficient_that_rests_on_very_few_subjects_is_named(name, count):
    table = make_visits(30).assign(rare=lambda rows: rows["id"] < count)
    with warned("too small for sandwich standard errors of `rare`:"):
        fit = SANDWICHES[name]("y ~ t + rare + (1 | id)", table)
    assert np.isfinite(fit.tidy()[["std_error", "p_value"]][:3]).all(axis=None)
    assert fit.tidy()["std_error"][2] < 20


def test_asymptotic_tests_leave_the_sandwich_plain_unless_it_is_asked_for():
    table = make_trial(20)
    plain, asymptotic, corrected, both = (
        dlong.lmm(TRIAL, table, robust=True, **options).tidy(df=True)
        for options in ({"correction": "none"}, {"df": "asymptotic"}, {}, {"df": "asymptotic", "correction": "always"})
    )
    pd.testing.assert_frame_equal(plain, asymptotic, check_exact=True)
    np.testing.assert_array_equal(both["std_error"], corrected["std_error"])
    assert np.isinf(both["df"]).all()


def test_other_contrasts_have_nearly_their_exact_degrees_of_freedom():
    """A group's mean and slope are anchors, and its mean at another time is not."""
    table = make_trial(40, 2).assign(small=lambda rows: rows["id"] > 31)
    fit = dlong.lmm("y ~ t * small + x + (t | id)", table, robust=True)
    data = dense.subjects(table.assign(both=table["t"] * table["small"]), ["t", "small", "x", "both"], ["t"])
    tau, Sigma = np.log(fit.coef("residual").to_numpy()), Structure((2,)).matrix(fit.coef("random").to_numpy())
    shares = np.array([s.X.T @ np.linalg.solve(dense.covariance(s, tau, Sigma), s.X) for s in data])
    t, x = table["t"].mean(), table["x"].mean()
    anchors, others = [[1, t, 1, x, t], [0, 1, 0, 0, 1]], [[1, 4, 1, x, 4], [1, 0.5, 0, 1, 0], [0, 0, 1, 0, 3.5]]
    for rows, tolerance in ((anchors, 1e-4), (others, 0.2)):
        directions = np.linalg.solve(shares.sum(axis=0), np.transpose(rows)).T
        own = np.sum(directions @ shares * directions, axis=2)
        found = fit.contrast([dict(zip(fit.coef().index, row, strict=True)) for row in rows])
        np.testing.assert_allclose(found["df"], 39 / 40 * own.sum(axis=0) ** 2 / np.sum(own**2, axis=0), rtol=tolerance)


@pytest.mark.parametrize("name", SANDWICHES)
@pytest.mark.parametrize("term", ["t:rare", "far"])
def test_a_rare_slope_or_an_extreme_covariate_in_a_large_sample_is_corrected(name, term):
    table = make_visits(1500).assign(rare=lambda rows: np.where(rows["id"] < 5, "a", "b"))
    table["far"] = table["age"] + 1000 * (table["id"] < 5)
    fit, always = (SANDWICHES[name](f"y ~ t + {term} + (1 | id)", table, correction=own) for own in ("auto", "always"))
    np.testing.assert_allclose(*(own.tidy(df=True)[["std_error", "df"]].iloc[2] for own in (fit, always)), rtol=0.02)


@pytest.mark.parametrize("name", SANDWICHES)
def test_a_study_screens_as_the_pooled_fit_does(name, tmp_path):
    tables = make_sites((400, 300))
    for table in tables.values():
        table["rare"] = 1.0 + (table["id"].factorize()[0] < 8)
    trial = Trial(tmp_path, tables)
    for formula in ("y ~ t + rare + (1 | id)", "y ~ t + arm + (1 | id)"):
        fit = trial.fit(lambda data, formula=formula: SANDWICHES[name](formula, data))
        expected = SANDWICHES[name](formula, pooled(tables))
        np.testing.assert_allclose(fit.tidy(df=True)["df"], expected.tidy(df=True)["df"], rtol=1e-3)
        assert (fit.tidy(df=True)["df"][2] < 30) == ("rare" in formula)


def test_a_cell_of_one_subject_has_the_models_variance_and_a_note():
    table = make_visits(10).assign(group=lambda rows: rows["id"] // 3 % 2 > 0, sex=lambda rows: rows["id"] > 5)
    with warned("too small for sandwich standard errors"):
        fit = dlong.lmm("y ~ group * sex + (1 | id)", table, robust=True)
    means, plain = (own.emmeans(["group", "sex"]) for own in (fit, dlong.lmm(fit.formula, table)))
    assert means.tidy()["std_error"].iloc[-1] == pytest.approx(plain.tidy()["std_error"].iloc[-1], rel=1e-4)
    assert any("rests on one or two subjects" in note for note in means.notes)
    with warned("The contrast `group \\+ group:sex` rests on one or two subjects"):
        fit.contrast({"group": 1, "group:sex": 1})


@pytest.mark.parametrize("name", MIXED)
def test_no_coding_changes_an_f_test(name):
    table = make_trial(80, 2).assign(group=lambda rows: np.digitize(rows["id"], [12, 28, 48]))
    codings = ("factor(group)", "C(group, sum)", "C(group, poly)", 'relevel(factor(group), ref="3")')
    first, *others = (SANDWICHES[name](f"y ~ t * {own} + (1 | id)", table) for own in codings)
    for other in others:
        for kind in (2, 3):
            np.testing.assert_allclose(first.anova(kind).iloc[1:, 1:], other.anova(kind).iloc[1:, 1:], rtol=1e-4)


def test_an_f_test_is_hotellings():
    table = make_visits(20).assign(group=lambda rows: rows["id"] % 4)
    groups, visits = dlong.lmm("y ~ factor(group) + visit + (1 | id)", table, robust=True).anova().itertuples()
    assert groups.den_df == pytest.approx(3 * 4 / (2 * 20 * (3 / 20) ** 2) * 19 / 20 - 2)
    changes = np.diff(table["y"].to_numpy().reshape(20, 4))
    hotelling = 20 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    assert (visits.statistic, visits.den_df) == pytest.approx((hotelling * 17 / (3 * 19) * 19 / 20, 17))
    assert visits.p_value == pytest.approx(stats.f.sf(visits.statistic, 3, 17))


def test_the_correction_needs_a_sandwich():
    with refused("Give `robust=True` too"):
        dlong.lmm(TRIAL, make_trial(20), correction="always")


@pytest.mark.parametrize("name", ["lmm", "qif"])
def test_type_2_takes_its_hypothesis_from_the_working_covariance(name):
    """In a balanced design that makes it type 3's, which the sandwich's own noise would not."""
    table = make_visits(24).assign(noise=lambda rows: np.random.default_rng(1).normal(size=len(rows)) + rows["age"])
    fit = SANDWICHES[name]("noise ~ sex * visit + (1 | id)", table)
    np.testing.assert_allclose(fit.anova(2)["statistic"], fit.anova(3)["statistic"], rtol=1e-5)
