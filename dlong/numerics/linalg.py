"""Small dense linear algebra for the driver, where columns may differ in scale by many powers of ten."""

from __future__ import annotations

import numpy as np

from dlong.numerics.arrays import Floats


def unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """`matrix / outer(scale, scale)` with ones on the diagonal, and that scale. Zero rows stay zero."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return matrix / scale / scale[:, None], scale


def inverse_root(matrix: Floats) -> Floats:
    """The upper triangular `T` with `T' matrix T = I`. Raises `LinAlgError` unless positive definite."""
    unit, scale = unit_diagonal(matrix)
    if not np.isfinite(unit).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    return np.triu(np.linalg.inv(np.linalg.cholesky(unit).T)) / scale[:, None]


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return root @ root.T


def pseudo_inverse(matrix: Floats) -> Floats:
    """The inverse, or for the singular information of a failed fit a finite stand-in with huge variances."""
    try:
        return inverse(matrix)
    except np.linalg.LinAlgError:
        unit, scale = unit_diagonal(np.nan_to_num(matrix))
        values, vectors = np.linalg.eigh(unit)
        return (vectors / np.maximum(values, 1e-15)) @ vectors.T / scale / scale[:, None]


def symmetric(matrix: Floats) -> Floats:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def square_root(matrix: Floats) -> Floats:
    """A square `L` with `L L' = matrix`, for a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return np.sqrt(np.abs(np.diag(matrix)))[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def block_diagonal(*blocks: Floats) -> Floats:
    """Square blocks along the diagonal."""
    out = np.zeros((sum(map(len, blocks)),) * 2)
    start = 0
    for block in blocks:
        out[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return out


def first_dependent(gram: Floats, floor: Floats | float) -> tuple[int, list[int]] | None:
    """The first column that earlier ones explain, and those that it needs; None if there is none.

    A column is explained when what is left of its sum of squares is at most the fraction `floor`.
    """
    unit, _ = unit_diagonal(gram)
    floors = np.broadcast_to(floor, len(unit))
    factor = np.zeros_like(unit)
    for j in range(len(unit)):
        remainder = unit[j:, j] - factor[j:, :j] @ factor[j, :j]
        if not remainder[0] > floors[j]:
            coefficients = np.abs(np.linalg.solve(factor[:j, :j].T, factor[j, :j]))
            return j, np.flatnonzero(coefficients > 1e-5 * coefficients.max(initial=0.0)).tolist()
        factor[j:, j] = remainder / np.sqrt(remainder[0])
    return None
