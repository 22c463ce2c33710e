"""`blb` across sites."""

import json

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from dense_mels import make_moods
from studies import MIXED, Trial, make_sites, pooled, promise
from support import TRIAL, refused

import dlong
from dlong.components.gaussian import steps
from dlong.components.gaussian.scores import subject_scores
from dlong.data.sources import open_source
from dlong.engine.dask_runner import dask_runner
from dlong.engine.scan import freeze
from dlong.engine.steps import step
from dlong.formula.design import Design
from dlong.formula.specification import specify


@pytest.fixture(autouse=True)
def seeded_keys(monkeypatch):
    """A site's draws come from its key."""
    keys = (Ed25519PrivateKey.from_private_bytes(bytes([k] * 32)) for k in range(256))
    monkeypatch.setattr(Ed25519PrivateKey, "generate", keys.__next__)


@step("test-partition")
def partition_itself(partition):
    return partition


@pytest.mark.parametrize("variance", [None, "~ t + x"])
def test_subjects_scores_add_up_to_the_kernels(trial, variance):
    with dask_runner(open_source(trial), Design(specify(TRIAL, variance=variance, weights="weight")), "test") as runner:
        freeze(runner)
        (partition,) = runner.map(partition_itself)
    rng, w = np.random.default_rng(0), 3 if variance else 1
    sizes = {"mean": 6, "random": 2, "variance": w}
    axes = {
        part: np.vstack([rng.normal(size=n), np.eye(n) + np.triu(rng.normal(size=(n, n)), 1)])
        for part, n in sizes.items()
    }
    axes["variance"][0, 0] = 0
    point = {
        "axes": axes,
        "blocks": (2,),
        "beta": rng.normal(size=5),
        "tau": rng.normal(0, 0.2, w),
        "sigma": np.array([2, 1, 0.5]),
    }
    sums = steps.equations.function(partition, **point, working_tau=point["tau"], working_sigma=point["sigma"])
    scores = subject_scores(partition, **point)
    np.testing.assert_allclose(partition.weights @ scores, sums["score"], rtol=1e-9)
    np.testing.assert_allclose(scores.T * partition.weights @ scores, sums["score_products"], rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "options"), [("lmm", {}), ("lmm", {"weights": "weight"}), ("wiser", {"variance": "~ t + site"})]
)
def test_the_default_is_the_pooled_fit_with_the_pooled_bootstraps_intervals(tmp_path, model, options):
    trial, formula = Trial(tmp_path, make_sites((900, 250, 50))), "y ~ t + x + group + site + (t | id)"
    plain = trial.fit(lambda data: getattr(dlong, model)(formula, data, correction="none", **options))
    fit = trial.fit(lambda data: dlong.blb(formula, data, model, **options))
    assert fit.tidy()["estimate"].equals(plain.tidy()["estimate"])
    assert (fit.rounds, fit.n_subsets, fit.n_failed) == (plain.rounds + 1, 10, 0)
    assert 200 <= fit.subset_size < 600

    found, expected = fit.tidy(), dlong.bootstrap(formula, pooled(trial.tables), model, 1000, **options).tidy()
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.15)
    for end in ("conf_low", "conf_high"):
        assert ((found[end] - expected[end]).abs() / expected["std_error"]).max() < 0.5
    with refused("Only `blb` with"):
        fit.sites()


@promise("For `blb`, your site draws", "The key file signs")
def test_the_weights_depend_on_the_seed_and_on_each_sites_secret(tmp_path):
    def replicates(trial, seed, **options):
        return trial.fit(lambda data: dlong.blb("y ~ t + (1 | id)", data, subsets=1, seed=seed)).replicates()

    first, second = (Trial(tmp_path / name, make_sites((60, 40))) for name in "12")
    found = replicates(first, 0)
    next(first.folder.glob("records/*.json")).unlink()
    assert found.equals(replicates(first, 0))
    for other in (replicates(first, 1), replicates(second, 0)):
        assert abs(np.corrcoef(found.iloc[:, 0], other.iloc[:, 0])[0, 1]) < 0.3


