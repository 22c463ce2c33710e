"""What a refusal advises is followed here, and must then give a fit."""

import re

import numpy as np
import pandas as pd
import pytest
from studies import Trial, command
from support import assert_same, estimates, make_visits, refused, settings

import dlong

TABLE = make_visits()
PLAIN = "y ~ t + (1 | id)"


def advised(pattern, model, *arguments, **options):
    with refused(pattern) as refusal:
        model(*arguments, **options)
    return re.search(pattern, str(refusal.value))


@pytest.mark.parametrize(
    ("written", "instead"),
    [
        ("ordered(visit)", "factor(visit, ordered=FALSE)"),
        ("factor(t, ordered=TRUE)", "factor(t, ordered=FALSE)"),
        ("interaction(arm, sex)", "factor(arm) * factor(sex)"),
        ("as.integer(age)", "trunc(age)"),
        ("as.double(age)", "as.numeric(age)"),
        ("as.character(t)", "factor(t)"),
        ("as.logical(t)", "I(t != 0)"),
        ("if_else(t > 1, x, 0)", "ifelse(t > 1, x, 0)"),
        ("fct_relevel(arm, 'b')", "relevel(arm, 'b')"),
        ("dummy(sex, 'm')", "as.numeric(sex == 'm')"),
        ("s(age, k=5)", "ns(age, df=4)"),
        ("bSpline(age)", "bs(age, df=4)"),
        ("rcs(age, 4)", "ns(age, df=3)"),
        ("pol(t, 3)", "poly(t, 3, raw=TRUE)"),
        ("lsp(age, c(40, 50))", "bs(age, knots=c(40, 50), degree=1)"),
        ("cut(age, c(0, 40, 55, Inf))", "factor((age > 40) + (age > 55))"),
        ("cut(t, breaks=c(0, 2, 4), right=FALSE)", "factor((t >= 2))"),
        ("cut(age, 3)", "factor((age > 40) + (age > 60))"),
        ("findInterval(t, c(1, 3))", "I((t >= 1) + (t >= 3))"),
        ("max(t - 1, 0)", "pmax(t - 1, 0)"),
        ("us(side | id)", "(side | id)"),
        ("diag(t | id)", "(t || id)"),
        ("cs(visit | id)", "(1 | id)"),
        ("s(id, bs='re')", "(1 | id)"),
        ("Error(id / t)", "(1 | id)"),
    ],
)
def test_functions_from_r(written, instead):
    rest = "" if "id" in re.findall(r"\w+", written) else " + (1 | id)"
    advice = advised(
        "is not allowed in a formula. .*?(?:rite|term|as in) `(.*?)`", dlong.lmm, f"y ~ {written}{rest}", TABLE
    )[1]
    assert advice == instead
    assert dlong.lmm(f"y ~ {advice}{rest}", TABLE).converged


def test_the_classes_for_cut_are_its_own():
    classes = TABLE.assign(classes=pd.cut(TABLE["age"], [0, 40, 55, np.inf], labels=False))
    fits = [dlong.lmm(f"y ~ factor({x}) + (1 | id)", classes) for x in ("(age > 40) + (age > 55)", "classes")]
    np.testing.assert_allclose(*(estimates(fit, "mean") for fit in fits))


def test_covariance_structures():
    for name in ("us", "csh"):
        pattern = r'write `(\(1 \| id\))`, and use `wiser` with `variance="(.*?)"`'
        random, variance = advised(pattern, dlong.lmm, f"y ~ visit + {name}(visit | id)", TABLE).groups()
        assert len(estimates(dlong.wiser(f"y ~ visit + {random}", TABLE, variance), "variance")) == 4
    for name in ("ar1", "exp", "ou"):
        pattern = 'write `(.*?)` and use `nglmm` with `time` and `process="(.*?)"`'
        random, process = advised(pattern, dlong.lmm, f"y ~ t + {name}(visit + 0 | id)", TABLE).groups()
    assert dlong.nglmm(f"y ~ t + {random}", TABLE, "t", process).converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("cbind(y, x) ~ t", 'a row of its own with 1 or 0, and use `qif` with `family="binomial"`'),
        ("Surv(t, x) ~ arm", "no models for times to an event"),
        ("y ~ C(arm, contr.helmert)", r"contrasts that dlong lacks.*`C\(arm, sum\)`"),
        ("y ~ C(arm, Treatment('b'))", r"`relevel\(arm, ref="),
        ("y ~ factor(t, labels=c('a'))", "Leave out `labels`"),
        ("y ~ splines::ns(t, 2)", "`ns` for `splines::ns`"),
        ("d$y ~ t", r"`age` for `d\$age`"),
        ("y ~ unheard(t)", "not allowed in a formula. Compute it as a column"),
    ],
)
def test_what_has_no_equivalent(formula, message):
    with refused(message):
        dlong.lmm(f"{formula} + (1 | id)", TABLE)


