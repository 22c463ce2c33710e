"""The sampler's kernels, against dense matrices, numerical integrals and scipy's distributions."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from dense_mixtures import loglik_given

from dlong.models.nglmm.mixtures import kernels
from dlong.models.nglmm.mixtures.cohort import Cohort
from dlong.models.nglmm.mixtures.laws import laws_of
from dlong.models.nglmm.mixtures.space import Space
from dlong.models.nglmm.mixtures.steps import sampled
from dlong.numerics.covariance import Structure

PROCESSES = ["none", "rw", "irw", "exponential", "matern", "matern-asymmetric"]
pytestmark = pytest.mark.xdist_group("sampler")  # which then compiles once


def setting(process, gaps, seed=0, q=2, copies=1, **laws):
    """One subject, a point, and the coordinates that give it."""
    options = {"process": process, "effects": "nig", "driver": "nig", "noise": "nig", "mesh": 1} | laws
    options["driver"] = "normal" if process == "none" else options["driver"]
    options["skew"] = [part for part in ("effects", "driver", "noise") if options[part] in ("nig", "gal")]
    rng, n, space = np.random.default_rng(seed), len(gaps), Space(options, 2, Structure((q,)), 1.0)
    theta = space.vector(0.0, {"var(noise)": -1.5}) + rng.uniform(0.2, 0.8, len(space))
    columns = np.cumsum(gaps), rng.normal(size=(n, 2)), rng.normal(size=(n, q)), 2 * rng.normal(size=n)
    cohort = Cohort(np.array([0, n]), *columns, np.ones(1), np.zeros(1, np.uint64)).take(np.zeros(copies, int))
    cohort = cohort._replace(keys=np.arange(copies, dtype=np.uint64))
    return space, theta, cohort, cohort.series(laws_of(options), space.mesh(theta))


def scores_given(space, theta, cohort, series, v):
    """With normal laws the sweep leaves v as it is."""
    laws, chains = laws_of(space.options)._replace(driver=0, noise=0, effects=0), cohort.chains(series, 0)
    chains.v[:] = v
    points = space.parameters(space.stencil(theta)).point()
    found = sampled(laws, series, points, np.arange(1), np.ones(1), chains, kernels.Schedule(0, 0, 1, 1))
    return space.slopes(theta) @ found.subjects[0], space.hessian(theta, found.at_points)


@hypothesis.given(
    st.sampled_from(PROCESSES),
    st.lists(st.sampled_from([0.0, 1e-6, 0.01, 0.5, 1.0, 12.0]), min_size=1, max_size=6),
    st.integers(0, 99),
)
def test_each_score_is_the_slope_of_the_dense_likelihood(process, gaps, seed):
    space, theta, cohort, series = setting(process, gaps, seed)
    v = np.exp(np.random.default_rng(seed).uniform([-12, -3, -2], 2, (len(series.rows), 3)))
    score, hessian = scores_given(space, theta, cohort, series, v)

    def loglik(point):
        return loglik_given(process, cohort.times, series, space.parameters(point).point(), v)

    moves = 1e-4 * np.eye(len(theta))
    expected = [(loglik(theta + move) - loglik(theta - move)) / 2e-4 for move in moves]
    np.testing.assert_allclose(score, expected, rtol=1e-5, atol=1e-5)
    move = 1e-3 * np.cos(np.arange(len(theta)))
    bend = loglik(theta + move) + loglik(theta - move) - 2 * loglik(theta)
    assert move @ hessian @ move == pytest.approx(bend, rel=1e-3, abs=1e-8)