def test_a_tolerance_adds_exchanges(tmp_path):
    fit = Trial(tmp_path, make_sites((200, 100))).fit(lambda data: dlong.blb(MIXED, data, subsets=5, tolerance=0.025))
    assert fit.n_subsets > 5
    assert (fit.monte_carlo_error()["width"] <= 0.025 * (fit.tidy()["conf_high"] - fit.tidy()["conf_low"])).all()


@pytest.mark.parametrize("options", [{}, {"parametric": True}, {"model": "wiser", "variance": "~ t"}])
def test_the_papers_form_takes_one_exchange_and_shows_how_sites_differ(tmp_path, options):
    tables = make_sites((600, 300, 100))
    tables["c"] = tables["c"].assign(y=lambda rows: rows["y"] + 0.4 * rows["x"])
    trial, formula = Trial(tmp_path, tables), "y ~ t + x + (1 | id)"
    with pytest.warns(dlong.DlongWarning, match="estimates rest on subsets"):
        fit = trial.fit(lambda data: dlong.blb(formula, data, replicates=60, center="subsets", **options))
    assert (fit.rounds, fit.n_subjects, fit.n_obs, fit.n_subsets) == (2, 1000, len(pooled(tables)), 10)
    assert len(json.loads(trial.latest("a").read_text())["summary"]["own"]["array"]) == 6 * len(fit.tidy())
    for site, found in fit.sites().query("term == 'x'").set_index("site").iterrows():
        own = dlong.lmm(formula, tables[site], robust=True).tidy().set_index("term").loc["x"]
        assert abs(found["estimate"] - own["estimate"]) < 2 * own["std_error"]
        assert 0.75 < found["std_error"] / own["std_error"] < 1.45
    p_values = fit.heterogeneity().query("component == 'mean'").set_index("term")["p_value"]
    assert p_values["x"] < 1e-9 < 1e-3 < p_values["Intercept"]
    assert "Sites differ most in x: I-squared 9" in str(fit)

    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(dlong.load(tmp_path / "fit.json").sites(), fit.sites(), check_exact=True)


def test_the_papers_form_needs_every_level_at_every_site(tmp_path):
    trial = Trial(tmp_path, make_sites())
    with refused("`c` refused. Its own subjects cannot be fitted alone. Leave out"):
        trial.fit(lambda data: dlong.blb(MIXED, data, replicates=10, center="subsets"))
    assert "`group[T.b]`" in trial.outbox("c").ledger.find(event="refused")[0]["cause"]


def test_a_frozen_fit_of_format_4_still_opens(root):
    fit = dlong.load(root / "tests/frozen/fit-4-sites.json")
    pd.testing.assert_frame_equal(fit.sites(), pd.read_csv(root / "tests/frozen/fit-4-sites.csv"), rtol=1e-12)


def mood_sites():
    table = make_moods(subjects=500, slopes=1)
    return dict(iter(table.groupby(np.where(table["id"] < 350, "a", "b"))))


@pytest.mark.parametrize(
    ("random", "options"), [("(t | id)", {}), ("(t || id)", {}), ("(1 | id)", {"between": "~ arm"})]
)
def test_location_scale_replicates_have_the_pooled_sandwich(tmp_path, random, options):
    trial, formula = Trial(tmp_path, mood_sites()), f"y ~ t + {random}"
    found = trial.fit(lambda data: dlong.blb(formula, data, "mels", variance="~ t", **options)).tidy()
    expected = dlong.mels(formula, pooled(trial.tables), "~ t", robust=True, **options).tidy()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-7)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:The estimates rest on subsets")
def test_fastregls_is_resampled_in_the_papers_form(tmp_path):
    def model(data, **plan):
        return dlong.blb("y ~ t + (1 | id)", data, "mels", 2, replicates=30, method="fastregls", **plan)

    trial = Trial(tmp_path, mood_sites())
    with refused('`blb` of FastRegLS needs `center="subsets"`'):
        trial.fit(model)
    fit = trial.fit(lambda data: model(data, center="subsets"))
    assert fit.rounds == 2
    assert fit.sites().query("term == 't'")["estimate"].between(0.8, 1.2).tolist() == [True, True]
