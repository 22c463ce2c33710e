"""Whether estimated weights have moved the curves far from those of GEE under independence."""

from __future__ import annotations

import math

import numpy as np

from dlong.data.times import in_words
from dlong.errors import listed
from dlong.models.qif.blocks import Solved
from dlong.models.scm.basis import Basis
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import pseudo_inverse

#: In standard errors. It is the greatest over all curves and times, so chance alone passes qif's bound too often.
_FAR = 3.0


def far_from_working(solved: Solved, constraints: Floats, basis: Basis, phi: Floats) -> list[str]:
    """`phi` is the estimate without a penalty.

    The blocks' searches passed their estimates under independence, and joining those by their information gives the
    working fit. Its standard errors here ignore that blocks share subjects, which hardly matters to a curve's values.
    """
    normal, right, spread = np.zeros((len(phi), len(phi))), np.zeros(len(phi)), np.zeros((len(phi), len(phi)))
    for block, free, R, (theta, own) in zip(
        solved.blocks, solved.overview.free, constraints, solved.independent, strict=True
    ):
        gain = R.T @ block.information[:, free]
        normal, right, spread = normal + R.T @ block.information @ R, right + gain @ theta, spread + gain @ own @ gain.T
    bread, problem, times = pseudo_inverse(normal), solved.overview.problem, basis.grid()
    working, covariance = solved.in_units(bread @ right, bread @ spread @ bread, basis.size)
    functions, count = basis.matrix(times), problem.varying * basis.size
    ours, theirs = (
        own[:count].reshape(-1, basis.size) @ functions.T
        for own in (solved.in_units(phi, covariance, basis.size)[0], working)
    )
    blocks = np.einsum("jajb->jab", covariance[:count, :count].reshape((problem.varying, basis.size) * 2))
    with np.errstate(all="ignore"):
        distances = np.nan_to_num(np.abs(ours - theirs) / np.sqrt(np.sum(functions @ blocks * functions, axis=2)))
    curve, time = worst = divmod(int(distances.argmax()), len(times))
    if distances[worst] <= _FAR:
        return []
    digits = 2 - math.floor(math.log10(times[-1] - times[0]))
    return [
        f"The estimated weights move the curve of {listed([problem.design.predictor[curve].name])} by "
        f"{distances[worst]:.1f} standard errors from that under independence: at "
        f"{in_words(round(times[time], digits), problem.clock)} it is {ours[worst]:#.3g} without a penalty, against "
        f"{theirs[worst]:#.3g}. The two agree if the model is right and "
        'visits are missing completely at random. Use `weighting="working"`, or look for a missing term.'
    ]
