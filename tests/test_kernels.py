"""Each compiled kernel against its dense statement, over subjects of all lengths and columns of all types."""

import contextlib
import os

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SLEEP, assert_same, run_dlong

import dlong
from dlong.components.axes import Axes
from dlong.components.gaussian.equations import Equations, Parameters
from dlong.components.overview import take_overview
from dlong.data.sources import open_source
from dlong.engine.dask_runner import dask_runner
from dlong.engine.scan import freeze
from dlong.formula.design import Design
from dlong.formula.specification import specify
from dlong.jit import kernel
from dlong.models.lmm import steps as lmm_steps
from dlong.models.lmm.criterion import Criterion
from dlong.models.wiser import steps as wiser_steps
from dlong.numerics import simd
from dlong.numerics.arrays import Floats1
from dlong.numerics.covariance import Structure

SIZES = st.lists(st.one_of(st.integers(1, 6), st.integers(1, 40)), min_size=1, max_size=30)
SHAPES = st.tuples(st.integers(0, 4), st.integers(0, 3), st.integers(0, 3), st.booleans(), st.booleans())


def make(sizes, seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    columns = {name: rng.normal(size=len(ids)) for name in "yabcd"}
    columns |= {"b": columns["b"].astype(np.float32), "c": columns["c"] > 0}
    return pd.DataFrame(columns | {"id": ids, "weight": rng.uniform(0.5, 3, len(sizes))[ids]}), rng


@contextlib.contextmanager
def prepared(table, shape):
    """A runner, the dense subjects, and the covariance structure for a model of this shape."""
    p, q, w, weighted, diagonal = shape
    mean, random, variance = list("abcd"[:p]), list("dba"[:q]), list("cad"[:w])
    formula = f"y ~ {'+'.join(['1', *mean])} + ({'+'.join(['1', *random])} {'||' if diagonal else '|'} id)"
    weights = "weight" if weighted else None
    design = Design(specify(formula, variance=f"~ {'+'.join(['1', *variance])}", weights=weights))
    with dask_runner(open_source(table), design, "test") as runner:
        freeze(runner)
        yield (
            runner,
            dense.subjects(table, mean, random, variance, weight=weights),
            Structure(runner.design.block_sizes("random")),
        )


def plain(size):
    return Axes(np.zeros(size), np.eye(size), 0)


def random_point(rng, subject, structure):
    factor = rng.normal(size=(subject.Z.shape[1],) * 2)
    sigma = structure.vector(factor @ factor.T)
    return Parameters(rng.normal(size=subject.X.shape[1]), rng.normal(size=subject.W.shape[1]) / 2, sigma)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * (1 + np.abs(expected).max()))


def check_projections(sizes, shape, seed):
    table, rng = make(sizes, seed)
    with prepared(table, shape) as (runner, data, _):
        p, q = data[0].X.shape[1] + 1, data[0].Z.shape[1]
        L, T, K = rng.normal(size=(q, q)), rng.normal(size=(q, q)), rng.normal(size=(2, p))
        axes = Axes(np.r_[0, rng.normal(size=p - 1)], np.triu(rng.uniform(0.5, 1, (p, p))), 0)
        parameters = {"mean_axes": axes.packed, "random_axes": plain(q).packed, "centre": 0.0}
        overview = runner.reduce(lmm_steps.overview, **parameters)
        summary = runner.reduce(lmm_steps.criterion, **parameters, factor=L, directions=T, contrasts=K)
    expected = dict.fromkeys(["S", "A", "BB", "AA", "AU", "log_determinant", "gram"], 0.0)
    for s in data:
        V, Xy = np.eye(len(s.y)) + s.Z @ L @ L.T @ s.Z.T, np.c_[s.X, s.y] @ axes.matrix
        A, B = T.T @ s.Z.T @ np.linalg.solve(V, s.Z @ T), T.T @ s.Z.T @ np.linalg.solve(V, Xy)
        own = [Xy.T @ np.linalg.solve(V, Xy), A, np.outer(B.T, B.T), np.outer(A, A), np.outer(A, B @ K.T @ K @ B.T)]
        for name, value in zip(expected, [*own, np.linalg.slogdet(V)[1], Xy.T @ Xy], strict=True):
            expected[name] += s.weight * value
    close(overview["within"] + summary["CC"], expected.pop("S"))
    close(overview["within"] + overview["between"][q:, q:], expected.pop("gram"))
    close(overview["within_rows"], sum(s.weight * (len(s.y) - np.linalg.matrix_rank(s.Z)) for s in data))
    for name, value in expected.items():
        close(summary[name], value)


def check_equations(sizes, shape, seed):
    table, rng = make(sizes, seed)
    with prepared(table, shape) as (runner, data, structure):
        point, working, other = (random_point(rng, data[0], structure) for _ in range(3))
        other = other._replace(beta=point.beta)
        p, w = len(point.beta), len(point.tau)
        equations = Equations(runner, plain(p + 1), plain(sum(structure.sizes)), plain(w), structure)
        summary, moved, own = (equations.at(*pair).summary for pair in [(point, working), (other, working), (point,)])
    fixed, Sigma = (working.tau, structure.matrix(working.sigma)), structure.matrix(point.sigma)
    score, products, information = dense.wiser_equations(data, point.beta, point.tau, Sigma, fixed, structure)
    half = np.r_[np.ones(p), np.full(len(score) - p, 0.5)]
    close(summary["score"], half * score)
    close(summary["score_products"], products * np.outer(half, half))
    close(summary["information"], information * half)
    losses = [dense.moment_loss(data, point.beta, x.tau, structure.matrix(x.sigma), fixed) for x in (point, other)]
    close(summary["loss"] - moved["loss"], (losses[0] - losses[1]) / 2, 1e-7)
    constant = sum(s.weight * len(s.y) for s in data) * np.log(2 * np.pi) / 2
    close(own["likelihood"] + constant, dense.minus_loglik(data, point.beta, point.tau, Sigma))


