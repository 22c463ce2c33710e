import os
from pathlib import Path

import dense_qif
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from support import assert_same, estimates, fit_curves, make_series, refused, settings

import dlong
from dlong.components.families import FAMILIES
from dlong.models.qif.options import CORRELATIONS
from dlong.simulate import scm_binomial, scm_gaussian, scm_poisson

EDGES, TIMES = [0, 3, 6.5, 10], np.linspace(0.1, 9.9, 9)


def assert_same_curves(first, second, tolerance=1e-6):
    assert ((first["estimate"] - second["estimate"]).abs() / first["std_error"]).max() < tolerance
    np.testing.assert_allclose(first["std_error"], second["std_error"], rtol=tolerance)


@pytest.mark.parametrize(
    ("family", "correlation", "smoothness", "weighting", "penalty", "regular"),
    [
        ("gaussian", "ar1", 1, "block", 0.0, False),
        ("gaussian", "ar1", 1, "full", 0.003, True),
        ("gaussian", "exchangeable", 0, "full", 0.0, False),
        ("binomial", "independence", 0, "full", 0.001, False),
        ("poisson", "ar1", 1, "block", 0.002, False),
    ],
)
def test_the_fit_is_as_defined(family, correlation, smoothness, weighting, penalty, regular):
    table = make_series(family, 160, 14, regular=regular)
    table = table if regular else table[(table["id"] % 7 > 0) | (table["t"] > 5)]  # absent from the first block
    options = {"smoothness": smoothness, "family": family, "correlation": correlation, "weighting": weighting}
    fit = fit_curves(table, blocks=[0, 4.5, 10], penalty=penalty, correction="none", **options)
    curves, edf = dense_qif.scm(table, ["one", "arm"], ["age"], np.array([0, 4.5, 10]), 2, penalty=penalty, **options)
    found = pd.concat([fit.curves(TIMES), fit.tidy().query("component == 'mean'")], ignore_index=True)
    expected = pd.DataFrame(np.transpose(curves(TIMES)), columns=["estimate", "std_error"])
    assert_same_curves(found, expected, 1e-5 if family == "gaussian" else 1e-3)
    assert (fit.edf, fit.penalty, fit.weighting) == (pytest.approx(edf, rel=1e-4), penalty, weighting)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("regular", [False, True])
def test_one_block_without_a_penalty_is_qif(family, correlation, regular):
    table, options = make_series(family, 300, regular=regular), {"family": family, "correlation": correlation}
    fit = fit_curves(table, blocks=1, degree=3, penalty=0, **options)
    plain = dlong.qif("y ~ (t + I(t^2) + I(t^3)) * arm + age", table, "id", "t", **options)
    beta, covariance, powers = estimates(plain, "mean"), plain.vcov("mean"), TIMES[:, None] ** np.arange(4)
    for term, names in (("Intercept", "Intercept t I(t^2) I(t^3)"), ("arm", "arm t:arm I(t^2):arm I(t^3):arm")):
        names = [next(n for n in beta.index if n.replace(" ", "") == name) for name in names.split()]
        errors = np.sqrt(np.diag(powers @ covariance.loc[names, names].to_numpy() @ powers.T))
        expected = pd.DataFrame({"estimate": powers @ beta[names].to_numpy(), "std_error": errors})
        assert_same_curves(fit.curves(TIMES).set_index("term").loc[term].reset_index(), expected, 1e-5)
    assert fit.goodness_of_fit.statistic == pytest.approx(plain.goodness_of_fit.statistic, abs=1e-2)
    assert fit.wald("age").statistic == pytest.approx(plain.wald("age").statistic, rel=1e-5)
    assert fit.test_constant("arm").statistic == pytest.approx(plain.wald(names[1:]).statistic, rel=1e-5)
    assert fit.test_zero("arm").statistic == pytest.approx(plain.wald(names).statistic, rel=1e-5)


