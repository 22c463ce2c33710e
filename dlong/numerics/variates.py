"""Random numbers inside kernels. A stream is one unsigned 64-bit counter in an array, which each draw advances.

The generator is SplitMix64. Its state is a single word, so every subject can have a stream of its own.
"""

from __future__ import annotations

import math

import numpy as np

from dlong.jit import lean
from dlong.numerics.arrays import Array, Floats

_STRIDE, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_LAYERS, _TAIL = 256, 3.6541528853610088  # where the tail of a ziggurat with so many layers begins
_TINY, _MOST_TRIES = 1e-300, 200


def _ziggurat() -> Floats:
    """The right edges of layers of equal area under `exp(-x^2 / 2)`, lowest first. The lowest includes the tail."""
    area = _TAIL * math.exp(-(_TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@lean
def _bits(stream: Array) -> int:
    """63 random bits."""
    stream[0] += _STRIDE
    z = stream[0]
    z = (z ^ z >> np.uint64(30)) * _FIRST
    z = (z ^ z >> np.uint64(27)) * _SECOND
    return np.int64((z ^ z >> np.uint64(31)) >> np.uint64(1))  # type: ignore[return-value]


@lean
def uniform(stream: Array) -> float:
    """Strictly between zero and one."""
    return ((_bits(stream) >> 11) + 0.5) * 2.0**-52


@lean
def normal(stream: Array) -> float:
    """Standard normal, by the ziggurat method."""
    while True:
        bits = _bits(stream)
        layer = bits & (_LAYERS - 1)
        x = (((bits >> 11) + 0.5) * 2.0**-51 - 1) * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = -math.log(uniform(stream)) / _TAIL
                if beyond * beyond < -2 * math.log(uniform(stream)):
                    return math.copysign(_TAIL + beyond, x)
        if _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x * x / 2):
            return x


@lean
def inverse_gaussian(stream: Array, shape: float) -> float:
    """With mean one: one of the two roots of `shape (v - 1)^2 / v = z^2`."""
    y = normal(stream) ** 2 / (2 * shape)
    larger = 1 + y + math.sqrt(y * (2 + y))
    return larger if uniform(stream) * (1 + larger) < 1 else 1 / larger


@lean
def _fall(A: float, B: float, x: float) -> tuple[float, float, float]:
    """`A (e^x - 1 - x) + B (e^-x - 1 + x)`, its derivative, and `e^x`."""
    grown = math.exp(x)
    if abs(x) < 1e-3:
        up, down = x * x * (0.5 + x * (1 / 6 + x / 24)), x * x * (0.5 - x * (1 / 6 - x / 24))
    else:
        up, down = grown - 1 - x, 1 / grown - 1 + x
    return A * up + B * down, A * (up + x) - B * (down - x), grown


@lean
def _tangent(A: float, B: float, width: float) -> tuple[float, float]:
    """Where the tangent at a fall of about one leaves the top, and the length over which it falls by one."""
    x = min(math.log(1 + 1 / A + width), 1 / B + width)
    fall, slope, _ = _fall(A, B, x)
    return x - fall / slope, 1 / slope


@lean
def gig(stream: Array, p: float, a: float, b: float) -> float:
    """Generalised inverse Gaussian, with a density like `v^(p-1) exp(-(a v + b / v) / 2)`. One of a and b may be zero.

    The logarithm has a concave log density, which falls from its mode as `_fall` says. So a flat top between two
    tangents bounds it, and at least three draws in four are accepted, whatever the parameters.
    Impossible ones give NaN.
    """
    larger = (math.sqrt(p * p + a * b) + abs(p)) / 2
    smaller = max(a * b / (4 * larger), _TINY)
    A, B, mode = (larger, smaller, 2 * larger / a) if p > 0 else (smaller, larger, b / (2 * larger))
    width = math.sqrt(2 / (A + B))
    (right, right_tail), (left, left_tail) = _tangent(A, B, width), _tangent(B, A, width)
    area = left_tail + left + right + right_tail
    for _ in range(_MOST_TRIES if 0 < area < math.inf else 0):
        x, drop = uniform(stream) * area - left_tail - left, 0.0
        if x > right:
            drop = -math.log((x - right) / right_tail)
            x = right + drop * right_tail
        elif x < -left:
            drop = -math.log((-left - x) / left_tail)
            x = -left - drop * left_tail
        fall, _, grown = _fall(A, B, x)
        excess, u = fall - drop, uniform(stream)
        if u < 1 - excess or (u * (1 + excess) < 1 and u < math.exp(-excess)):
            return mode * grown
    return math.nan


@lean
def gamma(stream: Array, shape: float) -> float:
    """With mean one. A small shape gives numbers that underflow to zero."""
    return gig(stream, shape + 1, 2 * shape, 0.0) * uniform(stream) ** (1 / shape)
