"""The kernels of FastRegLS, and of the start that maximum likelihood borrows from it.

Every fit in FastRegLS is of a random intercept: of some columns, with a weight for each row. If a subject's weights add
up to m, and the intercept's variance is `theta` residual variances, the fit needs the cross-products within subjects,
and those of the subjects' means times `h = m / (1 + theta m)`. At `theta + d` that factor is `h - d h^2 + d^2 h^3 ...`,
so the sums for a few powers of h serve all theta nearby.

No subject's effects are stored. They are functions of its rows and of the earlier estimates, and are formed anew.
"""

# ruff: noqa: E741  (l is the paper's letter)

from __future__ import annotations

from typing import NamedTuple

from dlong.jit import helper, kernel, out_of_line
from dlong.numerics import stacks
from dlong.numerics.arrays import Floats, Floats1, Floats2
from dlong.numerics.orthogonal import orthogonalise
from dlong.numerics.products import add_products
from dlong.numerics.simd import WIDTH, above, at_least, exp, fill, fma, load, log, sqrt, store, total
from dlong.numerics.stacks import all_products, combine_rows, empty, flat, scaled, view, wide
from dlong.numerics.tiles import Columns, Subjects, Tile, new_buffer, over_rows, read_tile

#: Minus the mean of the logarithm of a chi-square on one degree of freedom: Euler's constant, and log 2.
LOG_CHI_SQUARE = 1.2703628454614782
#: In residual variances. A squared residual counts as at least this, so that its logarithm is finite.
_LEAST_SQUARE = 1e-20
LOCATION, SCALE, BIAS = range(3)


class Passes(NamedTuple):
    """The estimates of the initialisation and of each iteration so far, with a row for each."""

    before: Floats2  # (-beta, 1), from which the location effect v is predicted
    variances: Floats1  # v's, by which it is predicted
    after: Floats2  # (-beta, 1), from which the residuals come
    coefficients: Floats2  # of W and v, in the regression of the residuals' log squares
    thetas: Floats1  # the scale effect's variance in that regression, over its residual variance


class Series(NamedTuple):
    """Weighted sums. The powers are m, and then h, h^2 and so on."""

    within: Floats2  # the lower triangle
    between: Floats2  # (powers * columns, columns)
    powers: Floats2  # (powers, 1)


@kernel
def pass_sums(columns: Columns, subjects: Subjects, passes: Passes, target: int, theta: float, out: Series) -> float:
    """Add to `out` from the columns `[X y W]`, and return how many residuals of the last pass were zero.

    The `target` LOCATION takes `[X y]` with the weights that the passes leave. SCALE takes `[W v log squares]`, and
    does not use the last pass's regression. BIAS has each residual's log variance over the error's in their place.
    """
    buffer, start, zeros = new_buffer(subjects, len(columns.kinds) + 2), 0, 0.0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        first = passes.before.shape[1]
        present = tile.values[first : first + 1]
        weights, found = _repeat_passes(tile, passes, target)
        if target == LOCATION:
            _add_series(tile, tile.values[:first], weights, theta, out)
        else:
            _add_series(tile, tile.values[first:], all_products(present, present), theta, out)
        zeros, start = zeros + found, start + tile.count
    return zeros


@helper
def _repeat_passes(tile: Tile, passes: Passes, target: int) -> tuple[Floats, float]:
    """Lines 4 to 24 of the paper's algorithm for these subjects. It fills the tile's two spare columns."""
    shared, (width, n, lanes), one = tile.shared, tile.values.shape, fill(1.0)
    Xy, D, count = tile.values[: passes.before.shape[1]], tile.values[passes.before.shape[1] :], len(passes.variances)
    present, l = D[:1], width - len(Xy) - 2
    weights, sizes, zeros = all_products(present, present), over_rows(shared, present, present), fill(0.0)
    for k in range(count):
        variance, zeros = fill(passes.variances[k]), fill(0.0)
        r = combine_rows(empty(1, n, lanes), passes.before[k : k + 1], Xy)
        shrinkage, sums = over_rows(shared, weights, present), over_rows(shared, weights, r)
        combine_rows(r, passes.after[k : k + 1], Xy)
        for s in range(0, lanes, WIDTH):
            store(shrinkage, (0, 0, s), variance / fma(variance, load(shrinkage, (0, 0, s)), one))
            v = load(shrinkage, (0, 0, s)) * load(sums, (0, 0, s))
            for i in range(n):
                here, residual = load(present, (0, i, s)), load(r, (0, i, s)) - v
                zeros = zeros + above(fill(_LEAST_SQUARE), residual * residual, here)
                store(D, (l, i, s), here * v)
                store(D, (l + 1, i, s), here * log(at_least(residual * residual, fill(_LEAST_SQUARE))))
        if target == SCALE and k == count - 1:
            break

        fitted, theta = combine_rows(r, passes.coefficients[k : k + 1], D[: l + 1]), fill(passes.thetas[k])
        left, earlier = over_rows(shared, stacks.minus(D[l + 1 :], fitted), present), weights
        weights = empty(1, n, lanes)
        for s in range(0, lanes, WIDTH):
            omega = theta * load(left, (0, 0, s)) / fma(theta, load(sizes, (0, 0, s)), one)
            for i in range(n):
                log_variance = load(fitted, (0, i, s)) + omega + fill(LOG_CHI_SQUARE)
                store(weights, (0, i, s), load(present, (0, i, s)) * exp(fill(0.0) - log_variance))
        if target == BIAS and k == count - 1:
            _store_bias(D[l + 1 :], shared, scaled(earlier, shrinkage[0, 0]), weights, present, passes.variances[k])
    return weights, total(zeros)