@pytest.mark.parametrize("smoothness", [0, 1])
@pytest.mark.parametrize("degree", [2, 3])
def test_curves_meet_their_constraints(smoothness, degree):
    fit = fit_curves(make_series(subjects=200), blocks=EDGES, degree=degree, smoothness=smoothness, penalty=0)
    for edge in EDGES[1:-1]:
        pieces = []
        for side in (-1, 1):
            steps = side * np.linspace(0.1, 2, 8)
            values = fit.curves(edge + steps)["estimate"].to_numpy().reshape(2, -1).T
            pieces.append(np.polynomial.polynomial.polyfit(steps, values, degree))
        jumps = np.abs(pieces[1] - pieces[0])
        assert jumps[: smoothness + 1].max() < 1e-10 < 1e-5 < jumps[smoothness + 1].min()


@pytest.mark.parametrize("scenario", [scm_gaussian, scm_binomial, scm_poisson], ids=lambda scenario: scenario.name)
def test_the_default_fit_recovers_the_truth(scenario):
    fit = dlong.scm(scenario.formula, scenario(4500, 64), scenario.varying, "id", "t", family=scenario.family)
    band = fit.curves(level=0.999, simultaneous=True)
    truth = scenario.curves(band["time"].unique())
    assert band[["term", "time"]].equals(truth[["term", "time"]])
    assert truth["truth"].between(band["conf_low"], band["conf_high"]).all()
    assert band["std_error"].median() < 0.03
    assert fit.wald("age", value=scenario.truth["mean", "age"]).p_value > 0.001
    assert fit.rounds <= (8 if scenario is scm_gaussian else 10)


def test_the_band_holds_as_many_draws_as_it_should():
    fit, times = (
        fit_curves(make_series(subjects=300), blocks=5, degree=3, penalty=0, correction="none"),
        np.linspace(0.1, 9.9, 300),
    )
    functions, own = fit._smoothing.basis.matrix(times), slice(fit._smoothing.basis.size)
    draws = np.random.default_rng(0).multivariate_normal(0 * functions[0], fit.vcov().iloc[own, own], 20_000)
    for level in (0.9, 0.99):
        band = fit.curves(times, level, simultaneous=True).query("term == 'Intercept'")
        inside = (np.abs(draws @ functions.T) <= (band["conf_high"] - band["estimate"]).to_numpy()).all(axis=1)
        assert 0.8 * (1 - level) < 1 - inside.mean() < 1.1 * (1 - level)


def test_tests_of_curves():
    table = make_series(subjects=1500)
    fit = fit_curves(table, "y ~ 0", "~ arm + age + x + group")
    assert fit.test_zero("age").p_value < 1e-6 < 0.01 < fit.test_constant("age").p_value
    assert fit.test_constant("arm").p_value < 1e-4 < 0.01 < fit.test_zero("group").p_value
    assert [fit.test_zero("group").df, fit.test_zero("group[T.b]").df, fit.test_constant("group").df] == [10, 5, 8]
    unpenalised = fit_curves(table, "y ~ 0", "~ arm + age + x + group", penalty=0)
    assert fit.test_zero("arm").statistic == pytest.approx(unpenalised.test_zero("arm").statistic)
    with refused("no curve `aeg`. Did you mean `age`"):
        fit.test_zero("aeg")
    with refused("is a curve.*test_zero"):
        fit.wald("arm")


@pytest.mark.filterwarnings("ignore:The estimated weights move")
def test_goodness_of_fit_shows_blocks_that_are_too_few():
    tests = [fit_curves(make_series(seed=seed)).goodness_of_fit for seed in range(30)]
    assert {test.df for test in tests} == {42 - 11}
    assert np.mean([test.statistic for test in tests]) == pytest.approx(31, abs=3 * (2 * 31 / 30) ** 0.5)
    wavy = make_series(subjects=500, visits=30).assign(y=lambda rows: rows["y"] + np.sin(1.5 * rows["t"]))
    assert (
        fit_curves(wavy).goodness_of_fit.p_value
        < 1e-9
        < 1e-3
        < fit_curves(wavy, blocks=8, degree=3).goodness_of_fit.p_value
    )
    assert fit_curves(make_series(subjects=100, visits=40), blocks=8).goodness_of_fit.df == 0


