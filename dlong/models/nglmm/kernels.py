"""The Kalman filter of a Gaussian process that is seen with noise, at irregular times.

The state is the process and its slope. Between rows it moves as `state = F state + N(0, Q)`. Several columns are
filtered at once, since they share all variances. Rows are in time order within subjects.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlong.jit import helper, kernel
from dlong.numerics.arrays import Bools, Bools1, Floats, Floats1, Floats2, Floats3, Ints1

NONE, WALK, INTEGRATED, EXPONENTIAL, MATERN = range(5)
PREDICTED, UPDATED, SMOOTHED = range(3)
Pair = tuple[float, float]
Triple = tuple[float, float, float]  # the entries 11, 12 and 22 of a symmetric matrix
Square = tuple[float, float, float, float]  # by rows


class Process(NamedTuple):
    """`driver` is the variance of the white noise that drives it, and `noise` that of the measurements."""

    kind: int
    driver: float
    kappa: float
    noise: float


@helper
def _transition(process: Process, times: Floats, row: int, first: bool) -> tuple[Square, Triple]:
    """F and Q up to a row. A walk starts from zero at time zero, and the others start stationary."""
    d, k, v = times[row] - (0.0 if first else times[row - 1]), process.kappa, process.driver
    if process.kind == INTEGRATED:
        return (1.0, d, 0.0, 1.0), (v * d**3 / 3, v * d**2 / 2, v * d)
    if process.kind == EXPONENTIAL:
        left = 1.0 if first else -math.expm1(-2 * k * d)
        return (0.0 if first else math.exp(-k * d), 0.0, 0.0, 0.0), (v / (2 * k) * left, 0.0, 0.0)
    if process.kind == MATERN:
        x = 0.0 if first else k * d
        e, level, slope = 0.0 if first else math.exp(-x), v / (4 * k**3), v / (4 * k)
        Q = (
            level * (1 - e * e * (1 + 2 * x * (1 + x))),
            v * (e * x / k) ** 2 / 2,
            slope * (1 - e * e * (1 - 2 * x * (1 - x))),
        )
        return (e * (1 + x), e * x / k, -e * x * k, e * (1 - x)), Q
    return (1.0, 0.0, 0.0, 0.0), (v * d if process.kind == WALK else 0.0, 0.0, 0.0)


@helper
def congruence(F: Square, P: Triple, Q: Triple) -> Triple:
    """`F P F' + Q`."""
    a, b = F[0] * P[0] + F[1] * P[1], F[0] * P[1] + F[1] * P[2]
    c, d = F[2] * P[0] + F[3] * P[1], F[2] * P[1] + F[3] * P[2]
    return a * F[0] + b * F[1] + Q[0], a * F[2] + b * F[3] + Q[1], c * F[2] + d * F[3] + Q[2]


@helper
def _move(F: Square, means: Floats) -> None:
    for j in range(len(means)):
        means[j, 0], means[j, 1] = F[0] * means[j, 0] + F[1] * means[j, 1], F[2] * means[j, 0] + F[3] * means[j, 1]


@helper
def _update(means: Floats, P: Triple, noise: float, values: Floats, out: Floats, row: int) -> Triple:
    """Take in a row, and store its standardised innovations."""
    f = P[0] + noise
    root, level, slope = 1 / math.sqrt(f), P[0] / f, P[1] / f
    for j in range(len(means)):
        innovation = values[j, row] - means[j, 0]
        out[j, row] = innovation * root
        means[j, 0] += level * innovation
        means[j, 1] += slope * innovation
    return noise * level, noise * slope, P[2] - P[1] * slope


@kernel
def whiten(process: Process, times: Floats1, offsets: Ints1, values: Floats2, out: Floats2, logs: Floats1) -> None:
    """Set `out` to `R^-1/2 values`, both (columns, rows), and `logs` to each subject's `log det R`."""
    means = np.empty((len(values), 2))
    for i in range(len(offsets) - 1):
        means[:], P, logs[i] = 0.0, (0.0, 0.0, 0.0), 0.0
        for row in range(offsets[i], offsets[i + 1]):
            F, Q = _transition(process, times, row, row == offsets[i])
            _move(F, means)
            P = congruence(F, P, Q)
            logs[i] += math.log(P[0] + process.noise)
            P = _update(means, P, process.noise, values, out, row)