@helper
def _store_bias(out: Floats, shared: bool, shares: Floats, weights: Floats, present: Floats, variance: float) -> None:
    """v is predicted as the sum of `shares * (v + errors)`, and the errors' variances are `1 / weights`."""
    one = fill(1.0)
    for i in range(0, out.size, WIDTH):
        store(out, (0, 0, i), load(shares, (0, 0, i)) / at_least(load(weights, (0, 0, i)), fill(1e-300)))
    noise, reliability = over_rows(shared, out, shares), over_rows(shared, shares, present)
    for s in range(0, out.shape[2], WIDTH):
        missed = one - load(reliability, (0, 0, s))
        error = fma(missed * missed, fill(variance), load(noise, (0, 0, s)))
        for i in range(out.shape[1]):
            ratio = fma(error, load(weights, (0, i, s)), one - fill(2.0) * load(shares, (0, i, s)))
            store(out, (0, i, s), log(at_least(ratio, fill(_LEAST_SQUARE))))


@kernel
def start_sums(columns: Columns, subjects: Subjects, q: int, residual: Floats2, theta: float, out: Series) -> None:
    """From the columns `[Z X y W]`: W, and the log squares of what each subject's own regression on Z leaves.

    A row counts if it leaves something. Its square is divided by one less its leverage.
    """
    buffer, start, first = new_buffer(subjects, len(columns.kinds) + 1), 0, q + residual.shape[1]
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        values, (width, n, lanes) = tile.values, tile.values.shape
        combine_rows(values[q : q + 1], residual, values[q:first])
        orthogonalise(values[: q + 1], q, tile.shared)
        weights = empty(1, n, lanes)
        for i in range(0, weights.size, WIDTH):
            room, square = load(values, (first, 0, i)), load(values, (q, 0, i)) * load(values, (q, 0, i))
            for a in range(q):
                room = room - load(values, (a, 0, i)) * load(values, (a, 0, i))
            store(weights, (0, 0, i), above(room, fill(0.05), above(square, fill(1e-12), fill(1.0))))
            square = at_least(square, fill(1e-12)) / at_least(room, fill(0.05))
            store(values, (width - 1, 0, i), log(square) + fill(LOG_CHI_SQUARE))
        _add_series(tile, values[first:], weights, theta, out)
        start += tile.count


@helper
def _add_series(tile: Tile, values: Floats, weights: Floats, theta: float, out: Series) -> None:
    """This overwrites the values. Padding has the weight zero."""
    out_of_line()
    (width, n, lanes), one = values.shape, fill(1.0)
    roots = empty(1, n, lanes)
    for i in range(0, roots.size, WIDTH):
        store(roots, (0, 0, i), sqrt(load(weights, (0, 0, i))))
    means, m = over_rows(tile.shared, values, weights), over_rows(tile.shared, roots, roots)
    powers = empty(len(out.powers), 1, lanes)
    for s in range(0, lanes, WIDTH):
        size, root, power = load(m, (0, 0, s)), load(tile.row_roots, (s,)), load(tile.subject_roots, (s,))
        for j in range(width):
            mean = load(means, (j, 0, s)) / at_least(size, fill(1e-300))
            store(means, (j, 0, s), mean)
            for i in range(n):
                store(values, (j, i, s), (load(values, (j, i, s)) - mean) * load(roots, (0, i, s)) * root)
        h = size / fma(fill(theta), size, one)
        store(powers, (0, 0, s), power * size)
        for j in range(1, len(powers)):
            power = power * h
            store(powers, (j, 0, s), power)
    add_products(out.within, wide(values), wide(values))
    add_products(out.between, flat(all_products(powers, means)), flat(scaled(means, tile.subject_roots)))
    add_products(out.powers, flat(powers), view(tile.subject_roots, (1, lanes)))
