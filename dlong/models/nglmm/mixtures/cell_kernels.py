"""What one cell of the mesh does to the process, and the algebra of normal laws on its two states.

Within a cell the driver is white noise with mean `mu (v - 1)` and variance `tau^2 v` in each unit of time, and the
process's equation is solved exactly: `state = T state + G xi - mu g`, with `xi ~ N(mu v gamma e1, tau^2 v I)`. The
first column of G is `g / gamma`. So any mesh gives a normal driver the exact covariance.

The level is the first state. The symmetric Matern process is the exception: it is `F + B`, where F sums the driver's
past and B its future, each with the weight `exp(-kappa distance) / (2 kappa)`. B grows when it is run forwards, from a
flat start to a known end, and that is why no formula here subtracts one variance from another.
"""

from __future__ import annotations

import math

from dlong.jit import lean
from dlong.models.nglmm.kernels import EXPONENTIAL, INTEGRATED, MATERN, WALK, Pair, Square, Triple
from dlong.numerics.arrays import Floats

SYMMETRIC = MATERN + 1
#: A cell's row has T, g, `C = G G'`, their nine derivatives in log kappa, gamma and G's second column.
CELL_WIDTH, SLOPES, GAMMA = 21, 9, 18
_ENDLESS, _MOST_GROWTH = 45.0, 30.0  # kappa times a length
_STEP = 1e-5


@lean
def _moments(rate: float, h: float) -> Triple:
    """The integrals of `s^n exp(-rate s)` from 0 to h, for n up to 2."""
    x = rate * h
    e = math.exp(-x)
    if x < 1:
        series = 1.0
        for k in range(19, 3, -1):
            series = 1 + series * x / k
        second = e * h * h * h * series / 3
    else:
        second = (2 - e * (2 + x * (2 + x))) / (rate * rate * rate)
    first = (rate * second + h * h * e) / 2
    return rate * first + h * e, first, second


@lean
def _cell(kind: int, length: float, kappa: float, last: bool) -> tuple[Square, Pair, float, Pair]:
    """T, g, gamma and G's second column. A negative length stands for all time before the mesh, or if `last` after."""
    h = length if length > 0 else _ENDLESS / kappa
    if kind == WALK:
        return (1.0, 0.0, 0.0, 0.0), (h, 0.0), math.sqrt(h), (0.0, 0.0)
    if kind == INTEGRATED:
        return (1.0, h, 0.0, 1.0), (h * h / 2, h), math.sqrt(h), (h * math.sqrt(h / 12), 0.0)
    e = math.exp(-kappa * h)
    if kind == MATERN:
        (g2, g1, _), (c22, c12, c11) = _moments(kappa, h), _moments(2 * kappa, h)
        a, b = c11 * g2 - c12 * g1, c12 * g2 - c22 * g1
        root = math.sqrt(a * g2 - b * g1)
        return (e, e * h, 0.0, e), (g1, g2), root / math.sqrt(c11 * c22 - c12 * c12), (a / root, b / root)
    g = -math.expm1(-kappa * h) / kappa
    c, unit = g * (1 + e) / 2, 1 / (2 * kappa)
    if kind == EXPONENTIAL:
        return (e, 0.0, 0.0, 0.0), (g, 0.0), g / math.sqrt(c), (0.0, 0.0)
    if length < 0:
        return (0.0, 0.0, 0.0, 1.0), (0.0, -g * unit) if last else (g * unit, 0.0), g / math.sqrt(c), (0.0, 0.0)
    growth, odd = math.exp(min(kappa * h, _MOST_GROWTH)), unit * math.sqrt(max(c - h * e, 0.0) / 2)
    return (e, 0.0, 0.0, growth), (g * unit, -g * unit * growth), g / math.sqrt((c + h * e) / 2), (odd, odd * growth)


@lean
def fill_cells(kind: int, lengths: Floats, kappa: float, cells: Floats) -> None:
    """A row for each of a subject's sites that has a cell. The derivatives are central differences."""
    for k in range(len(lengths)):
        if lengths[k] == 0:
            continue
        for j in range(SLOPES):
            cells[k, SLOPES + j] = 0.0
        for turn in range(3 if kind >= EXPONENTIAL else 1):
            sign = (0.0, 1.0, -1.0)[turn]
            T, g, gamma, odd = _cell(kind, lengths[k], kappa * (1 + sign * _STEP), k > 0)
            a, b = g[0] / gamma, g[1] / gamma
            row = T + g + (a * a + odd[0] * odd[0], a * b + odd[0] * odd[1], b * b + odd[1] * odd[1])
            for j in range(SLOPES):
                if turn:
                    cells[k, SLOPES + j] += sign * row[j] / (2 * _STEP)
                else:
                    cells[k, j] = row[j]
            if not turn:
                cells[k, GAMMA], cells[k, GAMMA + 1], cells[k, GAMMA + 2] = gamma, odd[0], odd[1]


@lean
def read_cell(cells: Floats, k: int, at: int) -> tuple[Square, Pair, Triple]:
    """T, g and C, or from `SLOPES` on their derivatives."""
    T = cells[k, at], cells[k, at + 1], cells[k, at + 2], cells[k, at + 3]
    return T, (cells[k, at + 4], cells[k, at + 5]), (cells[k, at + 6], cells[k, at + 7], cells[k, at + 8])


@lean
def apply(T: Square, x: Pair) -> Pair:
    """`T x`."""
    return T[0] * x[0] + T[1] * x[1], T[2] * x[0] + T[3] * x[1]


@lean
def turned(T: Square) -> Square:
    """The transpose."""
    return T[0], T[2], T[1], T[3]


@lean
def form(A: Triple, x: Pair, y: Pair) -> float:
    """`x' A y`."""
    return x[0] * (A[0] * y[0] + A[1] * y[1]) + x[1] * (A[1] * y[0] + A[2] * y[1])


@lean
def trace(A: Triple, B: Triple) -> float:
    """That of `A B`."""
    return A[0] * B[0] + 2 * A[1] * B[1] + A[2] * B[2]


@lean
def determinant(A: Triple) -> float:
    """Never below zero."""
    return max(A[0] * A[2] - A[1] * A[1], 0.0)


@lean
def fuse(A: Triple, B: Triple) -> tuple[Triple, float]:
    """`(A^-1 + B)^-1` and `1 / det(I + A B)`, where either matrix may be singular.

    For a variance and an information this is the variance given both. For an information and a variance it is the
    information that is left once that variance has blurred it.
    """
    d = determinant(A)
    scale = 1 / (1 + max(trace(A, B), 0.0) + d * determinant(B))
    return ((A[0] + d * B[2]) * scale, (A[1] - d * B[1]) * scale, (A[2] + d * B[0]) * scale), scale


@lean
def carry(A: Triple, a: Pair, B: Triple, b: Pair, scale: float) -> Pair:
    """`(I + A B)^-1 (a - A b)`, the vector that goes with `fuse`, given its scale."""
    d = determinant(A)
    u, w = A[2] * a[0] - A[1] * a[1] - d * b[0], A[0] * a[1] - A[1] * a[0] - d * b[1]
    return (
        (a[0] - A[0] * b[0] - A[1] * b[1] + B[2] * u - B[1] * w) * scale,
        (a[1] - A[1] * b[0] - A[2] * b[1] + B[0] * w - B[1] * u) * scale,
    )
