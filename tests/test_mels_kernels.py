"""The location-scale kernels against their dense twins."""

import dense_mels as dense
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest

from dlong.engine.partition import Partition
from dlong.models.mels import steps
from dlong.numerics.covariance import Structure
from dlong.numerics.tiles import arrange

MEAN, VARIANCE, EFFECTS = ["one", "t", "arm"], ["one", "t", "arm"], ["one", "t", "x"]
BETA, TAU = np.array([4.8, 1.1, -0.3]), np.array([0.1, 0.25, -0.3])
SIGMA, C = np.array([[1.1, 0.2, 0.1], [0.2, 0.5, 0.0], [0.1, 0.0, 0.3]]), np.array([0.4, -0.1, 0.2])


def partition_of(table, **parts):
    offsets = np.append(0, np.cumsum(table.groupby("id").size()))
    columns = {part: tuple(np.array(table[name]) for name in names) for part, names in parts.items()}
    weights = table.groupby("id")["weight"].first().to_numpy(float)
    return Partition(columns, np.array(table["y"]), None, offsets, weights, None, None, arrange(offsets, weights))


def plain_axes(**parts):
    return {part: np.eye(len(names) + (part == "mean") + 1)[:, 1:] for part, names in parts.items()}


def uneven_table(long):
    """With subjects of one row, and one whose times are all the same."""
    table = dense.make_moods(subjects=21, visits=4, slopes=2)
    table.loc[table["id"] == 3, "t"] = 0.5
    extra = dense.make_moods(subjects=1, visits=520, seed=1, even=True).assign(id=99, weight=2)
    return pd.concat([table, *[extra] * long], ignore_index=True)


@pytest.mark.parametrize(
    ("q", "between", "long"), [(1, [], False), (2, [], True), (3, [], False), (1, ["one", "arm", "x"], True)]
)
def test_the_likelihood_and_its_derivatives(q, between, long):
    table, structure, more = uneven_table(long), Structure((q,)), len(between[1:])
    parts = {"mean": MEAN, "variance": VARIANCE, **({"between": between} if between else {"random": EFFECTS[:q]})}
    partition, weights = partition_of(table, **parts), table.groupby("id")["weight"].first().to_numpy()

    def given(vector):
        beta, tau, alpha, (k,), c, sigma = np.split(vector, np.cumsum([3, 3, more, 1, q]))
        point = {"beta": beta, "tau": tau, "k": k, "c": c, "sigma": structure.matrix(sigma)}
        return point | {"alpha": np.append([0.2] * bool(between), alpha), "axes": plain_axes(**parts)}

    def slow(vector):
        point = given(vector)
        rows = table.assign(z=np.exp(table[between].to_numpy() @ point["alpha"] / 2))
        subjects = dense.subjects_of(rows, MEAN, ["z"] if between else EFFECTS[:q], VARIANCE)
        return dense.log_likelihoods(subjects, *(point[name] for name in ("beta", "tau", "k", "c", "sigma")))

    point = np.concatenate([BETA, TAU, [0.3, -0.2][:more], [0.8], C[:q], structure.vector(SIGMA[:q, :q])])
    found = steps.likelihood.function(partition, **given(point))
    constant = (weights.sum() + table["weight"].sum()) * np.log(2 * np.pi) / 2
    assert -found["likelihood"] - constant == pytest.approx(weights @ slow(point), abs=1e-8)
    assert (found["inexact"], found["vanishing"]) == (0, 0)

    scores, direction = steps.subject_scores(partition, **given(point)), np.sin(np.arange(len(point)) + 1.0)
    along = dense.differences(lambda s: slow(point + s * direction), np.zeros(1))[:, 0]
    np.testing.assert_allclose(scores @ direction, along, atol=1e-6)
    np.testing.assert_allclose(found["score_products"], (scores.T * weights) @ scores, atol=1e-8)
    for name, derivative in (("likelihood", "score"), ("score", "hessian")):
        slope = dense.differences(lambda v, name=name: steps.likelihood.function(partition, **given(v))[name], point)
        np.testing.assert_allclose(found[derivative], -slope, atol=2e-6, rtol=1e-7)


