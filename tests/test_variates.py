"""The random numbers of the kernels against scipy's distributions, and the sampler's small numerical tools."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from dlong.jit import lean_kernel
from dlong.models.nglmm.mixtures.subsampler import Groups
from dlong.numerics import normal_mixture, variates
from dlong.numerics.arrays import Floats2, Words
from dlong.numerics.box import bounded_step


@lean_kernel
def fill(stream: Words, p: float, a: float, b: float, out: Floats2) -> None:
    for k in range(out.shape[1]):
        out[0, k], out[1, k] = variates.gig(stream, p, a, b), variates.normal(stream)
        out[2, k], out[3, k] = variates.inverse_gaussian(stream, a), variates.gamma(stream, a)


def draws(p=1.0, a=1.0, b=1.0, count=100_000):
    fill(np.array([7], np.uint64), float(p), float(a), float(b), out := np.empty((4, count)))
    return dict(zip(["gig", "normal", "inverse_gaussian", "gamma"], out, strict=True))


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("p", "a", "b"), [(-1, 1, 1), (-1.5, 0.01, 30), (0, 0.2, 0.2), (0.3, 2, 1e-3), (4, 50, 9), (-20, 3, 40)]
)
def test_gig_draws_follow_scipys_law(p, a, b):
    values, law = draws(p, a, b)["gig"], stats.geninvgauss(p, (a * b) ** 0.5, scale=(b / a) ** 0.5)
    edges = np.quantile(draws(p, a, b, 200_000)["gig"][100_000:], [0.001, 0.01, *np.arange(0.1, 1, 0.1), 0.99, 0.999])
    counts = np.bincount(np.searchsorted(edges, values))
    assert stats.chisquare(counts, len(values) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-3


@pytest.mark.parametrize(
    ("p", "a", "b", "law"),
    [
        (-0.5, 1e-12, 1e-12, stats.invgauss(1e12, scale=1e-12)),
        (-0.5, 1e9, 1e9, stats.norm(1, 1e-9**0.5)),
        (0.05, 2, 0, stats.gamma(0.05)),
        (1e5, 2e-8, 1e-20, stats.gamma(1e5, scale=1e8)),
        (-1, 0, 2e-100, stats.invgamma(1, scale=1e-100)),
        (-150, 1e-300, 2e6, stats.invgamma(150, scale=1e6)),
    ],
)
def test_gig_draws_follow_scipys_limiting_laws(p, a, b, law):
    assert_follows(draws(p, a, b)["gig"], law.cdf)


@hypothesis.given(st.sampled_from([-200, -1.5, -1, -0.5, -1e-3, 0, 0.4, 30]), st.integers(-30, 8), st.integers(-30, 8))
def test_gig_draws_follow_the_density_at_any_parameters(p, log_a, log_b):
    a, b = 10.0**log_a, 10.0**log_b
    logs = np.log(draws(p, a, b, 5000)["gig"])
    grid = np.linspace(logs.min() - 5 * logs.std(), logs.max() + 5 * logs.std(), 20_000)
    density = p * grid - (a * np.exp(grid) + b * np.exp(-grid)) / 2
    cdf = integrate.cumulative_trapezoid(np.exp(density - density.max()), initial=0)
    assert stats.kstest(logs, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-4


def test_the_other_draws_follow_their_laws():
    normal = draws(count=1_000_000)["normal"]
    assert_follows(normal, "norm")
    assert stats.binomtest(int((np.abs(normal) > 3.8).sum()), len(normal), 2 * stats.norm.sf(3.8)).pvalue > 1e-3
    for shape in (0.03, 1, 200):
        assert_follows(draws(a=shape)["inverse_gaussian"], stats.invgauss(1 / shape, scale=shape).cdf)
        assert_follows(draws(a=shape)["gamma"], stats.gamma(shape, scale=1 / shape).cdf)
    assert np.isnan(draws(b=np.nan, count=3)["gig"]).all()


@hypothesis.given(st.integers(0, 999), st.floats(0.001, 0.999))
def test_a_mixtures_quantile_has_its_chance_below_it(seed, chance):
    rng = np.random.default_rng(seed)
    means, deviations = rng.standard_cauchy((20, 4)), np.exp(2 * rng.normal(size=(20, 4)))
    found = normal_mixture.quantile(means, deviations, chance)
    np.testing.assert_allclose(stats.norm.cdf(found, means, deviations).mean(axis=0), chance, atol=1e-6)


@hypothesis.given(st.integers(0, 999))
def test_a_bounded_step_is_the_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    A, y, least, most = rng.normal(size=(7, 5)), 3 * rng.normal(size=7), -rng.random(5), rng.random(5)
    expected = optimize.lsq_linear(A, y, (least, most), "bvls").x
    np.testing.assert_allclose(bounded_step(A.T @ y, A.T @ A, least, most), expected, atol=1e-8)


def test_each_subsample_has_the_whole_rank_and_unbiased_weights():
    rng, levels = np.random.default_rng(0), np.repeat([0, 1, 2], [70, 25, 5])
    X = np.column_stack([np.eye(3)[np.repeat(levels, 2)], rng.normal(size=200)])
    groups, totals = Groups.of(X, np.arange(0, 201, 2)), np.zeros(100)
    for _ in range(1000):
        chosen, weights = groups.draw(0.2, rng)
        assert np.linalg.matrix_rank(X.reshape(100, 2, 4)[chosen].reshape(-1, 4)) == 4
        totals[chosen] += weights
    np.testing.assert_allclose(totals / 1000, 1, atol=0.25)
