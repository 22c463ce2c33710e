"""`coef`, `confint`, `summary`, `contrast` and ratios; and the margins that a fit keeps."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import Trial, make_sites, pooled
from support import make_series, make_trial, refused, settings

import dlong

TABLE = make_trial(30)
SLOPES = "y ~ t * arm + (t | id)"


@pytest.fixture(scope="module")
def fit():
    return dlong.wiser(SLOPES, TABLE, "~ t")


def test_the_short_forms_are_parts_of_the_table(fit):
    for own in (fit, dlong.bootstrap(SLOPES, TABLE, "wiser", 60, variance="~ t")):
        table = own.tidy(0.9).set_index(["component", "term"])
        assert list(own.tidy(df=True)) == [*own.tidy(), "df"]
        pd.testing.assert_series_equal(own.coef(), table.loc["mean", "estimate"])
        pd.testing.assert_frame_equal(own.confint(0.9, "variance"), table.loc["variance", ["conf_low", "conf_high"]])
        assert own.summary() == repr(own.summary()) == str(own)
        assert "<table>" in own.summary()._repr_html_()
    with refused("`component` cannot be"):
        fit.coef("fixed")


def test_tests_and_intervals_are_students(fit):
    table = fit.tidy(0.9, df=True).query("component != 'random'")
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(table["statistic"].abs(), table["df"]))
    np.testing.assert_allclose(
        table["conf_high"] - table["estimate"], stats.t.ppf(0.95, table["df"]) * table["std_error"]
    )
    assert fit.wald("t").p_value == pytest.approx(table["p_value"][1])
    assert fit.wald(("variance", "t")).den_df == pytest.approx(table["df"].iloc[-1])


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_a_contrast_is_the_coefficient_of_another_coding(df):
    found = dlong.lmm(SLOPES, TABLE, df=df).contrast({"t": 1, "t:arm[T.b]": 1}, {"arm[T.c]": 1, "arm[T.b]": -1})
    other = dlong.lmm('y ~ t * relevel(arm, ref="b") + (t | id)', TABLE, df=df).tidy(df=True).iloc[[1, 3]]
    assert found["term"].tolist() == ["t + t:arm[T.b]", "- arm[T.b] + arm[T.c]"]
    np.testing.assert_allclose(found.iloc[:, 2:], other.iloc[:, 2:], rtol=1e-5)


def test_contrasts_take_labels_lists_and_other_components(fit):
    table = fit.contrast({"over two years": {"t": 2}, "start": {"Intercept": 1}}, component="variance")
    assert table[["component", "term"]].to_numpy().tolist() == [["variance", "over two years"], ["variance", "start"]]
    assert table["estimate"][0] == 2 * fit.coef("variance")["t"]
    both = fit.contrast([{"t": 1, ("variance", "t"): -0.5}]).iloc[0]
    assert (both["component"], both["term"]) == ("mean, variance", "mean t - 0.5 * variance t")
    assert both["df"] == pytest.approx(fit.tidy(df=True).query("term == 't'")["df"].min())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((), "needs a combination"),
        (("t",), "takes combinations such as"),
        (({"arm": 1},), "must name one coefficient"),
        (({"tt": 1},), "no term `tt`"),
        (({"t": 0},), "is zero"),
        (({("random", "var(t)"): 1},), "does not hold for variance components"),
    ],
)
def test_a_faulty_contrast_is_refused(fit, given, message):
    with refused(message):
        fit.contrast(*given)


def test_ratios_are_of_the_components_that_are_logarithms(fit):
    def changed(fit, exponentiate=True):
        ratios, plain = fit.tidy(exponentiate=exponentiate), fit.tidy()
        differs, ends = ratios["estimate"] != plain["estimate"], ["estimate", "conf_low", "conf_high"]
        np.testing.assert_allclose(ratios[differs][ends], np.exp(plain[differs][ends]))
        np.testing.assert_allclose(ratios[differs]["std_error"], (plain["std_error"] * ratios["estimate"])[differs])
        pd.testing.assert_series_equal(ratios["p_value"], plain["p_value"])
        return set(plain[differs]["component"])

    assert changed(fit) == {"variance"}
    assert changed(fit, ["mean", "variance"]) == {"mean", "variance"}
    assert changed(dlong.wiser("log(y) ~ t + (1 | id)", TABLE, "~ t")) == {"mean", "variance"}
    assert changed(dlong.lmm(SLOPES, TABLE)) == {"mean"}
    assert changed(dlong.qif("y ~ arm", make_series("poisson"), "id", "t", "poisson")) == {"mean"}
    ratio = fit.contrast({"t": 2}, component="variance", exponentiate=True)
    assert ratio["estimate"].item() == pytest.approx(np.exp(fit.coef("variance")["t"]) ** 2)
    with refused("`exponentiate` cannot be"):
        fit.tidy(exponentiate="random")
    assert changed(dlong.wiser("I(log(y) - log(weight)) ~ t + (1 | id)", TABLE, "~ t")) == {"mean", "variance"}
    for outcome in ("log10(y)", "log(y, 2)", "I(log(y) / log(2))", "I(100 * log(y))", "I(-log(y))", "sqrt(y)"):
        with refused("no natural logarithm"):
            dlong.lmm(f"{outcome} ~ t + (1 | id)", TABLE).tidy(exponentiate=True)


def assert_margins(fit, rows, weights=None):
    margins, weights = fit._design.margins, pd.Series(1.0, rows.index) if weights is None else rows[weights]
    assert margins.means == pytest.approx({name: np.average(rows[name], weights=weights) for name in ("t", "x")})
    ((factors, shares),) = margins.shares.items()
    cells = weights.groupby([rows["group"], rows["age"] > 0]).sum().unstack() / weights.sum()
    np.testing.assert_allclose(shares, cells)
    np.testing.assert_allclose(margins.shares_of(factors[::-1]), cells.T)
    np.testing.assert_allclose(margins.shares_of(factors[1:]), cells.sum())


MARGINAL = "y ~ exp(t) + x + group * I(age > 0)"
MODELS = {
    "lmm": lambda data, **more: dlong.lmm(f"{MARGINAL} + (1 | id)", data, **more),
    "wiser": lambda data, **more: dlong.wiser("y ~ x + group * I(age > 0) + (1 | id)", data, "~ sqrt(t)", **more),
    "nglmm": lambda data, **more: dlong.nglmm(f"{MARGINAL} + (1 | id)", data, "t", "rw", **more),
    "qif": lambda data, **more: dlong.qif(MARGINAL, data, "id", "t", correlation="independence", **more),
}


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("name", MODELS)
def test_margins_are_those_of_the_rows_used(name, weights, tmp_path):
    table = make_series()
    table.loc[table["t"] > 8, "y"] = np.nan
    with settings(partition_size="20kB"):
        MODELS[name](table, weights=weights).save(tmp_path / "fit.json")
    assert_margins(dlong.load(tmp_path / "fit.json"), table.dropna(), weights)


def test_margins_of_long_columns_come_from_the_checks():
    table = make_series(subjects=2500)
    assert_margins(MODELS["lmm"](table), table)
    plain = dlong.lmm("y ~ log(t) + (1 | id)", table)
    assert plain._design.margins.means == pytest.approx({"t": table["t"].mean()}, rel=1e-12)


@pytest.mark.filterwarnings("ignore:The estimates rest on subsets")
def test_a_journal_a_study_and_an_average_of_subsets_have_margins(tmp_path):
    trial = Trial(tmp_path, make_sites((150, 120, 100)))
    table = pooled(trial.tables)
    assert_margins(trial.fit(MODELS["lmm"]), table)
    with settings(journal=str(tmp_path / "journal")):
        for _ in range(2):
            assert_margins(MODELS["lmm"](table), table)
    assert_margins(dlong.blb(f"{MARGINAL} + (1 | id)", table, subsets=2, replicates=10, center="subsets"), table)


def test_impossible_shares_are_damage(tmp_path):
    dlong.lmm(SLOPES, TABLE).save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    document["margins"]["shares"]["arm"][0] += 0.5
    path.write_text(json.dumps(document))
    with refused("is damaged: its factors' shares are impossible"):
        dlong.load(path)
