"""The ends of a column in one pass. numpy takes two, each slower than the search for NaN that this replaces."""

from __future__ import annotations

import numpy as np

from dlong.jit import kernel
from dlong.numerics.arrays import Floats1
from dlong.numerics.simd import WIDTH, at_least, at_most, fill, fma, load, store, total


@kernel
def ends(values: Floats1) -> tuple[float, float, float]:
    """The least and the greatest of contiguous doubles, which are NaN unless every value is finite, and their sum."""
    low, high, zero, sums = fill(np.inf), fill(-np.inf), fill(0.0), fill(0.0)
    flaws, whole = zero, len(values) - len(values) % WIDTH  # zero times a value is NaN unless that is finite
    for start in range(0, whole, WIDTH):
        own = load(values, (start,))
        low, high, flaws, sums = at_most(low, own), at_least(high, own), fma(own, zero, flaws), sums + own
    lanes = np.empty(2 * WIDTH)
    store(lanes, (0,), low)
    store(lanes, (WIDTH,), high)
    least, greatest, flaw, added = np.inf, -np.inf, total(flaws), total(sums)
    for k in range(WIDTH):
        least, greatest = min(least, lanes[k]), max(greatest, lanes[WIDTH + k])
    for k in range(whole, len(values)):
        least, greatest, flaw = min(least, values[k]), max(greatest, values[k]), flaw + 0.0 * values[k]
        added += values[k]
    return least + flaw, greatest + flaw, added
