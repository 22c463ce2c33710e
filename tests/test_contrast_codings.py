"""Sum and polynomial contrasts in formulas, and the constant `pi`."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from studies import Trial, make_sites, pooled
from support import assert_same, design_matrix, refused, warned
from test_marginal_means import PBC, TRIAL, lmm
from test_study_audit import causes, ward

import dlong
from dlong.federation.audit.findings import FEW

SEASON = "y ~ sin(2 * pi * t / 4) + scale(cos(pi * t)):arm + (1 | id)"


@pytest.mark.parametrize("kind", ["contr.sum", "contr.poly"])
@pytest.mark.parametrize("terms", ["{a}", "0 + {a}", "{a} * t", "{a} * {d}", "t:{d}", "sex / {a}", "0 + sex * {d}"])
def test_columns_and_names_are_those_of_formulaic(terms, kind):
    text = terms.format(a=f"C(arm, {kind})", d=f"C(dose, {kind})")
    ours, theirs = design_matrix(text, TRIAL), formulaic.model_matrix(text, TRIAL)
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours, theirs.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("kind", ["sum", "poly", "treatment"])
def test_every_spelling_gives_the_same_columns(kind):
    wanted = design_matrix(f"C(arm, contr.{kind})" if kind != "treatment" else "arm", TRIAL)
    for spelling in (kind, kind.title(), f"{kind.title()}()", f'"contr.{kind}"', f"contr=contr.{kind}"):
        np.testing.assert_array_equal(design_matrix(f"C(arm, {spelling})", TRIAL.assign(sum=1)), wanted)


def test_a_fit_is_that_of_r():
    # lmer(albumin ~ C(factor(status), sum) * C(factor(year), poly) + (1 | id), pbc), by lme4 1.1-31
    fit = lmm("albumin ~ C(factor(status), sum) * C(factor(year), poly)", PBC)
    wanted = [3.31467, 0.220699, -0.181276, -0.340534, -0.0897552, -0.0493558, 0.122214, -0.0771071, 0.0173343]
    np.testing.assert_allclose(fit.coef(), [*wanted, -0.041377, -0.0265103, -0.0172518], rtol=1e-4)
    assert fit.loglik == pytest.approx(-1051.265, abs=1e-3)


def test_the_order_of_the_levels_can_be_chosen():
    for text in ("C(arm, sum, levels=c('c', 'a', 'b'))", "C(relevel(arm, 'c'), sum)"):
        assert [name[-5:] for name in design_matrix(text, TRIAL)][1:] == ["[S.c]", "[S.a]"]
    table = TRIAL.assign(arm=TRIAL["arm"].replace("c", "C"))
    with warned("in the order `C`, `a` and `b`, since capitals sort first"):
        lmm("C(arm, poly)", table)
    assert lmm("C(arm, poly, levels=c('a', 'b', 'C'))", table).notes == ()
    assert lmm("C(arm, poly)", TRIAL.assign(arm=pd.Categorical(TRIAL["arm"], ordered=True))).notes == ()


@pytest.mark.parametrize("text", ["I(C(arm, sum))", "C(arm, 'contr.helmert')", "C(arm, sum, contr=poly)"])
def test_other_contrasts_are_refused(text):
    with refused("chooses contrasts|do not fit"):
        lmm(text)


def test_a_saved_fit_predicts_as_with_any_coding(tmp_path):
    dlong.lmm("y ~ C(arm, sum) * C(visit, poly) + (C(t > 2, sum) | id)", TRIAL, reml=False).save(tmp_path / "fit.json")
    plain, rows = dlong.lmm("y ~ arm * factor(visit) + (I(t > 2) | id)", TRIAL, reml=False), TRIAL.query("arm == 'c'")
    np.testing.assert_allclose(dlong.load(tmp_path / "fit.json").predict(rows), plain.predict(rows), rtol=1e-5)


def test_codings_are_nested_in_each_other_but_have_other_reml_criteria():
    def fit(terms, reml=False, random="1"):
        return dlong.lmm(f"y ~ {terms} + ({random} | id)", TRIAL, reml=reml)

    wanted = dlong.compare(fit("arm"), fit("arm * t")).statistic
    assert dlong.compare(fit("C(arm, sum)"), fit("C(arm, poly) * t")).statistic == pytest.approx(wanted)
    with refused("not nested"):
        dlong.compare(fit("C(arm, sum)"), fit("t + x + I(arm == 'a')"))
    with refused("REML criteria of different mean models"):
        dlong.compare(fit("C(arm, sum)", True), fit("arm", True, "t"))
    assert dlong.compare(fit("C(arm, sum)", True), fit("C(arm, sum)", True, "t")).df == 2


@pytest.mark.parametrize("kind", ["sum", "poly"])
def test_an_empty_cell_is_named_and_not_predicted(kind):
    is_gap = (TRIAL["arm"] == "b") & (TRIAL["visit"] == 1)
    with warned(r"No row has `C\(arm, \w+\)` = `b` with `C\(visit, \w+\)` = `1`\. "):
        fit = lmm(f"C(arm, {kind}) * C(visit, {kind})", TRIAL[~is_gap])
    assert np.isfinite(fit.predict(TRIAL[~is_gap])).all()
    with refused("The fit says nothing of some rows"):
        fit.predict(TRIAL[is_gap])


@pytest.mark.parametrize("kind", ["sum", "poly"])
@pytest.mark.parametrize(("terms", "rare"), [("{f}", "the level `c` of"), ("{f} * x", "other contrasts, and .* = `c`")])
def test_a_rare_level_shows_behind_contrasts(kind, terms, rare):
    rows = ward(300).assign(f=lambda d: np.where(d["k"] < 3, "c", np.where(d["k"] % 2, "a", "b")))
    if "x" in terms:
        rows = rows.assign(f=rows["f"].mask(rows["k"] < 150, "c"), x=rows["x"] * ((rows["k"] < 3) | (rows["k"] >= 150)))
    with refused(rare):
        dlong.blb(f"y ~ {terms.format(f=f'C(f, {kind})')} + (1 | id)", rows, subsets=4, subset_size=60, replicates=20)


@pytest.mark.parametrize("kind", ["sum", "poly"])
def test_a_site_refuses_what_it_would_under_treatment_contrasts(kind):
    rows = ward().assign(f=lambda d: np.array(list("abc"))[d["k"] % 3])
    assert causes(rows, f"y ~ C(f, {kind}) * x + (1 | id)") == []
    few = rows.assign(x=rows["x"] * ((rows["f"] != "b") | (rows["k"] < 9)))
    assert causes(few, "y ~ f * x + (1 | id)") == [(FEW, "a column of `f:x`")]
    assert causes(few, f"y ~ C(f, {kind}) * x + (1 | id)") == [(FEW, f"a column of `C(f, {kind}):x`")]
    rare = rows.assign(f=rows["f"].mask(rows["k"] < 3, "d"))
    assert causes(rare, f"y ~ C(f, {kind}) + (1 | id)") == [(FEW, f"a level of `C(f, {kind})`")]


def test_pi_is_the_number_unless_it_is_a_column(tmp_path):
    number, column = dlong.lmm(SEASON, TRIAL), dlong.lmm(SEASON, TRIAL.assign(pi=2.0))
    for fit, value in ((number, np.pi), (column, 2.0)):
        np.testing.assert_allclose(fit.coef(), dlong.lmm(SEASON.replace("pi", repr(value)), TRIAL).coef())
    assert number.coef().index[1] == "sin(2 * pi * t / 4)"
    assert "pi" not in str(number.emmeans("arm"))

    number.save(tmp_path / "fit.json")
    np.testing.assert_array_equal(
        dlong.load(tmp_path / "fit.json").predict(TRIAL.assign(pi=2.0)), number.predict(TRIAL)
    )
    with refused("no column `pi`"):
        column.predict(TRIAL)
    with refused("no column `pi`"):
        lmm("t + pi")


def test_a_study_takes_contrasts_and_pi(tmp_path):
    def model(data):
        return dlong.lmm("y ~ scale(sin(pi * t)) * C(arm, sum) + (1 | id)", data)

    tables = make_sites((40, 30))
    for name, own in {"number": tables, "column": {site: rows.assign(pi=1.0) for site, rows in tables.items()}}.items():
        assert_same(Trial(tmp_path / name, own).fit(model), model(pooled(own)))
    with refused("`pi` is a column at `a` only"):
        Trial(tmp_path / "mixed", {**tables, "a": tables["a"].assign(pi=1.0)}).fit(model)