@given(SIZES, SHAPES, st.integers(0, 999))
def test_projections_give_the_dense_sums(sizes, shape, seed):
    check_projections(sizes, shape, seed)


@given(SIZES, SHAPES, st.integers(0, 999))
def test_wiser_kernel_gives_the_papers_equations(sizes, shape, seed):
    check_equations(sizes, shape, seed)


@pytest.mark.parametrize("check", [check_projections, check_equations])
@pytest.mark.parametrize("sizes", [[512, 513, 2, 601, 1], [1, 2, 3, 9] * 330], ids=["long", "many"])
def test_long_subjects_and_many_tiles(check, sizes):
    check(sizes, (2, 1, 1, True, False), seed=1)


@pytest.mark.parametrize("diagonal", [False, True])
def test_wiser_hessians_match_differences(diagonal):
    table, rng = make([1, 3, 8, 5, 2, 7], 2)
    with prepared(table, (1, 2, 2, True, diagonal)) as (runner, data, structure):
        point, working = (random_point(rng, data[0], structure) for _ in range(2))
        equations = Equations(runner, plain(3), plain(3), plain(3), structure)
        for evaluate, x in [
            (lambda x: equations.at(point.replaced(x)).quasi_likelihood(), point.vector),
            (lambda x: equations.at(point.replaced(x), working).moment_loss(), point.vector[2:]),
        ]:
            close(evaluate(x).gradient, dense.gradient(lambda x, f=evaluate: f(x).value, x), 1e-6)
            close(evaluate(x).hessian, dense.gradient(lambda x, f=evaluate: f(x).gradient, x), 1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_profiled_criterion_derivatives_match_differences(reml, diagonal):
    with prepared(make([1, 3, 8, 5, 2, 7, 9, 4], 3)[0], (2, 2, 0, True, diagonal)) as (runner, _, _):
        overview = take_overview(runner, lmm_steps.overview, {})
        criterion, theta = Criterion(runner, overview, reml), overview.theta
        criterion(theta)  # the Hessian is exact once the previous round was at the same point
        here = criterion(theta)
        close(here.gradient, dense.gradient(lambda x: criterion(x).value, theta), 1e-6)
        close(here.hessian, dense.gradient(lambda x: criterion(x).gradient, theta), 1e-6)


def test_steps_of_the_least_squares_start():
    table, rng = make([1, 3, 8, 5], 4)
    with prepared(table, (1, 1, 1, True, False)) as (runner, data, structure):
        beta, tau, _ = random_point(rng, data[0], structure)
        axes, L = Equations(runner, plain(3), plain(2), plain(2), structure).axes, rng.normal(size=(2, 2))
        start = runner.reduce(wiser_steps.least_squares, axes=axes, blocks=(2,), beta=beta, floor=1e-30)
        taus = np.array([0 * tau, tau])
        misfit = runner.reduce(wiser_steps.diagonal_loss, axes=axes, beta=beta, taus=taus, sigma_factor=L, floor=0.0)
    normal = right = logs = loss = 0.0
    for s in data:
        r, off = s.y - s.X @ beta, ~np.eye(len(s.y), dtype=bool)
        design = (s.Z @ structure.basis @ s.Z.T)[:, off]
        normal, right = normal + s.weight * design @ design.T, right + s.weight * design @ np.outer(r, r)[off]
        logs += s.weight * s.W.T @ np.log(r**2)
        loss += s.weight * np.sum((r**2 - np.diag(dense.covariance(s, tau, L @ L.T))) ** 2)
    for actual, expected in zip([*start.values(), misfit["loss"][1]], [normal, right, logs, loss], strict=True):
        close(actual, expected)


def test_vector_exponential():
    exp, load, store, width = simd.exp, simd.load, simd.store, simd.WIDTH

    @kernel
    def exponentiate(x: Floats1) -> None:
        for k in range(0, len(x), width):
            store(x, (k,), exp(load(x, (k,))))

    x = np.r_[np.linspace(-700, 700, 80_000), 0.0, 1e-300, -1e-17, 0.3465, 701, -701, np.inf, np.nan]
    result = x.copy()
    exponentiate(result)
    np.testing.assert_array_max_ulp(result[:-4], np.exp(x[:-4]), maxulp=2)
    assert np.isnan(result[-4:]).all()


def test_kernels_for_a_processor_without_wide_vectors(sleep, tmp_path):
    """Compiled afresh for the plainest processor, which also shows the notice and the cache at work."""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    long = pd.concat([sleep, *[sleep.head(10).assign(Reaction=sleep["Reaction"] + k) for k in range(60)]])
    long.to_csv(tmp_path / "long.csv", index=False)
    command = [
        "wiser",
        tmp_path / "long.csv",
        SLEEP,
        "--variance",
        "~ Days",
        "--correction",
        "none",
        "--out",
        tmp_path / "fit.json",
    ]
    first, second = (run_dlong(*command, env=environment) for _ in range(2))
    assert first.stderr.count("compiling kernels") == 1
    assert (second.stderr, second.stdout) == ("", first.stdout)
    assert_same(dlong.load(tmp_path / "fit.json"), dlong.wiser(SLEEP, long, "~ Days", correction="none"))
