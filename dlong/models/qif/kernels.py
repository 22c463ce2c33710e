"""The extended scores of runs, and their derivatives. A run is one subject's rows in one block, in time order.

With the design row d, the mean's variance function A and a canonical link, let `u = A^1/2 d` and
`e = A^-1/2 (y - mu)`. A run's extended score stacks `U e` and `U M e`, and so its expected slope stacks `U U'` and
`U M U'`. No kernel forms M.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.jit import helper, kernel, out_of_line
from dlong.numerics.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints1, Ints2
from dlong.numerics.products import add_products
from dlong.numerics.simd import WIDTH, above, exp, fill, fma, load, store, total
from dlong.numerics.stacks import view
from dlong.numerics.tiles import Columns, Subjects, Tile, new_buffer, over_rows, read_tile

_GAUSSIAN, _BINOMIAL, _POISSON = range(3)
_INDEPENDENCE, _AR1, _EXCHANGEABLE = range(3)
#: A tile begins with these columns, and the covariates follow. The roots are ones, or those of the rows' weights.
ROOTS, TIME, OFFSET, OUTCOME, COVARIATES = range(5)
_LARGEST_LOGIT = 300.0


class Shape(NamedTuple):
    """The model, as a kernel sees it."""

    varying: int  # how many of the covariates are multiplied by the Legendre polynomials
    degree: int
    family: int
    correlation: int
    tied: bool  # whether any subject has two rows at one time


class Runs(NamedTuple):
    """The runs of one block after another. Those of block j are `firsts[j]` to `firsts[j + 1]`."""

    starts: Ints1
    sizes: Ints1
    weights: Floats1
    owners: Ints1  # the subjects' positions
    firsts: Ints1


class Point(NamedTuple):
    """Each block's bounds and coefficients, and the multipliers `w = C^+ g` if derivatives are wanted."""

    edges: Floats1
    theta: Floats2  # (blocks, m)
    duals: Floats2  # (blocks, 2 m), or empty


class Out(NamedTuple):
    """What `extended_scores` fills. G is minus the derivative of a run's score g. Sums over runs are weighted."""

    scores: Floats3  # (subjects, blocks, moments): g
    dual_scores: Floats3  # (subjects, blocks, m): G'w
    slopes: Floats3  # (blocks, moments, m): the sum of the expected slopes; of `U U'` only the lower triangle
    responses: Floats3  # (blocks, moments, m): the sum of (1 - g'w) G
    curvatures: Floats3  # (blocks, m, m): the derivative of `slopes' w`


@kernel
def cut_series(times: Floats1, offsets: Ints1, edges: Floats1, cuts: Ints2) -> None:
    """Set `cuts[j, i]` to subject i's first row whose time is at least `edges[j]`."""
    for i in range(len(offsets) - 1):
        low = offsets[i]
        for j in range(len(edges)):
            high = offsets[i + 1]
            while low < high:
                middle = (low + high) // 2
                if times[middle] < edges[j]:
                    low = middle + 1
                else:
                    high = middle
            cuts[j, i] = low


@kernel
def extended_scores(columns: Columns, runs: Runs, shape: Shape, point: Point, out: Out) -> None:
    """Add up every block's runs. The rows of a tile are scaled by the root of their subject's weight."""
    read, (moments, m), deriving = len(columns.kinds), out.slopes.shape[1:], point.duals.size > 0
    first = read + 4  # after e, M e, the rate at which u grows with the predictor, and a spare row
    buffer = new_buffer(Subjects(runs.starts, runs.sizes, runs.weights, True), first + moments + 3 * m * deriving)
    for block in range(len(runs.firsts) - 1):
        a, b = runs.firsts[block], runs.firsts[block + 1]
        subjects, start = Subjects(runs.starts[a:b], runs.sizes[a:b], runs.weights[a:b], True), 0
        while start < b - a:
            tile = read_tile(buffer, columns, subjects, start)
            values, sizes, owners = tile.values, subjects.sizes[start:], runs.owners[a + start :]
            flat = view(values, (values.shape[0], values.shape[1] * values.shape[2]))
            U = flat[first : first + m]
            _expand(flat, read, U, shape, point.edges[block], point.edges[block + 1])
            _standardise(flat, read, U, shape.family, point.theta[block], tile.row_roots)
            add_products(out.slopes[block, :m], U, U)
            if moments > m:
                _apply_basis(flat[first + m : first + moments], U, tile, sizes, shape)
                add_products(out.slopes[block, m:], flat[first + m : first + moments], U)
            scores = over_rows(tile.shared, values[first : first + moments], values[read : read + 1])
            _hand_over(out.scores, block, scores, tile, owners)
            if deriving:
                if shape.family != _GAUSSIAN:
                    _apply_basis(flat[read + 1 : read + 2], flat[read : read + 1], tile, sizes, shape)
                _derive(flat, read, m, shape.family != _GAUSSIAN, point.duals[block], scores, tile.row_roots)
                add_products(out.responses[block], flat[first + 2 * m : first + 4 * m], U)
                if shape.family != _GAUSSIAN:
                    add_products(out.curvatures[block], flat[first + 4 * m :], U)
                dual_scores = over_rows(tile.shared, values[first : first + m], values[read + 3 : read + 4])
                _hand_over(out.dual_scores, block, dual_scores, tile, owners)
            start += tile.count