def test_penalties():
    table = make_series(subjects=300).assign(y=lambda rows: rows["y"] + np.sin(rows["t"]))
    fits = {penalty: fit_curves(table, blocks=6, degree=3, penalty=penalty) for penalty in (0, "gcv", "aic", 1e300)}
    assert fits[0].edf == pytest.approx(29)
    assert fits[0].edf > fits["gcv"].edf > fits["aic"].edf > fits[1e300].edf == pytest.approx(5)
    assert np.abs(np.diff(fits[1e300].curves(TIMES)["estimate"][:9], 2)).max() < 1e-10
    assert_same(fits["aic"], fit_curves(table, blocks=6, degree=3, penalty=fits["aic"].penalty), 1e-12)


def test_weighting_follows_the_subjects_and_the_rank():
    few, many = make_series(subjects=100), make_series(subjects=700)
    assert (fit_curves(few).weighting, fit_curves(many).weighting) == ("block", "full")
    assert "Block weighting of 42 moments" in str(fit_curves(few))
    with pytest.warns(dlong.DlongWarning, match="mostly noise"):
        fit_curves(few, weighting="full")
    with refused("cannot be estimated from 100 subjects against 112 moments"):
        fit_curves(make_series(subjects=100, visits=40), blocks=8, weighting="full")


@examples(max_examples=10)
@given(st.sampled_from(list(FAMILIES)), st.booleans(), st.integers(0, 99))
def test_row_order_and_partitions_change_nothing(family, regular, seed):
    table = make_series(family, 200, 24, seed, regular)
    table["t"] = table["t"].round(1)  # which makes ties
    whole = fit_curves(table, "y ~ 0 + age + group", family=family)
    with settings(partition_size="60kB"):
        assert_same(whole, fit_curves(table.sample(frac=1, random_state=seed), "y ~ 0 + age + group", family=family))


def test_units_and_codings_change_nothing():
    table = make_series(visits=31, regular=True).assign(y=lambda rows: rows["y"] + np.sin(rows["t"]))  # times on edges
    fit = fit_curves(table, varying="~ x + arm", blocks=6)
    other = table.assign(
        t=table["t"] * 0.7 + 2000, y=table["y"] * 100 + 1e8, x=table["x"] * 1e4 - 5e4, arm=1 - table["arm"]
    )
    recoded = fit_curves(other, varying="~ x + arm", blocks=6)
    assert 0 < recoded.penalty == fit.penalty
    np.testing.assert_allclose((recoded.predict(other) - 1e8) / 100, fit.predict(table), atol=1e-7)
    assert recoded.test_constant("x").statistic == pytest.approx(fit.test_constant("x").statistic, rel=1e-6)


def test_weights_count_copies():
    table = make_series("poisson", 400)
    copies = pd.concat(
        [table[table["weight"] > k].assign(id=lambda rows, k=k: rows["id"] + 1000 * k) for k in range(3)]
    )
    assert_same(
        fit_curves(table, family="poisson", weights="weight"), fit_curves(copies, family="poisson"), counts=False
    )


def test_factors_are_coded_as_in_one_formula():
    table = make_series()
    assert list(estimates(fit_curves(table, "y ~ 0 + group"), "mean").index) == ["group[T.b]", "group[T.c]"]
    assert list(fit_curves(table, "y ~ 0", "~ 0 + group").curves(5)["term"]) == ["group[a]", "group[b]", "group[c]"]
    fixed = fit_curves(table.assign(x=table["x"] + 3), "y ~ age", "~ 0 + x", penalty=0, blocks=1, degree=1)
    plain = dlong.qif("y ~ age + x + x:t", table.assign(x=table["x"] + 3), "id", "t")
    np.testing.assert_allclose(estimates(fixed, "mean"), estimates(plain, "mean")[:2], rtol=1e-6)


