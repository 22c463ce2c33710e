import numpy as np
import pandas as pd
import pytest
from support import refused, settings

import dlong
from dlong.cli.data import SCENARIOS
from dlong.simulate import blb_gamma, blb_normal, wiser, wiser_heavy_tailed, wiser_normal


def test_the_command_knows_every_scenario():
    scenarios = [getattr(dlong.simulate, name) for name in dlong.simulate.__all__ if "Scenario" not in name]
    assert sorted(SCENARIOS) == sorted(scenario.name for scenario in scenarios)


def test_rows_depend_on_the_seed_alone():
    whole = wiser_heavy_tailed(5000, seed=1)
    with settings(partition_size="1MB"):
        cut = wiser_heavy_tailed(5000, seed=1)
    assert whole.npartitions == 1 < cut.npartitions
    pd.testing.assert_frame_equal(whole.compute(), cut.compute(), check_exact=True)
    assert not whole.compute()["y"].isin(wiser_heavy_tailed(5000, seed=2).compute()["y"]).any()
    assert whole.compute()["x1"].is_unique


def test_a_huge_data_set_is_lazy():
    frame = blb_normal(100_000_000, dtype="float32")
    assert frame.divisions[-1] == 2_000_000_000 - 1
    assert frame.partitions[-1].compute()["id"].iloc[-1] == 100_000_000


@pytest.mark.parametrize(
    "scenario", [wiser_normal, wiser_heavy_tailed, blb_normal, blb_gamma], ids=lambda scenario: scenario.name
)
def test_fits_recover_the_truth(scenario):
    fit = dlong.wiser(scenario.formula, scenario(20_000), scenario.variance)
    table = fit.tidy().set_index(["component", "term"])
    errors = (table["estimate"] - pd.Series(scenario.truth)[table.index]) / table["std_error"]
    assert errors.abs().max() < 4


def test_the_heavy_tailed_effects_have_the_papers_covariance(monkeypatch):
    monkeypatch.setattr(wiser, "_rows", lambda stream, gamma, log_scale, visits: np.vstack([gamma, log_scale]))
    effects = wiser._heavy_tailed(np.random.default_rng(0), 1_000_000, 1)
    expected = np.array([[1.5, 0.5, 0.3, 0], [0.5, 1, 0.2, 0], [0.3, 0.2, 0.5, 0], [0, 0, 0, 1 + np.pi**2 / 6 - 1.25]])
    np.testing.assert_allclose(np.cov(effects), expected, atol=0.01)  # the t's own scale adds trigamma(3)
    np.testing.assert_allclose(effects[:3].mean(axis=1), 0, atol=0.005)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "folder", "a.zarr"])
def test_written_rows_are_the_same_rows(tmp_path, name):
    out, expected = tmp_path / name, wiser_normal(9000, 4, seed=2).compute()
    with settings(partition_size="200kB"):
        wiser_normal.write(out, 3000)
        with refused("exists.*overwrite"):
            wiser_normal.write(out, 9000, 4, seed=2)
        wiser_normal.write(out, 9000, 4, seed=2, overwrite=True)
    fit = dlong.lmm(wiser_normal.formula, expected)
    pd.testing.assert_series_equal(fit.predict(out), fit.predict(expected), check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_refusals(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with refused("did not write"):
        wiser_normal.write(tmp_path, 10, overwrite=True)
    with refused("must end in"):
        wiser_normal.write(tmp_path / "a.xlsx", 10)
    with refused("`subjects` must be a whole number"):
        wiser_normal(0)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
