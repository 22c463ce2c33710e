"""The mixed model's steps. One pass over the rows leaves the projections, and later rounds read only those."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlong.components.axes import kernel_columns
from dlong.components.contracts import (
    EVALUATING,
    STARTING,
    Contract,
    Given,
    Sizes,
    axes_of,
)
from dlong.data.buffers import pooled
from dlong.engine.partition import Partition
from dlong.engine.steps import PARTITION, View, step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, either, numbers, one_of, whole
from dlong.models.lmm import kernels
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.covariance import Structure
from dlong.numerics.products import mirrored
from dlong.numerics.simd import PADDING

_LANES = 256
#: Those of the first round and of the search.
KERNELS = (kernels.project, kernels.between_products, kernels.criterion_sums)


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
    lanes = (count // (count // _LANES + 1) // PADDING + 1) * PADDING  # so that the last block is nearly full too
    blocks, within = pooled((-(-count // lanes), q + width, q, lanes)), np.zeros((width, width))
    blocks[-1:] = 0.0  # for the lanes that no subject fills
    kernels.project(columns := kernel_columns(partition, random=random_axes, mean=mean_axes), subjects, blocks, within)
    if partition.ends is not None:
        partition.ends.update(columns.ends())

    roots, sizes = np.zeros((len(blocks), lanes)), np.ones((len(blocks), lanes))
    roots.ravel()[:count], sizes.ravel()[:count] = np.sqrt(subjects.weights), subjects.sizes
    totals = [subjects.weights.sum(), subjects.weights @ subjects.sizes, *partition.outcome_sums(centre)]
    return Projections(blocks, roots, sizes, mirrored(within), partition.counts(), np.array(totals))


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


overview = step("lmm-overview", PROJECTIONS, with_margins=True, finds_ends=True)(describe)


@step("lmm-criterion", PROJECTIONS)
def criterion(projections: Projections, factor: Floats, directions: Floats, contrasts: Floats) -> Summary:
    """The sums behind the profiled criterion and its first two derivatives."""
    return _sums(projections.blocks, projections.roots, factor, directions, contrasts)


@step("lmm-second-order", PROJECTIONS)
def second_order(projections: Projections, factor: Floats, directions: Floats, blocks: tuple[int, ...]) -> Summary:
    """What Kenward and Roger's method needs: `criterion`'s A and AA, and `BAB` (entries, entries, p + 1, p + 1)."""
    basis, width = Structure(tuple(blocks)).basis, projections.blocks.shape[1] - len(factor)
    sums, out = (
        criterion.function(projections, factor, directions, np.zeros((0, width))),
        np.zeros([len(basis) * width] * 2),
    )
    arrays = (projections.blocks, projections.roots, factor, directions, basis)
    stack, roots, L, T, E = (np.require(array, np.float64, ["C", "W", "A"]) for array in arrays)
    kernels.second_order_sums(stack, roots, L, T, E, out)
    return Summary(A=sums["A"], AA=sums["AA"], BAB=mirrored(out).reshape((len(basis), width) * 2).swapaxes(1, 2))


def _sums(blocks: Floats, roots: Floats, factor: Floats, directions: Floats, contrasts: Floats) -> Summary:
    q = blocks.shape[2]
    width = blocks.shape[1] - q
    if factor.shape != (q, q) or directions.shape != (q, q) or contrasts.shape[1:] != (width,):
        raise ValueError("the parameters do not match the projections")
    out = _zeros((), width, q)
    factor, directions, contrasts = (
        np.array(matrix, np.float64, order="C") for matrix in (factor, directions, contrasts)
    )
    blocks, roots = (np.require(array, requirements=["C", "W", "A"]) for array in (blocks, roots))
    return _summary(out, kernels.criterion_sums(blocks, roots, factor, directions, contrasts, out))


def replicate_sums(blocks: Floats, each: kernels.Replicates, directions: Floats) -> Summary:
    """`criterion`'s sums for several replicates, along a first axis."""
    count, q = each.factors.shape[:2]
    out, log_determinants = _zeros((count,), blocks.shape[1] - q, q), np.zeros(count)
    blocks, directions, *arrays = (np.require(a, np.float64, ["C", "W", "A"]) for a in (blocks, directions, *each))
    kernels.replicate_sums(
        blocks, kernels.Replicates(*arrays), directions, kernels.ReplicateSums(*out), log_determinants
    )
    return _summary(out, log_determinants)


def _zeros(lead: tuple[int, ...], width: int, q: int) -> kernels.LikelihoodSums:
    shapes = [(width, width), (width * q, width * q), (q * q, 1), (q * q, q * q), (q * q, q * q)]
    return kernels.LikelihoodSums(*(np.zeros(lead + shape) for shape in shapes))


def _summary(out: kernels.LikelihoodSums, log_determinant: Floats | float) -> Summary:
    symmetric, q = {name: mirrored(getattr(out, name)) for name in ("CC", "BB", "AA")}, math.isqrt(out.AA.shape[-1])
    return Summary(symmetric, A=out.A.reshape(*out.A.shape[:-2], q, q), AU=out.AU, log_determinant=log_determinant)


def projection(design: Design, given: Given) -> Kinds:
    """The axes of the subjects' projections."""
    c, q, _, _ = Sizes.of(design)
    return {"mean_axes": axes_of(c), "random_axes": axes_of(q), "centre": numbers()}


def _fourth_moments(c: int, q: int) -> dict[str, Kind]:
    return {"A": numbers(q, q), "AA": numbers(q * q, q * q), "BB": numbers(c * q, c * q)}


def overview_gives(design: Design, given: Given) -> Kinds:
    """The first round's sums."""
    c, q, _, w = Sizes.of(design)
    kinds = {"counts": whole(3), "totals": numbers(4), "between": numbers(q + c, q + c), "within": numbers(c, c)}
    kinds |= {"within_rows": numbers(), "inverse_sizes": numbers(), **_fourth_moments(c, q)}
    return kinds | ({"variance_gram": numbers(w, w), "variance_support": whole(w)} if "variance_shift" in given else {})


def criterion_takes(design: Design, given: Given) -> Kinds:
    """Where the likelihood is evaluated."""
    c, q, _, _ = Sizes.of(design)
    own = {"factor": numbers(q, q), "directions": numbers(q, q), "contrasts": either(numbers(1, c), numbers(c, c))}
    return {**projection(design, given), **own}


def criterion_gives(design: Design, given: Given) -> Kinds:
    """The sums behind it and its derivatives."""
    c, q, _, _ = Sizes.of(design)
    return {**_fourth_moments(c, q), "CC": numbers(c, c), "AU": numbers(q * q, q * q), "log_determinant": numbers()}


def _second_order_takes(design: Design, given: Given) -> Kinds:
    kinds = {name: kind for name, kind in criterion_takes(design, given).items() if name != "contrasts"}
    return kinds | {"blocks": one_of(list(design.block_sizes("random")))}


def _second_order_gives(design: Design, given: Given) -> Kinds:
    c, q, k, _ = Sizes.of(design)
    return {"A": numbers(q, q), "AA": numbers(q * q, q * q), "BAB": numbers(k, k, c, c)}


CONTRACTS = (
    Contract(overview, STARTING, projection, overview_gives),
    Contract(criterion, EVALUATING, criterion_takes, criterion_gives),
    Contract(second_order, "adjust the standard errors for few subjects", _second_order_takes, _second_order_gives),
)
