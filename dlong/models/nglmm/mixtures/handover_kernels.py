"""A move between the rival causes of a subject's last outcome: its noise, and each cell since the outcome before.

No later outcome tells them apart, and the slope of a nowcast depends on which it was. Gibbs's steps change one at a
time, so they would have to pass through a state in which both are large.
"""

from __future__ import annotations

import math

from dlong.jit import lean
from dlong.models.nglmm.kernels import Pair
from dlong.models.nglmm.mixtures.cell_kernels import apply, form, read_cell, turned
from dlong.models.nglmm.mixtures.filter_kernels import (
    DRIVER,
    MU_DRIVER,
    MU_NOISE,
    NOISE,
    NU_DRIVER,
    NU_NOISE,
    VAR_DRIVER,
    VAR_NOISE,
    Laws,
    Work,
    mixed_mean,
    mixed_value,
    run_filter,
)
from dlong.models.nglmm.mixtures.law_kernels import NORMAL, log_prior, prior
from dlong.numerics.arrays import Array, Floats
from dlong.numerics.variates import uniform


@lean
def _cause(
    laws: Laws, lengths: Floats, point: Floats, work: Work, last: int, k: int
) -> tuple[int, int, int, float, Pair]:
    """The cell at the site k, or past the last site its noise: the row and the column of its v, its law and shape, and
    what one unit of that v adds to the last outcome's mean and variance."""
    if k > last:
        return last, NOISE, laws.noise, point[NU_NOISE], (point[MU_NOISE], point[VAR_NOISE])
    along = (1.0, 0.0)
    for later in range(last, k, -1):
        along = apply(turned(read_cell(work.cells, later, 0)[0]), along)
    _, g, C = read_cell(work.cells, k, 0)
    adds = point[MU_DRIVER] * (along[0] * g[0] + along[1] * g[1]), point[VAR_DRIVER] * form(C, along, along)
    return k, DRIVER, laws.driver, point[NU_DRIVER] * abs(lengths[k]), adds


@lean
def hand_over(stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, spare: Work) -> None:
    """Metropolis's step, given the drawn effects: one cause takes over another's variance, which is drawn afresh."""
    q, last = len(work.mixes) - 1, len(lengths) - 1
    while last > 0 and math.isnan(work.values[last, q]):
        last -= 1
    first = last + 1
    while first and lengths[first - 1] and (first > last or math.isnan(work.values[first - 1, q])):
        first -= 1
    count = last + 1 - first + (laws.noise != NORMAL and not laws.by_subject)
    if count < 2 or math.isnan(work.values[last, q]):
        return
    giver = int(uniform(stream) * count)
    taker = (giver + 1 + int(uniform(stream) * (count - 1))) % count
    k, part, law, shape, adds = _cause(laws, lengths, point, work, last, first + giver)
    to_k, to_part, to_law, to_shape, to_adds = _cause(laws, lengths, point, work, last, first + taker)
    fresh, taken = prior(stream, law, shape), v[k, part] * adds[1] / to_adds[1]

    residual = mixed_value(work, last, q) - mixed_mean(work, last, 1, q)[0] - point[MU_NOISE] * (v[last, NOISE] - 1)
    variance = work.variances[last, 1, 0] + point[VAR_NOISE] * v[last, NOISE]
    change, to_change = fresh - v[k, part], taken - v[to_k, to_part]
    moved = residual - change * adds[0] - to_change * to_adds[0]
    spread = variance + change * adds[1] + to_change * to_adds[1]
    gain = (math.log(variance / spread) + residual**2 / variance - moved**2 / spread) / 2
    if math.log(uniform(stream)) < gain + log_prior(to_law, to_shape, taken) - log_prior(law, shape, v[k, part]):
        v[k, part], v[to_k, to_part] = fresh, taken
        for a in range(q):
            spare.mixes[q, a] = work.mixes[q, a]
        run_filter(laws, lengths, point, v, work)
        for a in range(q):
            work.mixes[q, a] = spare.mixes[q, a]