def test_a_constant_effect_need_not_show_in_every_block():
    table = make_series(subjects=1000).assign(late=lambda rows: (rows["t"] > 6.5) & (rows["age"] > 0))
    fit = fit_curves(table.assign(y=table["y"] + table["late"]), "y ~ 0 + age + late", blocks=EDGES)
    assert fit.wald("late", value=1).p_value > 0.01 > fit.wald("late", value=0.7).p_value


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_datetimes(zone, tmp_path):
    def dated(hours):
        return pd.Timestamp("2024-03-10", tz=zone) + pd.to_timedelta(np.round(np.multiply(hours, 3600)), "s")

    table = make_series().assign(t=lambda rows: (rows["t"] * 3600).round() / 3600)
    expected, table = fit_curves(table, blocks=EDGES).curves(TIMES), table.assign(t=dated(table["t"]))
    table.to_csv(tmp_path / "rows.csv")
    for data in (table, tmp_path / "rows.csv", table.astype({"t": str})):
        fit = fit_curves(data, blocks=dated(EDGES))
        assert_same_curves(fit.curves(dated(TIMES)), expected)
        assert list(fit.curves(dated(TIMES))["time"][:9]) == list(dated(TIMES))
    assert list(fit_curves(table).edges[[0, -1]]) == [table["t"].min(), table["t"].max()]
    assert fit.predict(table).notna().all()
    with refused("`times` holds numbers, but the fit holds datetimes"):
        fit.curves([1.0])
    with refused("`t` holds datetimes.*but `blocks` holds numbers"):
        fit_curves(table, blocks=EDGES)


def test_durations_and_times_of_day():
    table = make_series(visits=11, regular=True)
    expected, hours = fit_curves(table).curves([2, 7]), pd.to_timedelta(table["t"], "h")
    for times in (hours, (pd.Timestamp(0) + hours).dt.time):
        assert_same_curves(fit_curves(table.assign(t=times)).curves(pd.to_timedelta([2, 7], "h")), expected)


