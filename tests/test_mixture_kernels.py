"""The sampler's kernels, against dense matrices, numerical integrals and scipy's distributions."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from dense_mixtures import given_mixing, loglik_given, mixing_law
from scipy import special, stats

from dlong.models.nglmm.mixtures import filter_kernels as layout
from dlong.models.nglmm.mixtures import kernels, steps
from dlong.models.nglmm.mixtures.cohort import Cohort
from dlong.models.nglmm.mixtures.information import Local
from dlong.models.nglmm.mixtures.laws import laws_of, named
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.models.nglmm.mixtures.posterior import Sampler
from dlong.models.nglmm.mixtures.space import Space
from dlong.models.nglmm.mixtures.steps import sampled
from dlong.numerics.covariance import Structure
from dlong.numerics.normal_mixture import chance_below

PROCESSES = ["none", "rw", "irw", "exponential", "matern", "matern-asymmetric"]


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
    found = sampled(laws, series, points, np.arange(1), np.ones(1), chains, kernels.Schedule(False, 0, 1, 1))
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


def local_at(space, theta, cohort, mesh, draws):
    points = space.parameters(space.stencil(theta)).point()
    sums = steps.scores.function(cohort, named(space.options), points, np.array(mesh), draws, 0, 0, 2**28)
    return Local.of(sums, space, theta, len(cohort.keys), draws)


def shapes_of(point, lengths):
    """Those of the mixing variables' laws, by part."""
    nu = point[[layout.NU_DRIVER, layout.NU_NOISE, layout.NU_EFFECTS]]
    return {"driver": nu[0] * np.abs(lengths), "noise": nu[1], "effects": nu[2]}


@pytest.mark.parametrize(
    ("process", "part", "law"),
    [
        ("rw", "driver", "nig"),
        ("irw", "driver", "gal"),
        ("irw", "driver", "cauchy"),
        ("irw", "effects", "nig"),
        ("rw", "noise", "nig"),
        ("irw", "noise", "t"),
    ],
)
def test_the_mean_score_and_louiss_information_are_those_of_the_integrated_likelihood(process, part, law):
    """The subject has one cell, so one part leaves one mixing variable to integrate over."""
    laws = {"effects": "normal", "driver": "normal", "noise": "normal", "mixing": "subject", part: law}
    space, theta, cohort, _ = setting(process, [1.3, 0, 0], q=1, copies=100, **laws)
    mesh, column, logs = Mesh(0.0, 0.0, 1), ["driver", "noise", "effects"].index(part), np.arange(-14, 14, 0.4)
    series = cohort.take(np.arange(1)).series(laws_of(space.options), mesh)

    def loglik(coordinates):
        point, v = space.parameters(coordinates).point(), np.ones((len(logs), 3, 3))
        v[:, :, column] = np.exp(logs)[:, None]
        given = [loglik_given(process, cohort.times[:3], series, point, own) for own in v]
        return special.logsumexp(given + mixing_law(law, shapes_of(point, 1.3)[part]).logpdf(np.exp(logs)) + logs)

    local, centre = local_at(space, theta, cohort, mesh, 1000), loglik(theta)
    up, down = (np.array([loglik(theta + move) for move in sign * np.eye(len(theta))]) for sign in (1e-3, -1e-3))
    assert (np.abs(local.score - 100 * (up - down) / 2e-3) < 4 * np.sqrt(np.diag(local.error)) + 1e-3).all()
    np.testing.assert_allclose(np.diag(local.louis) / 100, (2 * centre - up - down) / 1e-6, rtol=0.03, atol=0.03)


MODELS = [
    *((process, {}) for process in PROCESSES[1:]),
    ("exponential", {"driver": "gal", "noise": "t"}),
    ("irw", {"driver": "cauchy", "mixing": "subject"}),
]


@pytest.mark.parametrize(("process", "laws"), MODELS)
def test_at_the_truth_scores_have_no_mean_and_the_information_is_their_variance(process, laws):
    space, theta, cohort, _ = setting(process, [0.4, 0.01, 0, 1.5, 0.5], copies=1000, **laws)
    point, mesh = space.parameters(theta).point(), space.mesh(theta)
    sampler = Sampler(laws_of(space.options), mesh, point, 1.0, 2**28, 0, 0)
    y = cohort.X @ theta[:2] + sampler.simulate(cohort).sum(axis=1)
    local = local_at(space, theta, cohort._replace(y=y), mesh, 15)
    assert (np.abs(local.score) < 3.6 * np.sqrt(np.diag(local.products))).all()
    np.testing.assert_allclose(np.diag(local.louis), np.diag(local.products - local.error), rtol=0.3, atol=60)


