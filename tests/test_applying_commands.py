"""The commands `predict`, `effects` and `track`."""

import io

import numpy as np
import pandas as pd
import pytest
from studies import command
from support import SLEEP

import dlong


@pytest.fixture
def fit(sleep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sleep.assign(Subject=sleep["Subject"].map("{:05}".format), visit=sleep["Days"] + 1).to_csv("data.csv", index=False)
    assert command("lmm", "data.csv", SLEEP, "--out", "fit.json").exit_code == 0
    return dlong.load("fit.json")


def printed(*arguments):
    result = command(*arguments)
    assert (result.exit_code, result.stderr) == (0, "")
    return pd.read_csv(io.StringIO(result.stdout), dtype={"Subject": str})


def assert_equal(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_predict_gives_the_columns_of_augment(fit):
    found = printed("predict", "fit.json", "data.csv", "--keep", "visit")
    assert_equal(found, fit.augment("data.csv", keep="visit"))
    assert found["Subject"][0] == "00308"
    written = ["predict", "fit.json", "data.csv", "--out", "out.parquet", "--memory", "1GB", "--partition-size", "1kB"]
    assert (result := command(*written)).exit_code == 0
    assert result.output == ""
    assert_equal(pd.read_parquet("out.parquet"), found.drop(columns="visit"))
    assert "--overwrite" in command(*written).stderr
    assert command(*written, "--overwrite").exit_code == 0


def test_predict_gives_intervals_and_reads_both_tables_alike(fit, sleep):
    sleep.assign(Reaction=sleep["Reaction"].mask(sleep["Days"] > 7, -99)).to_csv("early.csv")
    (later := sleep.query("Days > 7")[["Subject", "Days"]]).to_csv("later.csv")
    options = ["--kind", "subject", "--observed", "early.csv", "--interval", "prediction", "--level", 0.9, "--na", -99]
    found = printed("predict", "fit.json", "later.csv", *options)
    expected = fit.predict(later, "subject", observed=sleep.query("Days <= 7"), interval="prediction", level=0.9)
    assert_equal(found, later.astype({"Subject": str}).join(expected).reset_index(drop=True))
    means = printed("predict", "fit.json", "later.csv", "--interval", "confidence")
    np.testing.assert_allclose(means["estimate"], fit.predict(later))
    assert list(printed("predict", "fit.json", "later.csv", "--kind", "variance")) == ["Subject", "estimate"]


def test_effects(fit):
    expected = fit.random_effects("data.csv", covariance=True).reset_index()
    assert_equal(printed("effects", "fit.json", "data.csv", "--covariance"), expected)


def test_track(fit):
    (process := dlong.nglmm("Reaction ~ Days + (1 | Subject)", "data.csv", "Days")).save("process.json")
    found = printed("track", "process.json", "data.csv", "--mode", "nowcast", "--quantity", "slope", "--below", -1)
    assert_equal(found, process.track("data.csv", "nowcast", "slope", below=-1))


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("track fit.json data.csv", 1, "Only a fit by `nglmm`"),
        ("predict data.csv fit.json", 2, "FIT comes first"),
        ("predict fit.json data.csv --level 0.9", 2, "--level is for --interval"),
        ("predict fit.json data.csv --out data.csv --overwrite", 1, "would change the data"),
        ("predict fit.json data.csv --kind link", 1, "`kind` cannot be 'link'"),
        ("effects fit.json study.toml", 1, "stay at its sites"),
        ("effects none.json data.csv", 1, "none.json"),
    ],
)
def test_what_is_refused(fit, words, status, message):
    result = command(*words.split())
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