def test_predictions():
    fit = fit_curves(make_series("binomial"), "y ~ 0 + age + offset(shift)", family="binomial", blocks=EDGES)
    new = pd.DataFrame({"t": [10, 3, np.nan], "arm": [1, 0, 1], "age": 2.0, "shift": 0.1})
    curves = fit.curves([10, 3]).pivot(index="time", columns="term", values="estimate").loc[[10, 3]]
    link = np.append(curves["Intercept"] + curves["arm"] * [1, 0], np.nan) + 2 * estimates(fit, "mean")["age"] + 0.1
    np.testing.assert_allclose(fit.predict(new, "link"), link)
    np.testing.assert_allclose(fit.predict(new), 1 / (1 + np.exp(-link)))
    with refused("cover times from 0 to 10, but `t` holds 11"):
        fit.predict(new.assign(t=11))
    for times, message in [([-1], "`times` holds -1"), ([np.nan], "must be finite"), ("noon", "must be finite")]:
        with refused(message):
            fit.curves(times)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d[~d["t"].between(3, 7)], {}, r"empty block: no row lies in block 2 of 3 \(`t` from 3.33"),
        (lambda d: d, {"degree": 4}, "too few distinct times in block 1 of 3.*it has 4.*degree 4 needs 5"),
        (lambda d: d.assign(t=1), {}, "`t` does not vary"),
        (lambda d: d, {"blocks": [1, 5, 10]}, "from 1 to 10, but 300 rows lie before that and 0 after"),
        (lambda d: d, {"formula": "y ~ 0 + arm"}, "`arm` cannot be both constant and varying"),
        (lambda d: d, {"formula": "y ~ age"}, "`Intercept` cannot be both constant and varying. Write `0 +"),
        (lambda d: d, {"formula": "y ~ 0 + I(2 * arm)"}, "is a combination of `arm`"),
        (lambda d: d, {"formula": "y ~ 0 + t"}, "`t` is a combination of.*curves"),
        (lambda d: d.assign(arm=d["arm"] * (d["t"] < 6)), {}, "curve of `arm` cannot be estimated in block 3"),
        (lambda d: d[(d["id"] < 9) | (d["t"] < 6)], {}, "only 8 subjects in block 3"),
        (lambda d: d.assign(y=(d["y"] > 0) & (d["t"] > 3.4)), {"family": "binomial"}, "separation in block 1"),
        (lambda d: d, {"family": "binomial"}, "between 0 and 1"),
        (lambda d: d, {"varying": "~ 0"}, "use `qif`"),
        (lambda d: d, {"varying": "arm"}, "must start with `~`"),
        (lambda d: d, {"blocks": [0, 6, 5, 10]}, "must rise"),
        (lambda d: d, {"blocks": 2.5}, "whole number"),
        (lambda d: d, {"blocks": 500}, "7,000 moments.*limit is 3,000"),
        (lambda d: d, {"smoothness": 2}, "from 0 to 1"),
        (lambda d: d, {"penalty": -1}, "at least 0"),
        (lambda d: d, {"weighting": "blocks"}, "Did you mean `block`"),
    ],
)
def test_refusals(change, arguments, message):
    with refused(message):
        fit_curves(change(make_series(regular=True)), **arguments)


def test_straight_pieces_with_matching_slopes_warn():
    with pytest.warns(dlong.DlongWarning, match="one straight line"):
        assert fit_curves(make_series(), degree=1).edf == pytest.approx(5)


@pytest.mark.skipif("DLONG_REFERENCE_DATA" not in os.environ, reason="DLONG_REFERENCE_DATA names no folder of data")
@pytest.mark.parametrize(
    ("name", "outcome", "age", "options"),
    [
        ("nhanes_tlac_2h.csv", "TLAC", "Age", {"blocks": 3}),
        ("nhanes_wear_5min.csv", "MIN", "RIDAGEYR", {"family": "binomial"}),
    ],
)
def test_age_and_sex_effects_vary_over_the_day_in_nhanes(name, outcome, age, options):
    data = dlong.wide(Path(os.environ["DLONG_REFERENCE_DATA"], name), outcome)
    fit = dlong.scm(f"{outcome} ~ 0 + BMI", data, f"~ {age} + Gender", "SEQN", "time", **options)
    assert fit.converged
    assert max(fit.test_constant(age).p_value, fit.test_constant("Gender").p_value) < 1e-3


