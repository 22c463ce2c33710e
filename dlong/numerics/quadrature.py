"""The first moments of a weighted sample, in a form that merges without losing digits."""

from __future__ import annotations

import numpy as np

from dlong.numerics.arrays import Floats


def recurrence(nodes: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """The three-term recurrence of the first `count` polynomials that are orthonormal for a sample.

    Returns `centres` and `links`, with `links[k] p[k + 1] = (x - centres[k]) p[k] - links[k - 1] p[k - 1]`.
    Both are shorter when the sample has fewer than `count` distinct values.
    """
    shares = weights / weights.sum()
    origin = nodes[0] + shares @ (nodes - nodes[0])
    centred = nodes - origin
    rounding = 1e-14 * abs(origin) + 1e-11 * np.sqrt(shares @ centred**2)
    basis, centres, links = [np.sqrt(shares)], [], []
    while True:
        following = centred * basis[-1]
        centres.append(basis[-1] @ following)
        if len(centres) == count:
            break
        for earlier in 2 * basis:  # twice, since one pass leaves some of each behind
            following -= (earlier @ following) * earlier
        link = np.sqrt(following @ following)
        if link <= rounding:
            break
        links.append(link)
        basis.append(following / link)
    return origin + np.array(centres), np.array(links)


def gauss_rule(nodes: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """At most `count` weighted points that share the sample's moments up to the order `2 * count - 1`."""
    if len(nodes) == 0:
        return nodes, weights
    centres, links = recurrence(nodes, weights, count)
    points, vectors = np.linalg.eigh(np.diag(centres - centres[0]) + np.diag(links, -1))
    return centres[0] + points, weights.sum() * vectors[0] ** 2