@pytest.mark.parametrize("form", ["text", "categorical", "sorted file", "labels"])
def test_an_outcome_of_yes_and_no(form, tmp_path):
    table = TABLE.assign(obese=np.where(TABLE["y"] > 12, "Yes", "no")).rename(columns={"obese": "is obese"})
    expected = dlong.qif("I(y > 12) ~ t", table, "id", "t", family="binomial")
    outcome = "obese" if form == "labels" else "`is obese`"
    data, pattern = table, r"To model `Yes`, write `(I\(.*?\))`"
    if form == "categorical":
        data = table.astype({"is obese": "category"})
    elif form == "sorted file":  # whose first partition has only one of the two
        table.sort_values("is obese", ascending=False).to_csv(data := tmp_path / "a.csv")
    elif form == "labels":
        codes = TABLE.assign(obese=1.0 + (TABLE["y"] > 12))
        write = pytest.importorskip("pyreadstat").write_sav
        write(codes, data := str(tmp_path / "a.sav"), variable_value_labels={"obese": {1: "no", 2: "Yes"}})
        assert_same(dlong.qif('I(obese == "Yes") ~ t', data, "id", "t", family="binomial"), expected)
        data, pattern = dlong.read(data, codes="obese"), "Recode it, as in `(.*?)`"
    with settings(partition_size=2_000):
        found = advised(pattern, dlong.qif, f"{outcome} ~ t", data, "id", "t", family="binomial")
    assert "na=" not in found.string
    assert_same(dlong.qif(f"{found[1]} ~ t", data, "id", "t", family="binomial"), expected)


def test_an_outcome_with_a_stray_word_is_still_taken_for_numbers():
    with refused('such as `lost`.*na="lost"'):
        dlong.lmm(PLAIN, TABLE.assign(y=TABLE["y"].astype(str).mask(TABLE["id"] == 0, "lost")))


def test_a_test_of_a_variance_in_a_model_without_a_likelihood():
    formulas = ["y ~ t + (1 | id)", "y ~ t + (side | id)"]
    fits = [dlong.wiser(formula, TABLE, "~ t") for formula in formulas]
    pattern = r"`tidy\(\)` has the variances' intervals.*by `dlong.mels\(formula, data, variance, scale=False\)`"
    advised(pattern, fits[1].wald, "var(Intercept)", component="random")
    advised(pattern, fits[1].wald, component="random")
    advised(pattern, dlong.compare, *fits)
    assert fits[1].tidy().query("term == 'var(Intercept)'")["conf_low"].item() > 0
    assert dlong.compare(*(dlong.mels(formula, TABLE, "~ t", scale=False) for formula in formulas)).df == 2
    advised("give both fits to `dlong.compare`", dlong.lmm(PLAIN, TABLE).wald, "var(Intercept)", component="random")
    advised("`component`.*mean", dlong.qif("y ~ t", TABLE, "id", "t").wald, "t", component="random")


def test_nglmm_without_a_process_needs_no_time(tmp_path):
    expected = dlong.lmm(PLAIN, TABLE, reml=False)
    dlong.nglmm(PLAIN, TABLE, process=None).save(path := tmp_path / "fit.json")
    fit = dlong.load(path)
    assert_same(fit, expected, 1e-4)
    np.testing.assert_allclose(fit.predict(TABLE, "subject"), expected.predict(TABLE, "subject"), rtol=1e-6)
    np.testing.assert_allclose(fit.random_effects(TABLE), expected.random_effects(TABLE), atol=1e-5)
    assert np.isfinite(fit.simulate(TABLE)).all()
    assert_same(
        Trial(tmp_path / "study", {"a": TABLE}).fit(lambda study: dlong.nglmm(PLAIN, study, process="none")), fit
    )
    with refused("no times to follow. Fit it with `time`"):
        fit.track(TABLE)
    with refused('`time` must name a column. Or give `process="none"`'):
        dlong.nglmm(PLAIN, TABLE)
    TABLE.to_csv(path := tmp_path / "visits.csv")
    assert f"{expected.loglik:.3f}" in command("nglmm", path, PLAIN, "--process", "none").output
    assert "must name a column" in command("nglmm", path, PLAIN).output


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
def test_nor_does_the_sampler():
    options = {"process": "none", "noise": "t", "tolerance": 0.5, "chains": 2}
    fit = dlong.nglmm(PLAIN, TABLE, **options)
    assert_same(fit, dlong.nglmm(PLAIN, TABLE.assign(now=0.0), "now", **options))
    assert set(fit.check(TABLE, 19)["part"]) == {"effects", "noise"}
    assert np.isfinite(fit.predict(TABLE, "subject")).all()
