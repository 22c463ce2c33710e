"""The weight `C^+` of a block's moments, which are often redundant, and often nearly so.

Each coefficient's first moment is always kept. The second moments are regressed on the first, and what is left of
them is measured against their own variance. No recoding of the design changes those shares, so it changes no fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, inverse_root, symmetric

#: A direction with this share of the variance counts half. A sharp cut would let rounding choose between two fits.
NULL_SHARE = 1e-8
_LEAST_SPREAD = 1e-13  # of the greatest, both relative to the information
_LEAST_DISPERSION = 1e-22  # in the outcome's variances
_NEARLY_ALL, _MOST = 0.997, 0.9
_NO_VARIANCE, _INFORMATIVE = 1e-6, 1e-4  # shares of the variance, and of the squared slope


class DegenerateMomentsError(ArithmeticError):
    """A combination of the moments depends on the coefficients, along `direction`, and yet has no variance."""

    def __init__(self, direction: Floats, first: bool) -> None:
        super().__init__(direction, first)
        self.direction, self.first = direction, first


class Weighting(NamedTuple):
    """`root' root = C^+`. The first rows of `root` whiten the first moments."""

    root: Floats
    rank: int


def weigh(spread: Floats, slope: Floats, null_share: float = NULL_SHARE, final: bool = True) -> Weighting:
    """The weighting of moments with the spread C and the slope S. Unless it is `final`, more may yet be dropped."""
    m = slope.shape[1]
    axes = inverse_root(slope[:m])
    values, vectors = np.linalg.eigh(symmetric(axes.T @ spread[:m, :m] @ axes))
    if values[0] <= _LEAST_SPREAD * values[-1] + _LEAST_DISPERSION:
        raise DegenerateMomentsError(axes @ vectors[:, 0], first=True)
    white = (axes @ vectors / np.sqrt(values)).T
    if len(spread) == m:
        return Weighting(white, m)

    explained, second = white @ spread[m:, :m] @ white.T, symmetric(white @ spread[m:, m:] @ white.T)
    scale = max(np.linalg.eigvalsh(second)[-1], 1.0)
    values, vectors = np.linalg.eigh(second - explained @ explained.T)
    remainders = vectors.T @ np.hstack([-explained @ white, white])

    # The slope of a redundant moment is redundant too. Otherwise, dropping the moment would hide a fault.
    slopes = np.linalg.solve((white @ slope[:m]).T, (remainders @ slope).T).T
    lost = np.sum(slopes**2, axis=1) * (values < _NO_VARIANCE * scale)
    if final and lost.max() > _INFORMATIVE * scale:
        raise DegenerateMomentsError(np.linalg.solve(white @ slope[:m], slopes[np.argmax(lost)]), first=False)

    floor = null_share * scale
    used = values > 1e-3 * floor
    shares = 1 / (1 + (floor / values[used]) ** 2)
    root = np.vstack([np.hstack([white, 0 * white]), np.sqrt(shares / values[used])[:, None] * remainders[used]])
    return Weighting(root, m + round(shares.sum()))


def without_thin(root: Floats, spread: Floats, trimmed: Floats, small: float) -> Floats:
    """A projection of the moments that removes the directions of the second ones on which few subjects vary.

    A few missing rows on a regular grid make such directions, whose weight grows without bound as the estimate fits
    those subjects. They turn with the estimate, so the directions that nobody varies on go too. `trimmed` is the spread
    without the subjects of high leverage, whitened by `root`. A direction goes if they hold nearly all of its
    variance, or most of it where that is a `small` share of the second moments'.
    """
    m, remainders = root.shape[1] // 2, root[root.shape[1] // 2 :]
    left = trimmed[m:, m:] - trimmed[m:, :m] @ np.linalg.pinv(trimmed[:m, :m], 1e-10) @ trimmed[:m, m:]
    held, vectors = np.linalg.eigh(symmetric(remainders @ spread @ remainders.T - left))
    white = root[:m, :m]
    directions = np.linalg.solve(white.T, remainders[:, m:].T @ vectors)
    shares = 1 / np.sum(directions**2, axis=0) / np.linalg.eigvalsh(symmetric(white @ spread[m:, m:] @ white.T))[-1]
    if not (thin := (held > _NEARLY_ALL) | ((held > _MOST) & (shares < small))).any():
        return np.eye(2 * m)
    kept = np.linalg.qr(np.hstack([directions[:, thin], directions[:, ~thin]])).Q[:, thin.sum() :]
    return block_diagonal(np.eye(m), np.linalg.solve(white, kept @ kept.T @ white))
