"""Resampled data as the mixed model's likelihood sees it: projections, in the letters of `kernels`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dlong.components.axes import kernel_columns
from dlong.data.buffers import pooled
from dlong.engine.partition import Partition
from dlong.engine.summary import Summary
from dlong.models.lmm import kernels
from dlong.models.lmm.steps import Projections
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.linalg import cholesky, transposed
from dlong.numerics.tiles import Subjects
from dlong.resampling.refits import apportion

_STRETCH_ELEMENTS = 200_000


class Resamples(NamedTuple):
    """A batch of replicates. All but `blocks` have a first axis that counts them, as in `kernels.Replicates`."""

    blocks: Floats
    roots: Floats
    outcomes: Floats
    within: Floats
    rows: Floats


def reweighted(partition: Partition, projections: Projections, axes: Mapping[str, Any], weights: Floats) -> Resamples:
    """The same subjects under each row of `weights`."""
    subjects, q, width = partition.subjects, projections.blocks.shape[2], len(projections.within)
    weights = weights[:, np.searchsorted(partition.offsets, subjects.starts)]
    columns = kernel_columns(partition, random=axes["random_axes"], mean=axes["mean_axes"])
    within, stretch = np.zeros((len(weights), width**2)), max(_STRETCH_ELEMENTS // width**2, 8)
    for start in range(0, len(subjects.sizes), stretch):
        part = slice(start, start + stretch)
        some = Subjects(subjects.starts[part].copy(), subjects.sizes[part].copy(), subjects.weights[part].copy(), False)
        kernels.within_products(columns, some, q, products := np.empty((width**2, len(some.sizes))))
        within += weights[:, part] @ products.T
    roots = _laid_out(np.sqrt(weights), projections)
    return Resamples(
        projections.blocks, roots, np.zeros((0, 0, 0, 0)), within.reshape(-1, width, width), weights @ subjects.sizes
    )


def simulated(
    projections: Projections, overview: Summary, factor: Floats, total: int, stream: np.random.Generator, count: int
) -> Resamples:
    """`total` subjects that are copies of these, each with outcomes of its own from `N(0, I + Z L L'Z')`.

    A subject's copies enter the likelihood only through the mean and the scatter of their `Q'y`, so those are
    drawn, and given to q + 1 stand-ins that share the copies' weight. The work does not grow with `total`.
    """
    blocks, subjects = projections.blocks, int(projections.counts[0])
    q, width = blocks.shape[2], len(projections.within)
    copies = apportion(projections.roots.ravel()[:subjects] ** 2, total)
    R = blocks[:, :q].transpose(0, 3, 2, 1).reshape(-1, q, q)[:subjects]
    spanned = R.diagonal(axis1=1, axis2=2) > 0
    spread = np.linalg.cholesky(np.eye(q) + R @ factor @ transposed(R @ factor)) * spanned[:, :, None]
    points = np.einsum("abs,rkbs->rkas", spread.transpose(1, 2, 0).copy(), _stand_ins(copies, q, stream, count))
    stand_ins = points.shape[1]

    copied = pooled((stand_ins * len(blocks), *blocks.shape[1:]))
    copied.reshape(stand_ins, *blocks.shape)[:] = blocks
    roots = np.tile(_laid_out(np.sqrt(copies / stand_ins), projections), (1, stand_ins, 1))
    outcomes = _laid_out(points, projections).swapaxes(2, 3).reshape(count, len(copied), q, -1)

    # What is left within subjects is spherical: its part along X, and a chi-square for the rest.
    sizes = projections.sizes.ravel()[:subjects]
    floors = 1e-10 * np.diag(overview["within"] + overview["between"][q:, q:])
    root = np.zeros((count, width, width))
    root[:, :-1, :-1] = cholesky(projections.within[:-1, :-1], floors)
    varying = np.diag(root[0])[:-1] > 0
    root[:, -1, :-1] = stream.standard_normal((count, width - 1)) * varying
    degrees = max(copies @ (sizes - spanned.sum(axis=1)) - varying.sum(), 0)
    root[:, -1, -1] = np.sqrt(2 * stream.standard_gamma(degrees / 2, count))
    return Resamples(copied, roots, outcomes, root @ transposed(root), np.full(count, copies @ sizes))


def _stand_ins(copies: Ints, q: int, stream: np.random.Generator, count: int) -> Floats:
    """(count, points, q, subjects): points with the mean and covariance of each subject's standard normal copies."""
    copies = np.maximum(copies, 1)
    means = stream.standard_normal((count, 1, q, len(copies))) / np.sqrt(copies)
    if copies.max() == 1:
        return means
    # Bartlett's factor of the scatter, which has a column for each copy but the first.
    scatter = np.zeros((count, q, q, len(copies)))
    for b in range(q):
        degrees = np.maximum(copies - 1 - b, 0)
        scatter[:, b, b] = np.sqrt(2 * stream.standard_gamma(degrees / 2, (count, len(copies))))
        scatter[:, b, b + 1 :] = stream.standard_normal((count, q - 1 - b, len(copies))) * (degrees > 0)
    simplex = np.linalg.qr(np.eye(q + 1, q) - 1 / (q + 1))[0] * np.sqrt(q + 1)
    return means + (simplex @ (scatter / np.sqrt(copies)).reshape(count, q, -1)).reshape(count, q + 1, q, -1)


def _laid_out(values: Floats, projections: Projections) -> Floats:
    """A last axis of subjects as (blocks, lanes), with zeros in the unused lanes."""
    out = np.zeros((*values.shape[:-1], projections.roots.size))
    out[..., : values.shape[-1]] = values
    return out.reshape(*values.shape[:-1], *projections.roots.shape)
