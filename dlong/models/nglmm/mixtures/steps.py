"""One round over all subjects: the Monte Carlo score, and the sums of Louis's information."""

from __future__ import annotations

import numpy as np

from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.models.nglmm.mixtures import kernels
from dlong.models.nglmm.mixtures.cohort import COHORT, Cohort
from dlong.models.nglmm.mixtures.filter_kernels import Laws, Series
from dlong.models.nglmm.mixtures.laws import Options, laws_of
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.numerics.arrays import Floats, Ints

MOST_DRAWS, TASKS = 5_000, 16
SQUARES = ("score_products", "discord", "error", "draw_products")
#: The sweeps before a chain's first draw are these, and a tenth of its draws.
_LEAST_BURN = 20


def sampled(
    laws: Laws,
    series: Series,
    points: Floats,
    chosen: Ints,
    weights: Floats,
    chains: kernels.Chains,
    schedule: kernels.Schedule,
) -> kernels.Scores:
    """`kernels.sample_scores`, with means in place of its sums over the draws."""
    size, draws = points.shape[1], max(schedule.draws, 1)
    out = kernels.Scores(np.zeros((len(chosen), size)), np.zeros((size, size)), np.zeros(points.shape))
    kernels.sample_scores(laws, series, points, chosen, weights, chains, schedule, out)
    products = out.products + np.tril(out.products, -1).T
    return kernels.Scores(out.subjects / draws, products / draws, out.at_points / -(-draws // schedule.thinning))


@step("nglmm-scores", COHORT, least_tasks=TASKS)
def scores(
    cohort: Cohort, laws: Options, points: Floats, mesh: Floats, draws: int, seed: int, turn: int, memory: int
) -> Summary:
    """Each subject has two independent chains, whose mean scores are a and b. With the weights w, the sums are:

    score: `w m`, where m is `(a + b) / 2`. score_products: `w m m'`.
    discord: `w d d'`, where d is `(a - b) / 2`. error: `w^2 d d'`, the Monte Carlo variance of `score`.
    draw_products: `w s s'` for the score s of one draw. nearby: `w s` at each of the points.
    """
    own, size, on = laws_of(laws), cohort.point_size, Mesh.read(mesh)
    squares = {name: np.zeros((size, size)) for name in SQUARES}
    total = Summary(score=np.zeros(size), nearby=np.zeros(points.shape), **squares)
    schedule = kernels.Schedule(True, _LEAST_BURN + draws // 10, draws, len(points))
    for block in cohort.blocks(own, on, memory):
        series, w, every = block.series(own, on), block.weights, np.arange(len(block.weights))
        a, b = (sampled(own, series, points, every, w, block.chains(series, seed, turn, k), schedule) for k in range(2))
        with np.errstate(all="ignore"):  # a trial point may overflow, and the estimator then rejects it
            m, d = (a.subjects + b.subjects) / 2, (a.subjects - b.subjects) / 2
            total += Summary(
                score=w @ m,
                score_products=m.T * w @ m,
                discord=d.T * w @ d,
                error=d.T * w**2 @ d,
                draw_products=(a.products + b.products) / 2,
                nearby=(a.at_points + b.at_points) / 2,
            )
    return total
