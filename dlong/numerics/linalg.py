"""Small dense linear algebra for the driver, where columns may differ in scale by many powers of ten.

All but `pseudo_inverse` and the last four functions also take stacks of matrices, (..., n, n).
"""

from __future__ import annotations

import numpy as np

from dlong.numerics.arrays import Bools, Floats


def diagonal(matrix: Floats) -> Floats:
    """The diagonal."""
    return matrix.diagonal(axis1=-2, axis2=-1)


def transposed(matrix: Floats) -> Floats:
    """The transpose."""
    return matrix.swapaxes(-1, -2)


def times(matrix: Floats, vector: Floats) -> Floats:
    """The product with a vector."""
    return (matrix @ vector[..., None])[..., 0]


def unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """`matrix / outer(scale, scale)` with ones on the diagonal, and that scale. Zero rows stay zero."""
    scale = np.sqrt(np.abs(diagonal(matrix)))
    scale[scale == 0] = 1.0
    return matrix / scale[..., None, :] / scale[..., None], scale


def inverse_root(matrix: Floats) -> Floats:
    """The upper triangular `T` with `T' matrix T = I`. Raises `LinAlgError` unless positive definite."""
    unit, scale = unit_diagonal(matrix)
    if not np.isfinite(unit).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    return np.triu(np.linalg.inv(transposed(np.linalg.cholesky(unit)))) / scale[..., None]


def is_definite(matrix: Floats, floor: float) -> Bools:
    """Whether the matrix is finite, and with a unit diagonal has no eigenvalue below `floor`."""
    finite = np.asarray(np.isfinite(matrix).all(axis=(-1, -2)))
    unit = unit_diagonal(np.where(finite[..., None, None], matrix, 0.0))[0]
    try:  # the usual case, at a tenth of the cost
        np.linalg.cholesky(unit - floor * np.eye(unit.shape[-1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(unit)[..., 0] > floor
    return finite


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return root @ transposed(root)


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
    return (matrix + transposed(matrix)) / 2


def square_root(matrix: Floats) -> Floats:
    """A square `L` with `L L' = matrix`, for a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return np.sqrt(np.abs(diagonal(matrix)))[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def turned_over(hessian: Floats, products: Floats) -> Floats:
    """A Hessian with its negative curvature turned over, and with none that is tiny beside the `products` of scores."""
    scale = np.sqrt(np.abs(np.diag(hessian)) + np.diag(products))
    scales = np.outer(scale, scale) + 1e-300
    values, vectors = np.linalg.eigh(hessian / scales)
    root = inverse_root((vectors * np.maximum(np.abs(values), 1e-14)) @ vectors.T + products / scales)
    values, vectors = np.linalg.eigh(root.T @ (hessian / scales) @ root)
    axes = np.linalg.solve(root.T, vectors)
    return (axes * np.maximum(np.abs(values), 0.02)) @ axes.T * scales


def block_diagonal(*blocks: Floats) -> Floats:
    """Blocks along the diagonal."""
    out, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        out[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return out


def cholesky(matrix: Floats, floors: Floats) -> Floats:
    """The lower triangular factor of a positive semi-definite matrix. A pivot up to its floor gives a zero column."""
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        remainder = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if remainder[0] > floors[j]:
            factor[j:, j] = remainder / np.sqrt(remainder[0])
    return factor


def first_dependent(gram: Floats, floor: Floats | float) -> tuple[int, list[int]] | None:
    """The first column that earlier ones explain, and those that it needs; None if there is none.

    A column is explained when what is left of its sum of squares is at most the fraction `floor`.
    """
    factor = cholesky(unit_diagonal(gram)[0], np.broadcast_to(floor, len(gram)))
    if diagonal(factor).all():
        return None
    j = int(np.argmax(diagonal(factor) == 0))
    coefficients = np.abs(np.linalg.solve(factor[:j, :j].T, factor[j, :j]))
    return j, np.flatnonzero(coefficients > 1e-5 * coefficients.max(initial=0.0)).tolist()
