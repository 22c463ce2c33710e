"""The sums that correct a sandwich for leverage, for any estimating equations.

The equations are whitened, so that their information is the identity. A subject's score is then u, and its share of the
information B. Leaving it out would move the estimate by `(I - B)^-1 u`, where the plain sandwich takes u.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dlong.components.contracts import PRODUCTS, Given, axes_of
from dlong.engine.partition import Partition
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, maybe, named, numbers
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.linalg import times, transposed

#: In a large sample, a subject with a lower leverage is left as it is.
NEGLIGIBLE = 1e-3
#: The most contrasts whose degrees of freedom are summed, beside the coefficients themselves.
MOST_ANCHORS = 400
#: A leverage this close to one is one. The subject alone determines that direction, and has no residual in it.
_ALONE = 1e-7
_BATCH_ELEMENTS = 200_000
PURPOSE = "correct the standard errors for few subjects"
WORDS = {
    "added_products": PRODUCTS,
    "leverage": "the square of each subject's share of the information, summed over all subjects",
    "concentrations": "the square of each subject's share in a contrast's variance, summed over all subjects",
}


def leverage_sums(
    scores: Floats, shares: Floats, weights: Floats, anchors: Floats, moves: Floats | None = None
) -> Summary:
    """From some subjects' whitened scores (m, n) and shares (m, n, n), and unit rows along the contrasts of interest.

    `added_products` is what the correction adds to the sum of `u u'`. A weight counts copies, of which one is left out.
    `moves` takes the place of `(I - B)^-1 u`, for equations in which leaving a subject out changes more than that.
    """
    shares = shares * np.minimum(weights, 1.0)[:, None, None]
    moves, copies = deleted(scores, shares) if moves is None else moves, np.maximum(weights, 1.0)
    along = np.sum(anchors @ shares * anchors, axis=2)
    wide = shares.reshape(-1, shares.shape[2])
    return Summary(
        added_products=(moves.T * weights) @ moves - (scores.T * weights) @ scores,
        leverage=(wide.T * np.repeat(copies, shares.shape[1])) @ wide,
        concentrations=copies @ along**2,
    )


def no_leverage(anchors: Floats) -> Summary:
    """Those sums of no subject."""
    count = anchors.shape[1]
    return leverage_sums(np.zeros((0, count)), np.zeros((0, count, count)), np.zeros(0), anchors)


def deleted(scores: Floats, shares: Floats) -> Floats:
    """`(I - B)^-1 u` for each subject, without the directions in which its leverage is one."""
    is_high = np.sum(shares**2, axis=(1, 2)) > 0.8  # which bounds the squared leverage
    moves = np.linalg.solve(np.eye(shares.shape[1]) - shares * ~is_high[:, None, None], scores[..., None])[..., 0]
    values, vectors = np.linalg.eigh(shares[is_high])
    left = np.where(values < 1 - _ALONE, 1 - values, np.inf)
    moves[is_high] = times(vectors, times(transposed(vectors), scores[is_high]) / left)
    return moves


def influential(partition: Partition, screens: Mapping[str, Floats]) -> Ints:
    """The subjects whose leverage is not negligible in one of some parts; with no part, all.

    `screens` has packed axes on which each part's columns have orthonormal cross-products.
    """
    chosen: Bools = np.full(len(partition.offsets) - 1, not screens)
    for part, axes in screens.items():
        squares, stretch = np.empty(partition.n_rows), max(_BATCH_ELEMENTS // axes.shape[1], 256)
        for start in range(0, partition.n_rows, stretch):
            values = on_axes(partition.columns[part], axes, rows := slice(start, start + stretch), len(squares[rows]))
            squares[rows] = np.einsum("ij,ij->i", values, values)
        chosen |= partition.subject_sums(squares) > NEGLIGIBLE
    return np.flatnonzero(chosen & (partition.subject_weights() > 0))


def padded(offsets: Ints, subjects: Ints, width: int) -> Iterator[tuple[Ints, Ints, Bools]]:
    """Batches of subjects of about equal length: those subjects, their rows (subjects, longest), and which are real."""
    sizes = np.diff(offsets)[subjects]
    classes = np.ceil(4 * np.log2(sizes))
    for own in np.unique(classes):
        alike, longest = subjects[classes == own], sizes[classes == own].max()
        count = max(_BATCH_ELEMENTS // (width * (longest + width)), 1)
        for batch in np.split(alike, range(count, len(alike), count)):
            rows, ends = offsets[batch, None] + np.arange(longest), offsets[batch + 1, None]
            yield batch, np.minimum(rows, ends - 1), rows < ends


def on_axes(columns: tuple[Any, ...], axes: Floats, rows: Any, shape: Any) -> Floats:
    """Some rows of these columns on packed axes, with the columns along a last axis. None is a column of ones."""
    values = np.empty((len(columns), int(np.prod(shape))))
    for out, column, shift in zip(values, columns, axes[0], strict=True):
        np.subtract(1.0 if column is None else column[rows].ravel(), shift, out=out, dtype=float)
    return (values.T @ axes[1:]).reshape(*np.atleast_1d(shape), -1)


def takes(design: Design, equations: int) -> Kinds:
    """The parameters that `sandwich.corrected` gives a step."""

    def are_anchors(value: Any) -> bool:
        count = len(value) if np.ndim(value) == 2 else 0
        return 0 < count <= equations + MOST_ANCHORS and numbers(count, equations).fits(value)

    screens = {part: maybe(axes_of(len(own))) for part, own in design.columns.items() if part in ("mean", "variance")}
    return {"whitener": numbers(equations, equations), "anchors": Kind(are_anchors), "screens": named(screens)}


def gives(design: Design, given: Given) -> Kinds:
    """Those of `leverage_sums`."""
    square = numbers(*given["whitener"].shape)
    return {"added_products": square, "leverage": square, "concentrations": numbers(len(given["anchors"]))}