@helper
def _expand(flat: Floats, read: int, D: Floats, shape: Shape, low: float, high: float) -> None:
    """The design: each varying covariate times the Legendre polynomials on [low, high], and then the others."""
    order, middle, scale = shape.degree + 1, fill((low + high) / 2), fill(2 / (high - low))
    for u in range(shape.varying):
        for k in range(0, flat.shape[1], WIDTH):
            store(D, (u * order, k), load(flat, (COVARIATES + u, k)))
        for n in range(1, order):
            row, rise, fall = u * order + n, fill((2 * n - 1) / n) * scale, fill((n - 1) / n)
            earlier = row - min(n, 2)
            for k in range(0, flat.shape[1], WIDTH):
                s = rise * (load(flat, (TIME, k)) - middle)
                store(D, (row, k), s * load(D, (row - 1, k)) - fall * load(D, (earlier, k)))
    for j in range(COVARIATES + shape.varying, read):
        for k in range(0, flat.shape[1], WIDTH):
            store(D, (len(D) - read + j, k), load(flat, (j, k)))


@helper
def _standardise(flat: Floats, read: int, D: Floats, family: int, theta: Floats, row_roots: Floats) -> None:
    """Turn the design into U, and store e and the rate k, for which `du = k u u' dtheta`."""
    zero, half, one, bound, lane = fill(0.0), fill(0.5), fill(1.0), fill(_LARGEST_LOGIT), 0
    for k in range(0, flat.shape[1], WIDTH):
        eta, y, root = load(flat, (OFFSET, k)), load(flat, (OUTCOME, k)), load(row_roots, (lane,))
        for j in range(len(D)):
            eta = fma(load(D, (j, k)), fill(theta[j]), eta)
        if family == _GAUSSIAN:
            deviation, e, rate = one, y - eta, zero
        else:
            if family == _BINOMIAL:
                eta = eta - above(eta, bound, eta - bound) - above(zero - eta, bound, eta + bound)
            up = exp(half * eta)
            down = one / up
            if family == _BINOMIAL:
                deviation, e, rate = one / (up + down), y * down - (one - y) * up, half * (down - up) / root
            else:
                deviation, e, rate = up, y * down - up, half * down / root
        root = root * load(flat, (ROOTS, k))
        store(flat, (read, k), root * e)
        store(flat, (read + 2, k), rate)
        for j in range(len(D)):
            store(D, (j, k), root * deviation * load(D, (j, k)))
        lane = lane + WIDTH if lane + WIDTH < len(row_roots) else 0


