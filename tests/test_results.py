import contextlib
import dataclasses
import gc
import json
import os
import weakref

import dask.dataframe as dd
import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SLEEP, TRIAL, assert_identical, estimates, make_trial, refused, settings

import dlong
from dlong.numerics.covariance import Structure

COLUMNS = ["component", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def test_the_public_surface_is_listed():
    assert dir(dlong) == sorted(dlong.__all__)
    assert all(getattr(dlong, name) is not None for name in dlong.__all__)


def test_tidy(trial, fit):
    result = fit(TRIAL, trial)
    table = result.tidy(level=0.9)
    assert list(table.columns) == COLUMNS
    np.testing.assert_allclose(table["std_error"] ** 2, np.diag(result.vcov()))
    plain, variance = table.iloc[2], table.query("term == 'var(t)'").iloc[0]
    student = stats.t(result.tidy(df=True)["df"][2], *plain.iloc[2:4])
    assert (plain["conf_low"], plain["conf_high"]) == pytest.approx(student.interval(0.9))
    assert plain["p_value"] == pytest.approx(2 * min(student.cdf(0), student.sf(0)))
    assert variance["conf_low"] * variance["conf_high"] == pytest.approx(variance["estimate"] ** 2)
    assert np.isnan(variance["p_value"])
    with refused("between 0 and 1"):
        result.tidy(95)


def test_a_fit_is_frozen(trial):
    fit = dlong.lmm(TRIAL, trial)
    before = fit.tidy()
    for name in ("rounds", "loglik", "anything"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(fit, name, 1)
    table = fit.tidy()
    table.loc[0, "estimate"] = 0
    pd.testing.assert_frame_equal(fit.tidy(), before)


def test_wald(trial):
    fit = dlong.wiser(TRIAL, trial, "~ I(t^2) + arm")
    names = ["arm[T.b]", "arm[T.c]"]
    for component in ("mean", "variance"):
        values, covariance = estimates(fit, component)[names] - [1, 2], fit.vcov(component).loc[names, names]
        for terms in (["arm"], names, [names]):
            test = fit.wald(*terms, component=component, value=[1, 2])
            assert (test.statistic, test.df) == (pytest.approx(values @ np.linalg.solve(covariance, values)), 2)
            assert test.p_value == pytest.approx(stats.f.sf(test.f_statistic, 2, test.den_df))
            assert test.f_statistic == pytest.approx(test.statistic / 2 * test.den_df / (test.den_df + 1))
    assert fit.wald("arm", ("variance", "arm")).df == 4
    assert fit.wald(("variance", "I(t^2)")).p_value == pytest.approx(fit.tidy()["p_value"][6])
    releveled = dlong.wiser("y ~ t + x + relevel(arm, 'b') + (t | id)", trial, "~ I(t^2) + arm")
    assert fit.wald({"arm[T.c]": 1, "arm[T.b]": -1}).p_value == pytest.approx(releveled.tidy()["p_value"][4], rel=1e-5)
    for terms, message in [
        ((), "something to test"),
        (["amr"], "Did you mean `arm`"),
        (["t", "t"], "adds nothing"),
        ([("random", "var(t)")], "does not hold for variance components"),
        ([{"arm": 1}], "one coefficient"),
        ([3], "takes names"),
    ]:
        with refused(message):
            fit.wald(*terms)
    with refused("one for each"):
        fit.wald("arm", value=[1, 2, 3])


def test_random_effects_and_fitted_values_agree_with_lme4(sleep):
    fit = dlong.lmm(SLEEP, sleep)
    effects = fit.random_effects(sleep, covariance=True)
    assert (effects.index.name, list(effects.index[:2])) == ("Subject", [308, 309])
    np.testing.assert_allclose(effects.loc[308], [2.2585655, 9.1989719, 145.705094, 5.3122735, -21.4444251], rtol=1e-5)
    np.testing.assert_allclose(fit.predict(sleep, "subject")[:2], [253.66367035, 273.32992821], rtol=1e-7)
    assert list(fit.random_effects(sleep)) == ["Intercept", "Days"]


def test_predictions_match_dense_algebra_in_the_rows_own_order(trial, tmp_path):
    fit = dlong.wiser("y ~ t + x + (t | id)", trial, "~ t")
    beta, tau, sigma = (estimates(fit, part).to_numpy() for part in ("mean", "variance", "random"))
    Sigma, expected = Structure((2,)).matrix(sigma), {"population": [], "subject": [], "variance": []}
    for s in dense.subjects(trial, "tx", "t", "t"):
        effects = Sigma @ s.Z.T @ np.linalg.solve(dense.covariance(s, tau, Sigma), s.y - s.X @ beta)
        for kind, values in zip(expected, [s.X @ beta, s.X @ beta + s.Z @ effects, np.exp(s.W @ tau)], strict=True):
            expected[kind].extend(values)
    shuffled = trial.sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "a.csv")
    with settings(partition_size="4kB"):
        for kind, values in expected.items():
            assert fit.predict(shuffled, kind).index.equals(shuffled.index)
            for data in (shuffled, dd.from_pandas(shuffled, npartitions=3, sort=False), tmp_path / "a.csv"):
                np.testing.assert_allclose(fit.predict(data, kind), np.array(values)[shuffled.index], rtol=1e-10)


def test_predicting_for_new_rows(trial, tmp_path):
    fit = dlong.lmm("y ~ bs(t, df=4) + scale(x) + arm + offset(x) + (t | id)", trial, weights="weight")
    new = trial.drop(columns=["y", "weight"]).iloc[[300, 5, 6]].assign(id=[trial["id"][300], 999, 2])
    new.iloc[2, new.columns.get_loc("x")] = np.nan
    population, subject = fit.predict(trial), fit.predict(trial, "subject")
    np.testing.assert_allclose(fit.predict(new.drop(columns="id")), [population[300], population[5], np.nan])
    trial.to_csv(tmp_path / "a.csv")  # its ids are read as text
    for observed in (trial, tmp_path / "a.csv"):
        with pytest.warns(dlong.DlongWarning, match="1 of 2 subjects"):
            found = fit.predict(new, "subject", observed=observed)
        np.testing.assert_allclose(found, [subject[300], population[5], np.nan])
    future = pd.concat([trial, new.iloc[:1]])
    assert fit.predict(future, "subject").iloc[-1] == pytest.approx(subject[300])
    np.testing.assert_allclose(fit.predict(new[[]], "variance"), estimates(fit, "residual").iloc[0])
    assert fit.predict(new.iloc[:0], "subject", observed=trial).empty
    assert fit.predict(new.assign(arm=None)).isna().all()
    with refused("`arm` has the level `d`, which the fit never saw"):
        fit.predict(new.assign(arm="d"))
    with refused("as `observed=`"):
        fit.predict(new, "subject")
    with refused("`t` must hold numbers"):
        fit.predict(new.assign(t="soon"))
    with refused("Did you mean `subject`"):
        fit.predict(new, "subjects")


def test_simulated_outcomes_follow_the_fit(trial, fit):
    truth, table = fit(TRIAL, trial), make_trial(20_000, seed=1).drop(columns="y")
    outcomes = truth.simulate(table, seed=3)
    refit = fit(TRIAL, table.assign(y=outcomes)).tidy()
    assert (np.abs(refit["estimate"] - truth.tidy()["estimate"]) < 4 * refit["std_error"]).all()
    with settings(partition_size="100kB"):
        pd.testing.assert_series_equal(outcomes, truth.simulate(table, seed=3), check_exact=True)
    assert not np.allclose(outcomes, truth.simulate(table, seed=4))


def test_display_fits_a_screen_and_keeps_names_as_text(trial, fit):
    result = fit(TRIAL, trial.assign(arm=trial["arm"].replace({"b": "b<script>", "c": "c\x1b[2J"})))
    assert len(repr(result).splitlines()) <= 24
    assert max(map(len, repr(result).splitlines())) <= 100
    assert "\x1b" not in repr(result)
    assert "b&lt;script&gt;" in result._repr_html_()
    wide = fit("y ~ factor(round(10 * t)) + (1 | id)", trial)
    assert "more in tidy()" in repr(wide)
    assert "[T.40]" in str(wide)


RICH = "log(y) ~ bs(t, df=4) + poly(x, 2) * arm + I(x > 0) + offset(t / 9) + (scale(t) | id)"


def test_a_saved_fit_comes_back_exactly_and_holds_no_ids(trial, fit, tmp_path):
    table = trial.assign(id="patient-" + trial["id"].astype(str))
    result = fit(RICH, table, weights="weight")
    result.save(tmp_path / "fit.json")
    loaded = dlong.load(tmp_path / "fit.json")
    assert_identical(result, loaded)
    assert str(loaded) == str(result)
    pd.testing.assert_series_equal(loaded.predict(table, "subject"), result.predict(table, "subject"), check_exact=True)
    assert "patient-" not in (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize("model", ["lmm", "wiser"])
def test_frozen_fits_of_format_1_still_open(root, model):
    samples = root / "tests/frozen"
    fit, rows = dlong.load(samples / f"fit-1-{model}.json"), pd.read_csv(samples / "rows.csv")
    pd.testing.assert_frame_equal(fit.tidy(), pd.read_csv(samples / f"fit-1-{model}-tidy.csv"), rtol=1e-12)
    np.testing.assert_allclose(fit.predict(rows, "subject"), rows[model], rtol=1e-10)
    assert (fit.model, fit.n_subjects, fit.converged) == (model, 30, True)


def test_a_frozen_fit_of_format_2_still_opens(root):
    fit = dlong.load(root / "tests/frozen/fit-2-blb.json")
    pd.testing.assert_frame_equal(fit.tidy(), pd.read_csv(root / "tests/frozen/fit-2-blb-tidy.csv"), rtol=1e-12)
    assert (fit.n_subsets, fit.subset_size, fit.n_replicates, fit.replicates().shape) == (2, 25, 25, (50, 4))


@pytest.mark.parametrize("center", ["full", "subsets"])
def test_a_resampled_fit_is_saved_whole(trial, tmp_path, center):
    with pytest.warns(dlong.DlongWarning, match="replicates failed"):
        fit = dlong.blb("y ~ t + I(id == 3) + (t | id)", trial, subsets=2, replicates=50, center=center)
    fit.save(path := tmp_path / "fit.json")
    loaded = dlong.load(path)
    pd.testing.assert_frame_equal(loaded.replicates(), fit.replicates(), check_exact=True)
    assert (str(loaded), loaded._repr_html_(), loaded.n_failed) == (str(fit), fit._repr_html_(), fit.n_failed)
    assert loaded.vcov().equals(fit.vcov())
    for old, new in [('"replicates": 50', '"replicates": 49'), ('"blb"', '"other"'), ('"resampling"', '"lost"')]:
        (tmp_path / "spoilt.json").write_text(path.read_text().replace(old, new))
        with refused("is damaged"):
            dlong.load(tmp_path / "spoilt.json")


def test_a_failed_save_loses_nothing(trial, tmp_path, monkeypatch):
    fit, path = dlong.lmm(TRIAL, trial), tmp_path / "fit.json"
    path.write_text("the old fit")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with refused("the disk is full"):
        fit.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.json", "the old fit")]
    with refused("cannot be written"):
        fit.save(tmp_path / "absent/fit.json")


def test_files_that_are_not_sound_fits(root, tmp_path):
    text, path = (root / "tests/frozen/fit-1-lmm.json").read_text(), tmp_path / "fit.json"
    for content, message in [
        (text[:500], "cut short"),
        ("[1]", "not a saved fit"),
        (text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (text.replace('"covariance"', '"lost"'), "lacks the entry 'covariance'"),
        (text.replace("log(y) ~", "open('marker') ~"), "`open` is not allowed"),
        (text.replace("+ I(x > 0)", ""), "not those of its formulas"),
    ]:
        path.write_text(content)
        with refused(message):
            dlong.load(path)
    with refused("cannot be read"):
        dlong.load(tmp_path / "absent.json")


@given(st.data(), st.sampled_from([None, "text", -1, 2.5, [], {}, True, [[1]]]))
def test_a_fit_with_any_entry_spoilt_works_or_is_refused(root, tmp_path_factory, data, value):
    rows, path = pd.read_csv(root / "tests/frozen/rows.csv"), tmp_path_factory.mktemp("fit") / "fit.json"
    text = (root / "tests/frozen/fit-1-wiser.json").read_text()
    path.write_text(json.dumps(json.loads(text) | {"written_by": value}))  # on which nothing depends
    assert_identical(dlong.load(path), dlong.load(root / "tests/frozen/fit-1-wiser.json"))
    for _ in range(10):
        document = json.loads(text)
        parent, key = document, data.draw(st.sampled_from([*document, *["design"] * 9]))
        while isinstance(parent[key], dict | list) and parent[key] and data.draw(st.integers(0, 9)):
            parent = parent[key]
            key = data.draw(st.sampled_from(list(parent if isinstance(parent, dict) else range(len(parent)))))
        parent[key] = value
        path.write_text(json.dumps(document))
        try:
            fit = dlong.load(path)
        except dlong.DlongError as error:
            assert str(path) in str(error)  # noqa: PT017
            continue
        assert "WiSER" in str(fit)
        is_renamed = document["design"]["levels"]["arm"]["labels"][0] == "text"
        with refused("which the fit never saw") if is_renamed else contextlib.nullcontext():
            assert len(fit.predict(rows)) == len(rows)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("1-lmm", ["loglik"], float("inf")),
        ("1-lmm", ["loglik"], 10**400),
        ("1-lmm", ["warnings"], ["\ud800"]),
        ("2-blb", ["sample", "weighted_subjects"], 10**400),
        ("3-scm", ["goodness_of_fit", "statistic"], 10**400),
        ("6-nglmm", ["sample", "outcome_deviation"], 0),
        ("7-nig", ["random_factor"], [[0]]),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_values_that_no_fit_has_are_refused(root, tmp_path, name, place, value):
    parent = document = json.loads((root / f"tests/frozen/fit-{name}.json").read_text())
    for key in place[:-1]:
        parent = parent[key]
    assert place[-1] in parent
    parent[place[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with refused("is damaged"):
        dlong.load(tmp_path / "fit.json")


def test_a_curve_without_a_covariance_has_no_band(root, tmp_path):
    document = json.loads((root / "tests/frozen/fit-3-scm.json").read_text())
    document["covariance"][0][0] = None
    (tmp_path / "fit.json").write_text(json.dumps(document))
    fit = dlong.load(tmp_path / "fit.json")
    assert "Intercept" in str(fit)
    assert fit.curves(simultaneous=True).query("term == 'Intercept'")["conf_low"].isna().all()


def test_a_fit_lets_go_of_its_data_without_a_collection(trial):
    gc.disable()
    try:
        held = weakref.ref(table := trial.copy())
        fit = dlong.lmm(TRIAL, table)
        del table
        assert fit.converged
        assert held() is None
    finally:
        gc.enable()
