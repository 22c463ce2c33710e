"""The sums that correct a sandwich for leverage, for any estimating equations.

The equations are whitened, so that their information is the identity. A subject's score is then u, and its share of the
information B. Leaving it out would move the estimate by `(I - B)^-1 u`, where the plain sandwich takes u.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dlong.components import screen
from dlong.components.contracts import PRODUCTS, Given
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, numbers
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.linalg import times, transposed

#: The most contrasts whose degrees of freedom are summed, beside the coefficients themselves.
MOST_ANCHORS = 400
#: The most terms whose F tests' degrees of freedom are summed.
MOST_TERMS = 30
#: A leverage this close to one is one. The subject alone determines that direction, and has no residual in it.
_ALONE = 1e-7
_BATCH_ELEMENTS = 200_000
PURPOSE = "correct the standard errors for few subjects"
WORDS = {
    "added_products": PRODUCTS,
    "leverage": "the square of each subject's share of the information, summed over all subjects",
    "term_concentrations": "the square of each subject's share in a term's test, summed over all subjects",
    "concentrations": "the square of each subject's share in a contrast's variance, summed over all subjects",
}


def leverage_sums(
    scores: Floats, shares: Floats, weights: Floats, anchors: Floats, terms: Floats, moves: Floats | None = None
) -> Summary:
    """From some subjects' whitened scores (m, n) and shares (m, n, n).

    `anchors` are unit rows along the contrasts of interest, and each of the `terms` has orthonormal rows.
    `added_products` is what the correction adds to the sum of `u u'`. A weight counts copies, of which one is left out.
    `moves` takes the place of `(I - B)^-1 u`, for equations in which leaving a subject out changes more than that.
    """
    shares = shares * np.minimum(weights, 1.0)[:, None, None]
    copies, unseen = np.maximum(weights, 1.0), 0.0
    if moves is None:
        moves, unseen = _deleted(scores, shares)
    along = np.sum(anchors @ shares * anchors, axis=2)
    within = terms[:, None] @ shares @ transposed(terms)[:, None]
    wide = shares.reshape(-1, shares.shape[2])
    return Summary(
        added_products=(moves.T * weights) @ moves - (scores.T * weights) @ scores + unseen,
        leverage=(wide.T * np.repeat(copies, shares.shape[1])) @ wide,
        concentrations=copies @ along**2,
        term_concentrations=(np.einsum("kiaa->ki", within) ** 2 + np.sum(within**2, axis=(2, 3))) @ copies,
    )


def no_leverage(anchors: Floats, terms: Floats) -> Summary:
    """Those sums of no subject."""
    count = anchors.shape[1]
    return leverage_sums(np.zeros((0, count)), np.zeros((0, count, count)), np.zeros(0), anchors, terms)


def _deleted(scores: Floats, shares: Floats) -> tuple[Floats, Any]:
    """`(I - B)^-1 u` for each subject, and the sum of the projections on the directions in which a leverage is one.

    No residual shows the variance in those, so the working covariance stands in for it.
    """
    is_high = np.sum(shares**2, axis=(1, 2)) > 0.8  # which bounds the squared leverage
    moves = np.linalg.solve(np.eye(shares.shape[1]) - shares * ~is_high[:, None, None], scores[..., None])[..., 0]
    values, vectors = np.linalg.eigh(shares[is_high])
    left = np.where(values < 1 - _ALONE, 1 - values, np.inf)
    moves[is_high] = times(vectors, times(transposed(vectors), scores[is_high]) / left)
    alone = transposed(vectors)[np.isinf(left)]
    return moves, alone.T @ alone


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


def contrast_kinds(equations: Callable[[], int]) -> dict[str, Kind]:
    """Those of `anchors` and `terms`. The number of equations is asked for once the other parameters have passed."""

    def are_anchors(value: Any) -> bool:
        count = len(value) if np.ndim(value) == 2 else 0
        return 0 < count <= equations() + MOST_ANCHORS and numbers(count, equations()).fits(value)

    def are_terms(value: Any) -> bool:
        count, rows = np.shape(value)[:2] if np.ndim(value) == 3 else (0, 0)
        return count <= MOST_TERMS and 0 < rows <= equations() and numbers(count, rows, equations()).fits(value)

    return {"anchors": Kind(are_anchors), "terms": Kind(are_terms)}


def takes(design: Design, equations: int) -> Kinds:
    """The parameters that `sandwich.corrected` gives a step."""
    screens = screen.screens_kind(**screened_parts(design))
    return {"whitener": numbers(equations, equations), **contrast_kinds(lambda: equations), "screens": screens}


def screened_parts(design: Design) -> dict[str, int]:
    """The numbers of columns in a mixed model's mean and variance."""
    return {part: len(own) for part, own in design.columns.items() if part in ("mean", "variance")}


def gives(design: Design, given: Given) -> Kinds:
    """Those of `leverage_sums`."""
    square = numbers(*[given["anchors"].shape[1]] * 2)
    concentrations = {
        "concentrations": numbers(len(given["anchors"])),
        "term_concentrations": numbers(len(given["terms"])),
    }
    return {"added_products": square, "leverage": square, **concentrations}