@helper
def _apply_basis(out: Floats, rows: Floats, tile: Tile, sizes: Ints, shape: Shape) -> None:
    """`out = rows M`. What it leaves in the padding only ever meets zeros."""
    out_of_line()
    size, lanes = rows.shape[1], tile.values.shape[2]
    stride = 1 if tile.shared else lanes
    for j in range(len(rows)):
        if shape.correlation == _EXCHANGEABLE:
            for lane in range(0, lanes, WIDTH):
                sums = fill(0.0)
                for k in range(lane, size, lanes):
                    sums = sums + load(rows, (j, k))
                sums = fill(total(sums)) if tile.shared else sums
                for k in range(lane, size, lanes):
                    store(out, (j, k), sums - load(rows, (j, k)))
        elif shape.tied:
            for k in range(0, size, WIDTH):
                store(out, (j, k), fill(0.0))
            for lane in range(tile.count):
                _link_ties(
                    out[j], rows[j], view(tile.values, (tile.values.size,))[TIME * size :], lane, sizes[lane], stride
                )
        else:
            for k in range(0, size, WIDTH):
                before = load(rows, (j, k - stride)) if k >= stride else fill(0.0)
                after = load(rows, (j, k + stride)) if k + stride + WIDTH <= size else fill(0.0)
                store(out, (j, k), before + after)
            if tile.shared:  # the vectors at both ends lack one side
                for k in range(1, WIDTH):
                    out[j, k] += rows[j, k - 1]
                    out[j, size - 1 - k] += rows[j, size - k]


@helper
def _link_ties(out: Floats, row: Floats, times: Floats, first: int, count: int, stride: int) -> None:
    """The AR-1 basis of one run, averaged over all orders of its tied rows.

    Two of a rows at one time are neighbours in the share 2/a of those orders. One of them and one of b rows at the
    next time are neighbours in the share 1/(a b).
    """
    earlier, start, end, earlier_mean = first, first, first + count * stride, 0.0
    while start < end:
        stop, tied, sums = start, 0, 0.0
        while stop < end and times[stop] == times[start]:
            stop, tied, sums = stop + stride, tied + 1, sums + row[stop]
        for k in range(start, stop, stride):
            out[k] = (2 * (sums - row[k]) + earlier_mean) / tied
        for k in range(earlier, start, stride):
            out[k] += sums / tied * stride / (start - earlier)
        earlier, start, earlier_mean = start, stop, sums / tied


@helper
def _derive(flat: Floats, read: int, m: int, curved: bool, w: Floats, scores: Floats, row_roots: Floats) -> None:
    """After U and M U, store the left factors of `responses` and `curvatures`, and in the spare row that of G'w.

    `G = L U'`, where L stacks U and `(1 + k e) M U - k (M e) U`.
    """
    U, one, lanes = read + 4, fill(1.0), len(row_roots)
    shares, lane = np.empty(lanes), 0
    for s in range(0, lanes, WIDTH):
        product, root = fill(0.0), load(row_roots, (s,))
        for j in range(2 * m):
            product = fma(load(scores, (j, 0, s)), fill(w[j]), product)
        store(shares, (s,), one - product / (root * root))
    for k in range(0, flat.shape[1], WIDTH):
        share, rate = load(shares, (lane,)), load(flat, (read + 2, k))
        alpha = fma(rate, load(flat, (read, k)), one)
        beta = rate * load(flat, (read + 1, k)) if curved else fill(0.0)
        v0 = v1 = Mv1 = fill(0.0)
        for j in range(m):
            u, Mu, w1 = load(flat, (U + j, k)), load(flat, (U + m + j, k)), fill(w[m + j])
            v0, v1, Mv1 = fma(u, fill(w[j]), v0), fma(u, w1, v1), fma(Mu, w1, Mv1)
            store(flat, (U + 2 * m + j, k), share * u)
            store(flat, (U + 3 * m + j, k), share * (alpha * Mu - beta * u))
        store(flat, (read + 3, k), v0 + alpha * Mv1 - beta * v1)
        for j in range(m if curved else 0):
            curvature = (v0 + v0 + Mv1) * load(flat, (U + j, k)) + v1 * load(flat, (U + m + j, k))
            store(flat, (U + 4 * m + j, k), rate * curvature)
        lane = lane + WIDTH if lane + WIDTH < lanes else 0


@helper
def _hand_over(out: Floats, block: int, sums: Floats, tile: Tile, owners: Ints) -> None:
    """Copy each lane's sums to its subject's place, without its weight."""
    out_of_line()
    for lane in range(tile.count):
        factor = 1 / (tile.row_roots[lane] * tile.row_roots[lane])
        for j in range(len(sums)):
            out[owners[lane], block, j] = factor * sums[j, 0, lane]
