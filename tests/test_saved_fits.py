"""What holds for a saved fit of any model and version."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dlong

FROZEN = Path(__file__).parent / "frozen"
ERRORS = ["component", "term", "estimate", "std_error", "conf_low", "conf_high", "width"]


@pytest.mark.parametrize("path", sorted(FROZEN.glob("fit-*.json")), ids=lambda path: path.stem)
def test_each_version_is_saved_again_as_the_latest_and_loses_nothing(path, tmp_path):
    (fit := dlong.load(path)).save(tmp_path / "fit.json")
    old, new = (json.loads(own.read_text()) for own in (path, tmp_path / "fit.json"))
    assert (new["version"], new["model"]) == (9, fit.model)
    assert {name for name in old if old[name] != new[name]} <= {"version", "written_by"}
    again = dlong.load(tmp_path / "fit.json")
    assert (type(again), str(again)) == (type(fit), str(fit))


def test_a_resampled_fit_without_replicates_is_damaged(tmp_path):
    document = json.loads((FROZEN / "fit-8-bootstrap.json").read_text())
    document["resampling"]["replicates"] = []
    (path := tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(dlong.DlongError, match="is damaged: it has no replicates"):
        dlong.load(path)


def test_a_frozen_resampled_fit_of_format_8_still_opens():
    fit = dlong.load(FROZEN / "fit-8-bootstrap.json")
    pd.testing.assert_frame_equal(fit.tidy(), pd.read_csv(FROZEN / "fit-8-bootstrap-tidy.csv"), rtol=1e-12)


@pytest.mark.parametrize("name", ["2-blb", "6-nglmm", "7-nig"])
def test_monte_carlo_errors_have_one_form(name):
    fit = dlong.load(FROZEN / f"fit-{name}.json")
    table = fit.monte_carlo_error(level=0.9)
    assert list(table) == ERRORS
    assert table[["component", "term"]].equals(fit.tidy()[["component", "term"]])


def test_a_samplers_monte_carlo_error_is_also_a_series():
    fit = dlong.load(FROZEN / "fit-7-nig.json")
    series, table, tidy = fit.monte_carlo_error, fit.monte_carlo_error(), fit.tidy()
    assert isinstance(series, pd.Series)
    assert (series["mean"] > 0).all()
    np.testing.assert_array_equal(table["estimate"], series)
    assert table[ERRORS[3:]].isna().all(axis=None)
    indexed = tidy.set_index(["component", "term"])
    np.testing.assert_array_equal(indexed.assign(error=series)["error"], series)
    np.testing.assert_array_equal(indexed["estimate"].where(indexed["estimate"].isna(), series), series)
    pd.testing.assert_series_equal(series, fit.monte_carlo_error)
    assert not dlong.load(FROZEN / "fit-6-nglmm.json").monte_carlo_error()[ERRORS[2:]].any(axis=None)


@pytest.mark.parametrize("name", ["satterthwaite", "kenward-roger", "wiser", "mels", "qif"])
def test_a_frozen_fit_of_format_9_keeps_its_tests_and_means(name):
    """Between them they have every rule for degrees of freedom."""
    fit = dlong.load(FROZEN / f"fit-9-{name}.json")
    expected = pd.read_csv(FROZEN / "fit-9-tests.csv").query("fit == @name")
    tables = [fit.tidy(df=True), fit.anova(), fit.emmeans("arm", weights="proportional").tidy()]
    found = pd.concat(tables).reindex(columns=expected.columns[1:])
    np.testing.assert_allclose(found, expected.iloc[:, 1:], rtol=1e-9)