class States(NamedTuple):
    """For each row. `gram` sums the products of the standardised innovations that its state has seen."""

    means: Floats3  # (rows, columns, 2)
    variances: Floats2  # (rows, 3)
    gram: Floats3  # (rows, columns, columns)


@kernel
def states(
    process: Process, times: Floats1, offsets: Ints1, values: Floats2, seen: Bools1, stage: int, out: States
) -> None:
    """Each row's state given the rows before it, given those and itself, or given all its subject's."""
    width = len(values)
    means, gram, white = np.empty((width, 2)), np.empty((width, width)), np.zeros((width, len(times)))
    for i in range(len(offsets) - 1):
        means[:], gram[:], P = 0.0, 0.0, (0.0, 0.0, 0.0)
        for row in range(offsets[i], offsets[i + 1]):
            F, Q = _transition(process, times, row, row == offsets[i])
            _move(F, means)
            P = congruence(F, P, Q)
            _record(out, row, means, P, gram)
            if seen[row]:
                P = _update(means, P, process.noise, values, white, row)
                for j in range(width * width):
                    gram[j // width, j % width] += white[j // width, row] * white[j % width, row]
                if stage == UPDATED:
                    _record(out, row, means, P, gram)
        if stage == SMOOTHED:
            _smooth(process, times, offsets[i], offsets[i + 1], white, seen, gram, out)


@helper
def _record(out: States, row: int, means: Floats, P: Triple, gram: Floats) -> None:
    out.variances[row, 0], out.variances[row, 1], out.variances[row, 2] = P
    for j in range(len(means)):
        out.means[row, j, 0], out.means[row, j, 1] = means[j, 0], means[j, 1]
        for other in range(len(means)):
            out.gram[row, j, other] = gram[j, other]


@helper
def _smooth(
    process: Process, times: Floats, start: int, stop: int, white: Floats, seen: Bools, gram: Floats, out: States
) -> None:
    """The backward recursion in r and N, which inverts no variance and so allows one of zero."""
    r, N, means = np.zeros((len(white), 2)), (0.0, 0.0, 0.0), np.empty((len(white), 2))
    for row in range(stop - 1, start - 1, -1):
        P = (out.variances[row, 0], out.variances[row, 1], out.variances[row, 2])
        if seen[row]:
            f = P[0] + process.noise
            left = (process.noise / f, -P[1] / f, 0.0, 1.0)
            _move(left, r)
            N = congruence(left, N, (1 / f, 0.0, 0.0))
            for j in range(len(r)):
                r[j, 0] += white[j, row] / math.sqrt(f)
        for j in range(len(r)):
            means[j, 0] = out.means[row, j, 0] + P[0] * r[j, 0] + P[1] * r[j, 1]
            means[j, 1] = out.means[row, j, 1] + P[1] * r[j, 0] + P[2] * r[j, 1]
        _record(out, row, means, congruence((P[0], P[1], P[1], P[2]), (-N[0], -N[1], -N[2]), P), gram)
        F = _transition(process, times, row, row == start)[0]
        _move((F[0], F[2], F[1], F[3]), r)
        N = congruence((F[0], F[2], F[1], F[3]), N, (0.0, 0.0, 0.0))


@kernel
def draw(process: Process, times: Floats1, offsets: Ints1, normals: Floats1, out: Floats1) -> None:
    """Set `out` to the process plus noise, from a standard normal number for each row. It undoes `whiten`."""
    means, value, white = np.empty((1, 2)), np.empty((1, len(times))), np.empty((1, len(times)))
    for i in range(len(offsets) - 1):
        means[:], P = 0.0, (0.0, 0.0, 0.0)
        for row in range(offsets[i], offsets[i + 1]):
            F, Q = _transition(process, times, row, row == offsets[i])
            _move(F, means)
            P = congruence(F, P, Q)
            out[row] = value[0, row] = means[0, 0] + math.sqrt(P[0] + process.noise) * normals[row]
            P = _update(means, P, process.noise, value, white, row)