@pytest.mark.parametrize(("process", "laws"), MODELS)
def test_predictions_are_those_of_importance_sampling(process, laws):
    space, theta, cohort, series = setting(process, [0.4, 0.3, 0, 1.5, 0.5], **laws)
    point, rng, sites = space.parameters(theta).point(), np.random.default_rng(0), len(series.rows)
    y = np.array([0.5, 2.5, 1.0, np.nan, -1.0])
    v, shapes = np.ones((count := 30_000, sites, 3)), shapes_of(point, series.lengths + 1e-9)
    for column, (part, shape) in enumerate(shapes.items()):
        size = (count, 1 if part == "effects" or (part == "noise" and "mixing" in laws) else sites)
        v[:, :, column] = mixing_law(space.options[part], shape).rvs(size, random_state=rng)
    # Given v the law is normal, with a mean and a covariance that are linear in v.
    corners = [np.ones((sites, 3)), *(1 + np.eye(3 * sites).reshape(-1, sites, 3))]
    found = [given_mixing(process, cohort.times, *series[1:3], cohort.Z, point, own, True) for own in corners]
    mean, V, shift, noise = (
        own[0] + np.tensordot(v.reshape(count, -1) - 1, np.array(own[1:]) - own[0], 1)
        for own in zip(*found, strict=True)
    )

    sampler = Sampler(laws_of(space.options), space.mesh(theta), point[np.r_[:8, 10:16]], 1.0, 2**28, 20_000, 0)
    own, L = cohort._replace(X=cohort.X[:, :0].copy(), y=y), point[-4:].reshape(2, 2)
    smooth = process in ("irw", "matern", "matern-asymmetric")
    for mode, row, seen, entry in [
        ("smooth", 3, [0, 1, 2, 4], 0),
        ("nowcast", 1, [0, 1, 2], smooth),
        ("forecast", 2, [0], 0),
    ]:
        W, residual = (
            V[:, seen][:, :, seen] + noise[:, seen, None] * np.eye(len(seen)),
            (y - mean[:, :5] - shift)[:, seen],
        )
        k = row + 5 * entry
        solved = np.linalg.solve(W, np.stack([residual, V[:, k, seen]], axis=-1))
        weights = special.softmax(-(np.linalg.slogdet(W)[1] + np.sum(residual * solved[..., 0], axis=1)) / 2)
        centres = mean[:, k] + np.sum(V[:, k, seen] * solved[..., 0], axis=1)
        spreads = np.sqrt(np.abs(V[:, k, k] - np.sum(V[:, k, seen] * solved[..., 1], axis=1)))
        ((means, variances),) = sampler.mixtures(own, mode, (1 - entry) * cohort.Z @ L, int(entry))
        for value in np.median(centres) + np.median(spreads) * np.array([-2, 0, 2]):
            expected = weights @ stats.norm.cdf(value, centres, spreads)
            assert chance_below(means, np.sqrt(variances), value)[row] == pytest.approx(expected, abs=0.015)


def plain_walk(y, draws, copies, **laws):
    """The nowcasts of copies of one subject, who has no effects to speak of, and visits at the times 1, 2, ..."""
    space, _, cohort, _ = setting("rw", np.ones(len(y)), q=1, copies=copies, effects="normal", **laws)
    point = np.array([0.05, 0, 0.1, 1, 5, 1, 0, 0, 0, 1e-6])
    sampler = Sampler(laws_of(space.options), Mesh(0.0, 0.0, 1), point, 1.0, 2**28, draws, 0)
    own = cohort._replace(X=cohort.X[:, :0].copy(), y=np.tile(y, copies))
    ((means, variances),) = sampler.mixtures(own, "nowcast", 0 * cohort.Z, 0)
    return means.reshape(draws, copies, -1), variances.reshape(draws, copies, -1)


def test_a_great_jump_is_not_taken_for_a_run_of_errors():
    means, _ = plain_walk(np.repeat([0.0, 500.0], [2, 4]), 5, 40, driver="cauchy", noise="t")
    assert np.abs(means[..., -1] - 500).max() < 1


def test_one_chain_weighs_a_last_jump_against_a_last_error():
    means, variances = plain_walk(np.array([4.0]), 20_000, 1, driver="nig", noise="t")
    level = np.arange(-10, 15, 0.002)
    density = stats.norminvgauss.pdf(level, 1, 0, scale=0.05**0.5) * stats.t.pdf(4 - level, 5, scale=0.06**0.5)
    found = chance_below(means[:, 0], np.sqrt(variances[:, 0]), 2.0)
    assert found[0] == pytest.approx(density[level < 2].sum() / density.sum(), abs=0.015)


def test_the_meshs_cells_fill_the_gaps_and_grow_in_step_with_its_cuts():
    _, _, cohort, _ = setting("irw", [0, 1e-9, 0, 3, 400, 0.2])
    laws = laws_of({"process": "irw", "effects": "normal", "driver": "nig", "noise": "normal"})
    coarse, fine = (cohort.series(laws, Mesh(0.5, 0.0, cuts)) for cuts in (1, 7))
    assert np.count_nonzero(fine.lengths) == 7 * np.count_nonzero(coarse.lengths)
    for series in (coarse, fine):
        np.testing.assert_allclose(np.cumsum(series.lengths)[series.rows >= 0], cohort.times)