def flat_curves(subjects, seed, visits=30, skew=0.0):
    """Random times, and a mean of 1. With `skew`, counts whose subjects' rates are log-normal."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), visits)
    effects = rng.normal(size=subjects)[ids]
    y = rng.poisson(np.exp(1 + skew * effects - skew**2 / 2)) if skew else 1 + effects + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": rng.uniform(size=len(ids)), "arm": ids % 2, "age": np.sin(ids), "y": y})


def test_goodness_of_fit_keeps_its_level_with_few_subjects_for_each_moment():
    tests = [fit_curves(flat_curves(200, seed), blocks=8, degree=3).goodness_of_fit for seed in range(10)]
    assert min(test.df for test in tests) > 100
    assert sum(test.p_value < 0.05 for test in tests) <= 1


def test_skewed_scores_get_working_weights_or_a_warning():
    options, errors = {"blocks": 6, "degree": 3, "family": "poisson"}, []
    for seed in range(8):
        table = flat_curves(400, seed, skew=1.0)
        default = fit_curves(table, **options)
        with pytest.warns(dlong.DlongWarning, match="scores are skewed"):
            block = fit_curves(table, weighting="block", **options)
        assert default.weighting == "working"
        level = np.log(table.query("arm == 0")["y"].mean())
        errors.append(
            [fit.curves().query("term == 'Intercept'")["estimate"].mean() - level for fit in (default, block)]
        )
    assert abs(np.mean(errors, axis=0)[0]) < 0.02 < 0.04 < -np.mean(errors, axis=0)[1]


@pytest.mark.parametrize(("family", "within"), [("gaussian", 1e-6), ("poisson", 0.02)])
def test_working_weights_give_gee_under_independence_on_the_splines(family, within):
    table, times = make_series(family, subjects=300), np.linspace(0, 10, 7)
    fit = fit_curves(table, varying="~ 1", blocks=[0, 4, 10], family=family, weighting="working", penalty=0)
    formula = "y ~ age + bs(t, knots = c(4), degree = 2, Boundary.knots = c(0, 10))"
    plain = dlong.qif(formula, table, "id", family=family, correlation="independence")
    curve, expected = fit.curves(times), plain.predict(pd.DataFrame({"t": times, "age": 0.0}), "link")
    assert ((curve["estimate"] - expected).abs() / curve["std_error"]).max() < within
    ours, theirs = (each.tidy().set_index("term").loc["age", "std_error"] for each in (fit, plain))
    assert ours == pytest.approx(theirs, rel=0.02)  # the sandwich is taken near the estimate


@pytest.mark.parametrize("correlation", ["ar1", "exchangeable"])
def test_a_few_missing_rows_on_a_regular_grid_hardly_move_the_curves(correlation):
    for seed in range(3):
        table = make_series(subjects=400, visits=24, seed=seed, regular=True)
        whole, holed = (
            fit_curves(rows, blocks=4, degree=3, correlation=correlation, penalty=0)
            for rows in (table, table.drop(table.sample(6, random_state=seed).index))
        )
        assert holed.rounds <= 8
        assert (
            (holed.curves()["estimate"] - whole.curves()["estimate"]).abs() / whole.curves()["std_error"]
        ).max() < 0.5


def test_a_level_that_is_scarce_in_one_block_is_named():
    table = make_series(subjects=300, visits=24, regular=True)
    stayers = table.query("arm == 1")["id"].unique()[:12]
    with pytest.warns(dlong.DlongWarning, match="Only 12 subjects have a non-zero value of `arm` in block 3 of 3"):
        fit_curves(
            table.query("t < 6.6 or arm == 0 or id in @stayers", local_dict={"stayers": stayers}), weighting="working"
        )


def test_a_level_that_is_left_without_a_curve_is_pointed_out():
    with pytest.warns(dlong.DlongWarning, match="first level of `group` has no curve"):
        fit_curves(make_series(), "y ~ age", "~ 0 + group")


def test_times_of_day_as_text():
    table = make_series(visits=11, regular=True)
    clock = table.assign(t=[f"{hour:02.0f}:00" for hour in table["t"]])
    fit, plain = fit_curves(clock, blocks=["0:00", "04:30:00", "10:00"]), fit_curves(table, blocks=[0, 4.5, 10])
    np.testing.assert_allclose(fit.curves(["06:15"])["estimate"], plain.curves([6.25])["estimate"], rtol=1e-6)


@pytest.mark.parametrize(("subjects", "blocks", "is_noted"), [(100, 8, True), (150, 8, True), (300, 3, False)])
def test_a_curve_test_says_when_its_covariate_rests_on_too_few_subjects(subjects, blocks, is_noted):
    table = scm_gaussian(subjects).compute()
    test = dlong.scm("y ~ 0", table, "~ arm + x + age", "id", "t", blocks).test_constant("age")
    assert ("may miss a real effect" in test.note) == is_noted
