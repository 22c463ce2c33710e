"""Replicates' fits: the batched route against ordinary fits and dense equations."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import SLEEP, TRIAL, make_trial

import dlong
from dlong import registry
from dlong.data.sources import open_source
from dlong.engine.dask_runner import dask_runner
from dlong.engine.scan import freeze
from dlong.engine.steps import step
from dlong.formula.design import Design
from dlong.models.lmm import resamples, steps
from dlong.numerics import batch_newton
from dlong.resampling.refits import Refitter, Subset, Truth, apportion

whole = step("test-whole")(lambda partition: partition)


def subset_of(table, formula, model="lmm", copies=1, **options):
    model = registry.declaration(model)(formula=formula, **options)
    with dask_runner(open_source(table), Design(model.specification), "test") as runner:
        means = freeze(runner)
        (partition,) = runner.map(whole)
    return Subset(partition.reweighted(copies * partition.subject_weights()), runner.design, means, model)


def weights_for(subset, count, seed=0):
    size = len(subset.partition.subject_weights())
    return np.random.default_rng(seed).multinomial(subset.copies, np.full(size, 1 / size), count).astype(float)


@given(st.lists(st.one_of(st.integers(1, 9), st.just(600)), min_size=1, max_size=20), st.integers(0, 99))
@settings(max_examples=15)
def test_reweighted_sums_are_the_dense_ones(sizes, seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"id": ids, **{name: rng.normal(size=len(ids)) for name in "yab"}})
    partition = subset_of(table, "y ~ a + b + (a | id)").partition
    axes = {"mean_axes": np.eye(5, 4, -1), "random_axes": np.eye(3, 2, -1), "centre": 0.0}
    weights, factors = rng.integers(0, 4, (2, len(sizes))).astype(float), rng.normal(size=(2, 2, 2))
    batch = resamples.reweighted(partition, steps.project(partition, **axes), axes, weights)
    each = steps.kernels.Replicates(batch.roots, batch.outcomes, factors, np.ones((2, 1, 4)))
    sums = steps.replicate_sums(batch.blocks, each, np.eye(2))
    for k in range(2):
        products, log_determinant = 0.0, 0.0
        for s, weight in zip(dense.subjects(table, "ab", "a"), weights[k], strict=True):
            V, Xy = np.eye(len(s.y)) + s.Z @ factors[k] @ factors[k].T @ s.Z.T, np.c_[s.X, s.y]
            products += weight * Xy.T @ np.linalg.solve(V, Xy)
            log_determinant += weight * np.linalg.slogdet(V)[1]
        np.testing.assert_allclose(batch.within[k] + sums["CC"][k], products, rtol=1e-9, atol=1e-8)
        assert sums["log_determinant"][k] == pytest.approx(log_determinant, rel=1e-9, abs=1e-9)


CASES = {
    "small": (lambda sleep: sleep, SLEEP, 1),
    "boundary": (lambda _: make_trial(25, longest=6), "y ~ t + x + (t + x | id)", 1),
    "diagonal": (lambda _: make_trial(40), "y ~ t + (x || id)", 1),
    "thousands": (lambda _: make_trial(150), TRIAL, 30),
    "millions": (lambda _: make_trial(150), TRIAL, 20_000),
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_batched_replicates_are_ordinary_fits(case, reml, sleep):
    make, formula, copies = CASES[case]
    subset = subset_of(make(sleep), formula, copies=copies, reml=reml)
    refitter, weights = subset.model.refitter(subset), weights_for(subset, 30)
    fast, slow = refitter.reweighted(weights), Refitter.reweighted(refitter, weights)
    assert not fast.failures
    assert not slow.failures
    assert np.max(np.abs(fast.values - slow.values) / slow.values.std(axis=0)) < 2 * batch_newton.TOLERANCE


@pytest.mark.parametrize("case", ["small", "diagonal", "thousands", "millions"])
def test_wisers_rough_replicates_are_ordinary_fits(case, sleep):
    make, formula, copies = CASES[case]
    subset = subset_of(make(sleep), formula, "wiser", copies, variance="~ Days" if case == "small" else "~ t")
    refitter = subset.model.refitter(subset)
    partitions, near = list(map(subset.partition.reweighted, weights_for(subset, 15))), refitter.own.values
    fast, slow = (
        np.array([refit(refitter, partition, near)[0] for partition in partitions])
        for refit in (type(refitter).refit, Refitter.refit)
    )
    assert np.max(np.abs(fast - slow) / slow.std(axis=0)) < 0.02


def test_what_the_batch_leaves_is_solved_singly(sleep, monkeypatch):
    subset = subset_of(sleep, SLEEP)
    refitter, weights = subset.model.refitter(subset), weights_for(subset, 10)
    together = refitter.reweighted(weights).values
    monkeypatch.setattr(batch_newton, "_MAX_EVALUATIONS", 1)
    assert np.max(np.abs(refitter.reweighted(weights).values - together) / together.std(axis=0)) < 0.02


@pytest.mark.parametrize("options", [{"model": "lmm"}, {"model": "wiser"}, {"model": "wiser", "reweightings": 1}])
@pytest.mark.filterwarnings("ignore:The last reweighting")
def test_a_replicate_is_the_fit_of_the_subjects_drawn(trial, options):
    subset = subset_of(trial, TRIAL, **options)
    model, weights = options["model"], weights_for(subset, 1)
    drawn = np.repeat(np.arange(80) + 1, weights[0].astype(int))
    table = pd.concat([trial[trial["id"] == subject].assign(id=k) for k, subject in enumerate(drawn)])
    expected = getattr(dlong, model)(TRIAL, table, **{k: v for k, v in options.items() if k != "model"}).tidy()
    found = subset.model.refitter(subset).reweighted(weights).values[0]
    assert np.max(np.abs(found - expected["estimate"]) / expected["std_error"]) < 0.01


@pytest.mark.parametrize("copies", [1, 2, 7])
def test_simulated_replicates_have_the_law_of_fits_to_simulated_rows(copies):
    """On a sample so small that skewness, bias and the boundary all show."""
    subset = subset_of(make_trial(12, longest=7), "y ~ t + x + (t | id)", copies=copies, reml=False)
    refitter, rng = subset.model.refitter(subset), np.random.default_rng(1)
    truth = Truth(np.array([5, 1, -1, 2.0, 0.5, 0.6, 1.5]), np.linalg.cholesky([[2, 0.6], [0.6, 0.5]]))
    fast = refitter.simulated(truth, rng, 3000).values

    rows = subset.partition.take(np.repeat(np.arange(12), copies))
    sizes, mean, Z = np.diff(rows.offsets), rows.product("mean", truth.values[:3]), rows.product("random", np.eye(2))

    def outcome():
        effects = np.repeat(truth.random_factor @ rng.normal(size=(2, len(sizes))), sizes, axis=1)
        return mean + np.sum(Z * effects, axis=0) + np.sqrt(1.5) * rng.normal(size=len(mean))

    slow = refitter.refit_all((replace(rows, outcome=outcome()) for _ in range(250)), truth.values).values
    assert np.isnan(fast[:, 0]).mean() < 0.01
    for a, b in zip(fast.T, slow.T, strict=True):
        assert stats.ks_2samp(a, b, nan_policy="omit").pvalue > 0.002


@pytest.mark.parametrize("copies", [1, 2, 3, 40])
def test_stand_ins_have_the_moments_of_the_copies(copies):
    points = resamples._stand_ins(np.array([copies]), 3, np.random.default_rng(0), 40_000)[..., 0]
    squares = np.einsum("rka,rkb->rab", points, points) * copies / points.shape[1]  # Wishart, if all is well
    np.testing.assert_allclose(points.mean(axis=1).var(axis=0) * copies, 1, rtol=0.03)
    np.testing.assert_allclose(squares.mean(axis=0) / copies, np.eye(3), atol=0.03)
    np.testing.assert_allclose(squares.var(axis=0) / copies, 1 + np.eye(3), rtol=0.06)
    assert np.linalg.matrix_rank(squares[0]) == min(copies, 3)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=50), st.integers(1, 10**7))
def test_apportioned_copies(weights, total):
    copies = apportion(np.array(weights), total)
    assert copies.sum() == total
    assert np.abs(copies - np.array(weights) / sum(weights) * total).max() <= 1
