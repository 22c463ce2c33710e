import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlong.engine.summary import Moments
from dlong.numerics.cone import Cone
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import first_dependent
from dlong.numerics.newton import Evaluation, minimise

BLOCKS = st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple)


@given(BLOCKS, st.integers(0, 2), st.integers(0, 9999), st.floats(0, 3))
def test_cone_step_meets_the_optimality_conditions(blocks, free, seed, spread):
    rng, structure = np.random.default_rng(seed), Structure(blocks)
    size, units = free + len(structure), np.diag(10 ** rng.uniform(-spread, spread, sum(blocks)))
    root, gradient = rng.normal(size=(size + 2, size)), 3 * rng.normal(size=size)
    point = np.r_[rng.normal(size=free), structure.vector(np.eye(sum(blocks)))]
    to_units = np.diag(np.r_[np.ones(free), np.diag(structure.congruence(units))])
    back = np.linalg.inv(to_units)
    step = Cone(to_units @ point, back @ gradient, back @ root.T @ root @ back, structure).scoring

    target = back @ step.target
    slope = gradient + root.T @ root @ (target - point)
    Sigma = structure.matrix(target[free:])
    multiplier = structure.matrix(slope[free:] / structure.basis.sum(axis=(1, 2)))
    assert np.abs(slope[:free]).max(initial=0) < 1e-7
    assert min(np.linalg.eigvalsh(Sigma)[0], np.linalg.eigvalsh(multiplier)[0]) > -1e-7
    assert np.abs(Sigma @ multiplier).max() < 1e-6
    assert list(step.singular) == [np.linalg.eigvalsh(Sigma[b, b])[0] < 1e-9 for b in structure.blocks]


def nearest_to(goal, structure):
    metric = np.diag(structure.basis.sum(axis=(1, 2)))

    def evaluate(x):
        distance = x - structure.vector(goal)
        return Evaluation(distance @ metric @ distance / 2, metric @ distance, metric, metric, None)

    return evaluate


def test_search_leaves_a_zero_start_and_finds_the_nearest_semidefinite_matrix():
    structure, goal = Structure((3,)), np.array([[2.0, 3, 0], [3, 1, 1], [0, 1, -1]])
    solution = minimise(nearest_to(goal, structure), np.zeros(6), structure)
    values, vectors = np.linalg.eigh(goal)
    np.testing.assert_allclose(structure.matrix(solution.point), (vectors * values.clip(0)) @ vectors.T, atol=1e-9)
    assert solution.singular.all()
    assert solution.failure is None


def test_search_reports_a_criterion_that_falls_for_ever():
    def evaluate(x):
        return Evaluation(-x[0], -np.ones(1), np.zeros((1, 1)), np.eye(1), None)

    assert "100 evaluations" in minimise(evaluate, np.ones(1), Structure((1,))).failure


def test_first_dependent_names_only_the_columns_involved():
    x = np.random.default_rng(0).normal(size=(50, 4)) * [1e-6, 1, 1e6, 1]
    assert first_dependent(x.T @ x, 1e-12) is None
    x[:, 3] = 1e6 * x[:, 0] - 1e-6 * x[:, 2]
    assert first_dependent(x.T @ x, 1e-12) == (3, [0, 2])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=6), st.integers(1, 5), st.sampled_from([0.0, 1e7]))
def test_merged_moments_are_those_of_the_whole(sizes, size, offset):
    rng = np.random.default_rng(sum(sizes))
    parts = [(rng.exponential(size=n).round(1), rng.uniform(1, 2, n)) for n in sizes]
    first, *rest = (Moments.of(values + offset, weights, size) for values, weights in parts)
    merged, (values, weights) = sum(rest, first), map(np.concatenate, zip(*parts, strict=True))
    assert len(merged.nodes) <= size
    for order in range(2 * size):
        assert merged.weights @ (merged.nodes - offset) ** order == pytest.approx(weights @ values**order, 1e-6, 1e-6)
