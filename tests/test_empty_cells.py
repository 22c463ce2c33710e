"""An arm that lacks a visit: the fit drops the empty cell's column, says so, and remembers it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import Trial
from support import assert_same, estimates, make_visits, refused, settings

import dlong

FULL = make_visits()
CROSSED = "y ~ arm * visit + (1 | id)"
# The same model, in columns that leave out the cell (b, v3).
BY_HAND = "arm + visit + " + " + ".join(
    f"I(arm == '{arm}' & visit == '{visit}')" for visit in ("v1", "v2", "v3") for arm in "bc" if arm + visit != "bv3"
)


def without(*cells, table=FULL):
    return table[~(table["arm"] + table["visit"]).isin(cells)]


def dropping(model, *arguments, pattern=r"No row has `arm` = `b` with `visit` = `v3`.*dropped", **options):
    with pytest.warns(dlong.DlongWarning) as caught:
        fit = model(*arguments, **options)
    assert any(re.search(pattern, str(warning.message)) for warning in caught)
    return fit


@pytest.mark.parametrize(
    ("cells", "terms", "dropped", "loglik", "last"),
    [  # m <- lmer(y ~ TERMS + (1 | id), d); logLik(m); tail(fixef(m), 1)
        (["bv3"], "arm * visit", ["arm[T.b]:visit[T.v3]"], -639.709287337, 6.30614),
        (["av3"], "arm * visit", ["arm[T.c]:visit[T.v3]"], -624.693569507, -2.81672),
        (["bv0"], "arm * visit", ["arm[T.b]:visit[T.v3]"], -650.181922749, 6.30614),
        (["av0", "cv2"], "arm * visit", ["arm[T.c]:visit[T.v2]", "arm[T.c]:visit[T.v3]"], -592.834776642, -2.81672),
        (["bv3"], "0 + arm:visit", ["arm[b]:visit[v3]"], -639.709287337, 15.5101),
        (["bv3"], "arm * visit * x", ["arm[T.b]:visit[T.v3]", "arm[T.b]:visit[T.v3]:x"], -617.820119113, 0.19279),
        (["bv3"], "arm * poly(t, 3)", ["arm[T.b]:poly(t, 3)[3]"], -622.756958351, 2.35519),
    ],
)
def test_the_fit_is_lmers(cells, terms, dropped, loglik, last):
    table = without(*cells)
    pattern = re.escape(f"cannot estimate {' and '.join(f'`{name}`' for name in dropped)}, so")
    fit = dropping(dlong.lmm, f"y ~ {terms} + (1 | id)", table, pattern=pattern)
    assert (fit.loglik, estimates(fit, "mean").iloc[-1]) == (
        pytest.approx(loglik, abs=1e-6),
        pytest.approx(last, abs=1e-5),
    )
    assert np.isfinite(fit.predict(table, "subject")).all()
    with refused("says nothing of some rows that have `arm` = .*Leave those rows out"):
        fit.predict(FULL)


def test_a_treatment_that_nobody_has_at_baseline():
    table = FULL.assign(given=FULL["arm"].where(FULL["t"] > 0, "a0"))
    fit = dropping(dlong.lmm, "y ~ visit + given + (1 | id)", table, pattern=r"cannot estimate `given\[T.a0\]`")
    assert fit.loglik == pytest.approx(-741.785262258, abs=1e-6)  # lmer(y ~ visit + given + (1 | id), d)


@given(st.sets(st.sampled_from([arm + visit for arm in "abc" for visit in ("v0", "v1", "v3")]), min_size=1, max_size=2))
def test_just_the_empty_cells_cannot_be_predicted(cells):
    fit = dropping(dlong.lmm, CROSSED, table := without(*cells), pattern="dropped")
    assert len(estimates(fit, "mean")) == 12 - len(cells)
    assert np.isfinite(fit.predict(table)).all()
    for arm, *visit in cells:
        assert f"`arm` = `{arm}` with `visit` = `{''.join(visit)}`" in fit.notes[0]
        with refused("says nothing"):
            fit.predict(pd.DataFrame({"arm": [arm], "visit": ["".join(visit)]}))


MODELS = {
    "wiser": lambda terms, data: dlong.wiser(f"y ~ {terms} + (1 | id)", data, f"~ {terms}"),
    "mels": lambda terms, data: dlong.mels(f"y ~ {terms} + (1 | id)", data, f"~ {terms}", scale=False),
    "mels between": lambda terms, data: dlong.mels("y ~ t + (1 | id)", data, between=f"~ {terms}", scale=False),
    "nglmm": lambda terms, data: dlong.nglmm(f"y ~ {terms} + (1 | id)", data, "t", "rw"),
    "qif": lambda terms, data: dlong.qif(f"y ~ {terms}", data, "id", "t", correlation="independence"),
    "scm": lambda terms, data: dlong.scm(f"y ~ {terms}", data, "~ 0 + x", "id", "age", blocks=1, degree=1),
    "blb": lambda terms, data: dlong.blb(f"y ~ {terms} + (1 | id)", data, subsets=2, replicates=20),
    "blb around subsets": lambda terms, data: dlong.blb(
        f"y ~ {terms} + (1 | id)", data, subset_size=80, subsets=2, replicates=20, center="subsets"
    ),
    "bootstrap": lambda terms, data: dlong.bootstrap(f"y ~ {terms} + (1 | id)", data, replicates=20, parametric=True),
}


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
@pytest.mark.parametrize("model", MODELS)
def test_every_model_and_part(model, tmp_path):
    table = without("bv3").assign(age=lambda d: d["age"] + d["t"])
    fit, by_hand = dropping(MODELS[model], "arm * visit", table), MODELS[model](BY_HAND, table)
    numbers = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.tidy()[numbers], by_hand.tidy()[numbers], rtol=1e-5, atol=1e-7)
    fit.save(path := tmp_path / "fit.json")
    loaded = dlong.load(path)
    assert (str(loaded), json.loads(path.read_text())["version"]) == (str(fit), 9)
    kind = ["subject"] * (model == "mels between")
    np.testing.assert_allclose(loaded.predict(table, *kind), by_hand.predict(table, *kind), rtol=1e-5)
    with refused("says nothing"):
        loaded.predict(FULL, *kind)


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
def test_an_empty_cell_among_the_random_effects():
    table = make_visits(600).assign(id=lambda d: d["id"] // 3, late=lambda d: d["t"] > 1).query("t != 3")
    fit = dropping(dlong.lmm, "y ~ t + (side * late | id)", table, pattern="The random effects cannot estimate")
    assert_same(fit, dlong.lmm("y ~ t + (side + late | id)", table))


def test_out_of_core_and_resumed(tmp_path):
    table = without("av3")
    expected = dropping(dlong.lmm, CROSSED, table, pattern="dropped")
    table.sample(frac=1, random_state=0).to_csv(path := tmp_path / "visits.csv", index=False)
    with settings(partition_size=2_000, journal=str(tmp_path / "journal")):
        for _ in range(2):
            assert_same(dropping(dlong.lmm, CROSSED, path, pattern="dropped"), expected)


def test_a_small_cell_among_large_ones():
    """Its column is the difference of columns that are a million times as large."""
    table = without("av3").assign(copies=lambda d: np.where(d["arm"] == "c", 1, 1_000_003.1))
    for formula in (CROSSED, "y ~ age * arm * visit + (1 | id)"):
        fit = dropping(dlong.lmm, formula, table, weights="copies", pattern="`arm` = `a` with `visit` = `v3`. The")
        assert np.isfinite(fit.predict(table)).all()


def test_wald_tests_what_is_left():
    fit = dropping(dlong.lmm, CROSSED, without("bv3"))
    assert fit.wald("arm:visit").df == 5
    with refused("was dropped for an empty cell"):
        fit.wald("arm[T.b]:visit[T.v3]")


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
def test_in_a_study(tmp_path):
    table = without("bv3", table=make_visits(180))
    trial = Trial(tmp_path, {"a": table[table["id"] < 90], "b": table[table["id"] >= 90]})
    fit = dropping(trial.fit, lambda study: dlong.lmm(CROSSED, study))
    assert_same(fit, dlong.lmm(CROSSED, table))
    fit = dropping(trial.fit, lambda study: dlong.blb(CROSSED, study, subsets=2, replicates=20, center="subsets"))
    assert len(estimates(fit, "mean")) == 11


def test_a_frozen_fit_of_format_8_still_opens(root, tmp_path):
    path = root / "tests/frozen/fit-8-empty-cell.json"
    fit = dlong.load(path)
    pd.testing.assert_frame_equal(fit.tidy(), pd.read_csv(path.with_name("fit-8-empty-cell-tidy.csv")), rtol=1e-12)
    assert np.isfinite(fit.predict(without("av3"))).all()
    with refused("says nothing of some rows that have `arm` = `a` with `visit` = `v3`"):
        fit.predict(FULL)
    for old, new in [('"aliases"', '"lost"'), ('"visit[T.v3]": ', '"other": '), ('"dropped": {', '"lost": {')]:
        (tmp_path / "spoilt.json").write_text(path.read_text().replace(old, new))
        with refused("is damaged"):
            dlong.load(tmp_path / "spoilt.json")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("t + visit", "Remove one of the terms `t` and `visit`"),
        ("arm + factor(arm)", r"Remove one of the terms `arm` and `factor\(arm\)`"),
        ("arm * visit + x:t + I(2 * x):t", r"`I\(2 \* x\):t` is a combination of `x:t`\. Remove one of them"),
        ("bs(t, df=6)", "too few distinct values for `bs|knot at"),
    ],
)
def test_a_redundant_term_is_still_refused_and_named(terms, message):
    with refused(message):
        dlong.lmm(f"y ~ {terms} + (1 | id)", without("bv3"))


@pytest.mark.parametrize(
    ("random", "loglik"),
    [  # logLik(lmer(y ~ t + RANDOM, d))
        ("(side || id)", -771.784874982),
        ("(1 | id) + (0 + side | id)", -771.784874982),
        ("(I(side == 'left') || id)", -771.784874982),
        ("(t + side || id)", -747.297948406),
    ],
)
def test_the_advice_for_a_factor_in_separate_random_terms_gives_lmers_fit(random, loglik):
    with refused("For the same model, write") as refusal:
        dlong.lmm(f"y ~ t + {random}", FULL)
    advised = str(refusal.value).rpartition("write ")[2].strip("`.")
    assert dlong.lmm(f"y ~ t + {advised}", FULL).loglik == pytest.approx(loglik, abs=1e-6)


def test_the_advice_says_so_if_no_formula_is_equivalent():
    with refused(r"For the nearest model, .* write `\(1 \+ side \+ t \| id\)`"):
        dlong.lmm("y ~ t + (t | id) + (0 + side | id)", FULL)
    assert dlong.lmm("y ~ t + (1 + side + t | id)", FULL).loglik >= -745.463559018  # which is lmer's
