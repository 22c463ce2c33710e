"""What `qif` and `scm` print and save, from Python and from the command."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import command
from support import assert_identical, fit_curves, make_series, refused, settings

import dlong
from dlong.engine.dask_runner import DaskRunner

SCM = ["y ~ 0 + age", "--varying", "~ 1 + arm", "--subject", "id", "--time", "t", "--degree", 2]


@pytest.fixture
def path(tmp_path):
    make_series("poisson").to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_saved_fits_are_whole(path, tmp_path):
    table = pd.read_csv(path).assign(
        t=lambda rows: pd.Timestamp("2024", tz="Asia/Tokyo") + pd.to_timedelta(rows["t"], "h")
    )
    for fit in (dlong.qif("y ~ scale(x) + group", table, "id", "t", "poisson"), fit_curves(table, "y ~ 0", "~ group")):
        fit.save(tmp_path / "fit.json")
        loaded = dlong.load(tmp_path / "fit.json")
        assert_identical(loaded, fit)
        assert (type(loaded), str(loaded), loaded._repr_html_()) == (type(fit), str(fit), fit._repr_html_())
        assert loaded.predict(table).equals(fit.predict(table))
    assert loaded.curves(simultaneous=True).equals(fit.curves(simultaneous=True))
    assert loaded.test_zero("group") == fit.test_zero("group")


@pytest.mark.parametrize("model", ["qif", "scm"])
def test_frozen_fits_of_format_3_still_open(root, model):
    samples = root / "tests/frozen"
    fit = dlong.load(samples / f"fit-3-{model}.json")
    pd.testing.assert_frame_equal(fit.tidy(), pd.read_csv(samples / f"fit-3-{model}-tidy.csv"), rtol=1e-12)
    if model == "qif":
        assert fit.goodness_of_fit.df == 3
    else:
        pd.testing.assert_frame_equal(
            fit.curves([0.0, 2.5, 10.0]), pd.read_csv(samples / "fit-3-scm-curves.csv"), rtol=1e-10
        )


@given(st.data(), st.sampled_from([None, "text", -1, 2.5, [], {}, True, [[1]]]), st.sampled_from(["qif", "scm"]))
def test_a_fit_with_any_entry_spoilt_prints_or_is_refused(root, tmp_path_factory, data, value, model):
    document = json.loads((root / f"tests/frozen/fit-3-{model}.json").read_text())
    parent = document[
        data.draw(st.sampled_from(["options", "design", "smoothing" if model == "scm" else "goodness_of_fit"]))
    ]
    key = data.draw(st.sampled_from(list(parent)))
    if isinstance(parent[key], dict) and parent[key]:
        parent, key = parent[key], data.draw(st.sampled_from(list(parent[key])))
    parent[key], path = value, tmp_path_factory.mktemp("fit") / "fit.json"
    path.write_text(json.dumps(document))
    try:
        outcome = str(dlong.load(path))
    except dlong.DlongError as error:
        outcome = str(error)
    assert "150 subjects" in outcome or "is damaged" in outcome


def test_a_journal_resumes_a_fit_without_the_data(path, tmp_path, monkeypatch):
    with settings(journal=tmp_path / "journal"):
        first = fit_curves(path, "y ~ 0 + group", family="poisson")
        monkeypatch.delattr(DaskRunner, "_run")
        assert_identical(fit_curves(path, "y ~ 0 + group", family="poisson"), first)


def test_the_qif_command(path):
    words = ["qif", path, "y ~ t + x", "--subject", "id", "--family", "poisson", "--weights", "weight"]
    fit = dlong.qif("y ~ t + x", path, "id", family="poisson", correlation="exchangeable", weights="weight")
    assert command(*words, "--correlation", "exchangeable").stdout == f"{fit}\n"
    assert f"Goodness of fit: Q = {fit.goodness_of_fit.statistic:.5g}, df = 3" in str(fit)
    printed = json.loads(command(*words, "--correlation", "exchangeable", "--format", "json").stdout)
    assert printed["goodness_of_fit"]["p_value"] == fit.goodness_of_fit.p_value
    assert (command(*words).exit_code, command(*words, "--time", "t").exit_code) == (1, 0)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["--blocks", 3], {}),
        (
            ["--blocks", "0,4.5,10", "--penalty", "1e-3", "--smoothness", 0],
            {"blocks": [0, 4.5, 10], "penalty": 1e-3, "smoothness": 0},
        ),
        (
            ["--blocks", 2, "--penalty", "gcv", "--weighting", "full", "--family", "poisson"],
            {"blocks": 2, "penalty": "gcv", "weighting": "full", "family": "poisson"},
        ),
    ],
)
def test_the_scm_command(path, tmp_path, words, options):
    fit, out = fit_curves(path, **options), tmp_path / "curves.csv"
    result = command("scm", path, *SCM, *words, "--format", "csv", "--curves-out", out, "--times", "1,2.5")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.stdout)), fit.tidy())
    curves = pd.read_csv(out)
    pd.testing.assert_frame_equal(curves.iloc[:, :6], fit.curves([1, 2.5]))
    np.testing.assert_allclose(curves["band_low"], fit.curves([1, 2.5], simultaneous=True)["conf_low"])
    printed = json.loads(command("scm", path, *SCM, *words, "--format", "json").stdout)
    assert (printed["penalty"], printed["edges"], len(printed["curves"])) == (fit.penalty, list(fit.edges), 202)
    assert printed["curve_tests"][1]["constant"]["p_value"] == fit.test_constant("arm").p_value


def test_wide_files_on_the_command_line(tmp_path):
    table = make_series(visits=11, regular=True)
    table.pivot(index=["id", "arm", "age"], columns="t", values="y").add_prefix("v_").to_csv(
        path := tmp_path / "wide.csv"
    )
    expected = f"{fit_curves(table)}\n"
    assert command("scm", path, *SCM, "--blocks", 3, "--wide", "y=v").stdout == expected
    assert command("ingest", path, tmp_path / "s", "--subject", "id", "--time", "t", "--wide", "y=v").exit_code == 0
    assert command("scm", tmp_path / "s", *SCM, "--blocks", 3).stdout == expected
    assert "--wide needs --time" in command("qif", path, "v ~ arm", "--subject", "id", "--wide", "v_").stderr


def test_simulating_curves_from_the_command(tmp_path):
    result = command("simulate", "scm-poisson", tmp_path / "rows.csv", "--subjects", 3000, "--visits", 3)
    assert result.stdout == "Formula: y ~ 0 + age\nVarying: ~ 1 + arm + x\nFamily: poisson\n"
    assert len(pd.read_csv(tmp_path / "rows.csv")) == 9000
    with refused("at least 1"):
        dlong.simulate.scm_poisson(10, visits=0)


def test_the_scenarios_errors_are_autoregressive():
    table = dlong.simulate.scm_gaussian(400, 300).compute()
    curves = dlong.simulate.scm_gaussian.curves(table["t"]).groupby("term")["truth"].agg(list).map(np.array)
    errors = (
        table["y"] - curves["Intercept"] - curves["arm"] * table["arm"] - curves["x"] * table["x"] - 0.2 * table["age"]
    )
    errors = errors.to_numpy().reshape(400, 300)
    covariances = [np.mean(errors[:, lag:] * errors[:, : 300 - lag]) for lag in range(6)]
    np.testing.assert_allclose(covariances, 0.7 ** np.arange(6), atol=0.02)