@hypothesis.settings(max_examples=25)
@hypothesis.given(
    k=st.floats(0.01, 4),
    correlation=st.sampled_from([0.0, -0.6, 0.99, 1.0, -1.0]),
    variance=st.sampled_from([0.01, 1.0, 100.0]),
    noise=st.sampled_from([0.01, 1.0, 30.0]),
    seed=st.integers(0, 100),
)
def test_the_integral_is_exact_however_skewed_sharp_or_split(k, correlation, variance, noise, seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(6), [1, 1, 2, 3, 5, 12])
    y = 1.5 * variance**0.5 * rng.normal(size=6)[ids] + noise * rng.normal(size=len(ids))
    table = pd.DataFrame({"id": ids, "y": y, "one": 1.0, "weight": 1.0})
    parts = dict.fromkeys(("mean", "variance", "random"), ("one",))
    point = {"beta": np.zeros(1), "tau": np.zeros(1), "k": k, "c": np.array([correlation * variance**0.5])}
    point["sigma"] = np.array([[(1 - correlation**2) * variance + 1e-4]])
    found = steps.likelihood.function(
        partition_of(table, **parts), axes=plain_axes(**parts), alpha=np.zeros(0), **point
    )
    hypothesis.assume(not found["inexact"] and k > 0.3 * (noise > 1))  # else the mass may lie beyond the dense grid
    slow = dense.log_likelihoods(
        dense.subjects_of(table, ["one"], ["one"], ["one"]), *point.values(), t=np.linspace(-30, 30, 60_001)
    )
    assert -found["likelihood"] - 30 * np.log(2 * np.pi) / 2 == pytest.approx(slow.sum(), abs=1e-8, rel=1e-10)


def test_an_integral_that_no_rule_resolves_is_counted():
    """A spike of width 1e-6 where the location is explained, beside a broad peak where the variance explains it."""
    table = pd.DataFrame({"id": [0], "y": [-3e5], "one": 1.0, "weight": 1.0})
    parts = dict.fromkeys(("mean", "variance", "random"), ("one",))
    point = {"beta": np.zeros(1), "tau": np.zeros(1), "k": 6.0, "c": np.array([3e5]), "sigma": np.zeros((1, 1))}
    found = steps.likelihood.function(
        partition_of(table, **parts), axes=plain_axes(**parts), alpha=np.zeros(0), **point
    )
    assert found["inexact"] == 1


def test_the_start_regresses_the_log_squares_that_each_subjects_own_fit_leaves():
    table, parts = uneven_table(True), {"mean": MEAN, "variance": VARIANCE, "random": EFFECTS[:2]}
    found = steps.start.function(partition_of(table, **parts), plain_axes(**parts), BETA, 0.2)
    within, between = np.zeros((4, 4)), np.zeros((3, 4, 4))
    for y, X, Z, W, weight in dense.subjects_of(table, MEAN, EFFECTS[:2], VARIANCE, "weight"):
        left = np.eye(len(y)) - Z @ np.linalg.pinv(Z, 1e-10)
        if (kept := np.diag(left) > 0.05).any():
            rows = np.column_stack(
                [W[kept], np.log((left @ (y - X @ BETA))[kept] ** 2 / np.diag(left)[kept]) + 1.270362845]
            )
            mean, h = rows.mean(axis=0), len(rows) / (1 + 0.2 * len(rows))
            within += weight * (rows - mean).T @ (rows - mean)
            between += weight * np.multiply.outer([len(rows), h, h**2], np.outer(mean, mean))
    np.testing.assert_allclose(found["within"], within, atol=1e-6)
    np.testing.assert_allclose(found["between"], between, atol=1e-5)
