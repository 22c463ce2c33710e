"""The mixed model's steps. One pass over the rows leaves the projections, and later rounds read only those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.engine.partition import Partition
from dlong.engine.steps import PARTITION, View, step
from dlong.engine.summary import Summary
from dlong.models.axes import kernel_columns
from dlong.models.lmm import kernels
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.products import aligned_zeros, mirrored
from dlong.numerics.simd import PADDING

_LANES = 256
_STRETCH = 65_536  # rows at a time, so that temporaries stay in the processor's cache


class Projections(NamedTuple):
    """All that the likelihood needs of a partition. `kernels` explains the layout."""

    blocks: Floats
    roots: Floats
    sizes: Floats  # each subject's number of rows, laid out like `roots`
    within: Floats
    counts: Ints  # subjects, rows, dropped rows
    totals: Floats  # weighted: subjects, rows, and the sum and the squares of the outcome less a centre

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return sum(array.nbytes for array in self)


def project(partition: Partition, mean_axes: Floats, random_axes: Floats, centre: float) -> Projections:
    """Project each subject's rows on its random-effect columns."""
    subjects, q, width = partition.subjects, random_axes.shape[1], mean_axes.shape[1]
    count = len(subjects.sizes)
    lanes = min(_LANES, (count // PADDING + 1) * PADDING)
    blocks, within = aligned_zeros((-(-count // lanes), q + width, q, lanes)), np.zeros((width, width))
    kernels.project(kernel_columns(partition, random=random_axes, mean=mean_axes), subjects, blocks, within)

    roots, sizes = np.zeros((len(blocks), lanes)), np.ones((len(blocks), lanes))
    roots.ravel()[:count], sizes.ravel()[:count] = np.sqrt(subjects.weights), subjects.sizes
    totals = [subjects.weights.sum(), subjects.weights @ subjects.sizes, *_outcome_sums(partition, centre)]
    counts = np.array([count, partition.n_rows, partition.n_dropped])
    return Projections(blocks, roots, sizes, mirrored(within), counts, np.array(totals))


def _outcome_sums(partition: Partition, centre: float) -> Floats:
    assert partition.outcome is not None
    sums, weights = np.zeros(2), None if partition.weights is None else partition.row_weights()
    with np.errstate(all="ignore"):
        for start in range(0, partition.n_rows, _STRETCH):
            values = np.subtract(partition.outcome[start : start + _STRETCH], centre, dtype=float)
            weighted = values if weights is None else values * weights[start : start + _STRETCH]
            sums += weighted.sum(), weighted @ values
    return sums


PROJECTIONS = View("projections", PARTITION, project, uses=("mean_axes", "random_axes", "centre"), costly=True)


def describe(projections: Projections) -> Summary:
    """Counts, cross-products, and the moments for a start, in which each subject's products are over its size."""
    blocks, roots = projections.blocks, projections.roots
    _, width, q, _ = blocks.shape
    between = np.zeros((width, width))
    kernels.between_products(blocks, roots, between)
    moments = _sums(blocks, roots / projections.sizes, np.zeros((q, q)), np.eye(q), np.zeros((0, width - q)))
    ranks = sum(blocks[:, a, a] > 0 for a in range(q))
    return Summary(
        {name: moments[name] for name in ("A", "AA", "BB")},
        counts=projections.counts,
        totals=projections.totals,
        between=mirrored(between),
        within=projections.within,
        within_rows=float(np.sum(roots**2 * (projections.sizes - ranks))),
        inverse_sizes=float(np.sum(roots**2 / projections.sizes)),
    )


overview = step("lmm-overview", PROJECTIONS)(describe)


@step("lmm-criterion", PROJECTIONS)
def criterion(projections: Projections, factor: Floats, directions: Floats, contrasts: Floats) -> Summary:
    """The sums behind the profiled criterion and its first two derivatives."""
    return _sums(projections.blocks, projections.roots, factor, directions, contrasts)


def _sums(blocks: Floats, roots: Floats, factor: Floats, directions: Floats, contrasts: Floats) -> Summary:
    q = blocks.shape[2]
    width = blocks.shape[1] - q
    if factor.shape != (q, q) or directions.shape != (q, q) or contrasts.shape[1:] != (width,):
        raise ValueError("the parameters do not match the projections")
    shapes = [(width, width), (width * q, width * q), (q * q, 1), (q * q, q * q), (q * q, q * q)]
    out = kernels.Sums(*map(np.zeros, shapes))
    factor, directions, contrasts = (
        np.array(matrix, np.float64, order="C") for matrix in (factor, directions, contrasts)
    )
    blocks, roots = (np.require(array, requirements=["C", "W", "A"]) for array in (blocks, roots))
    log_determinant = kernels.criterion_sums(blocks, roots, factor, directions, contrasts, out)
    symmetric = {name: mirrored(getattr(out, name)) for name in ("CC", "BB", "AA")}
    return Summary(symmetric, A=out.A.reshape(q, q), AU=out.AU, log_determinant=log_determinant)
