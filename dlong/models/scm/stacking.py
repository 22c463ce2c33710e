"""All blocks' moments as one weighted linear model for the curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.models.qif.blocks import Solved, whitened
from dlong.models.qif.correction import Estimated
from dlong.models.qif.fit import GoodnessOfFit
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, inverse_root, is_definite

#: With fewer subjects than this for each moment, the noise in full weights costs more than they gain.
SUBJECTS_A_MOMENT = 15
_FAR_TOO_FEW = 5
#: The leverages are those within blocks. In simulations, full weights have about this many times their bias.
_BIAS_OF_FULL = 2.0


class Stacked(NamedTuple):
    """`b = T phi + error` under unit weights. V is the error's covariance, and `chi_square` the blocks' own Q.

    Weights that come from the residuals play down subjects with large ones. `bias` is about what that takes from b.
    It is None under working weights, whose errors do not have unit variance either.
    """

    b: Floats
    T: Floats
    V: Floats
    chi_square: float
    subjects: float
    bias: Floats | None


def choose_weighting(solved: Solved, asked: str) -> tuple[str, list[str]]:
    """The weighting to use, and any warning about it."""
    sample, rank = solved.overview.sample, sum(solved.ranks)
    if asked in ("block", "working") or (asked == "auto" and sample.copies < SUBJECTS_A_MOMENT * rank):
        return "block", []
    against = f'{sample.subjects:,} subjects against {rank} moments. Use `weighting="block"`.'
    if not has_full_weights(solved):
        if asked == "auto":
            return "block", []
        raise DlongError(f"Full weights cannot be estimated from {against}")
    doubtful = sample.copies < _FAR_TOO_FEW * rank and len(solved.blocks) > 1
    return "full", [f"Full weights are mostly noise with {against}"] * doubtful


def stack(solved: Solved, constraints: list[Floats], weighting: str) -> Stacked:
    """`constraints` has each block's R, with `theta = R phi`."""
    blocks = solved.blocks
    b, T = np.concatenate([block.target for block in blocks]), _slopes(solved, constraints)
    # Each S theta is the part of its block's moments that the slope reaches. Only full weights see the difference.
    parts = zip(blocks, _inflation(solved, weighting), strict=True)
    reach = block_diagonal(*(factor * block.reach @ block.reach.T for block, factor in parts))
    skews = zip(blocks, solved.skew, strict=True)
    bias = np.concatenate([block.reach @ (block.reach.T @ block.weighting.root @ skew) for block, skew in skews])
    if weighting == "full":
        root = inverse_root(_full_spread(solved)).T
        b, T, reach, bias = root @ b, root @ T, root @ reach, _BIAS_OF_FULL * root @ bias
    left = sum(float(block.remainder @ block.remainder) for block in blocks)
    return Stacked(b, T, reach @ solved.spread @ reach.T, left, solved.overview.sample.weighted_subjects, bias)


def estimated_weights(solved: Solved, constraints: list[Floats], weighting: str, phi: Floats) -> Estimated:
    """How the blocks' estimates make the unpenalised phi, for the jackknife.

    That estimates each block's weights anew. For the rest of full weights it keeps the factor of the mean leverage.
    """
    slopes, T = block_diagonal(*(block.slope for block in solved.blocks)), _slopes(solved, constraints)
    between = (sum(map(len, solved.overview.free)) - len(phi)) / len(constraints) / solved.overview.sample.copies
    if is_full := weighting == "full" and len(solved.blocks) > 1:
        root, factors = inverse_root(_full_spread(solved)).T, _inflation(solved, "full") / _inflation(solved, "block")
        slopes, T = root @ slopes * np.repeat(factors, len(constraints[0])), root @ T
        between = float(np.mean(1 - 1 / factors))
    gains = np.array(np.hsplit(np.linalg.lstsq(T, slopes, None)[0], len(constraints)))
    return Estimated(gains, None if is_full or len(constraints) == 1 else phi, between)


def stack_working(solved: Solved, constraints: list[Floats], phi: Floats, sums: Summary) -> Stacked:
    """The first moments alone, weighted by their slope, from the `sums` at phi. That is GEE under independence."""
    roots, size = [], sums["score"].shape[1]
    for free, slope in zip(solved.overview.free, sums["slope"], strict=True):
        roots.append(inverse_root(slope[np.ix_(free, free)]).T @ np.eye(size)[free])
    g, T, V = _linearised(roots, constraints, sums)
    dispersion, subjects = np.trace(V) / len(V), solved.overview.sample.weighted_subjects
    return Stacked((g + T @ phi) / dispersion**0.5, T / dispersion**0.5, V / dispersion, 0.0, subjects, None)


def goodness_of_fit(solved: Solved, constraints: list[Floats], sums: Summary | None) -> GoodnessOfFit:
    """The least `N g'V^+ g` of any curves, from the `sums` at the fitted ones. Without full weights, no test.

    At the blocks' own estimates V would be too small, just where those differ from the curves.
    """
    if not has_full_weights(solved):
        return GoodnessOfFit(0.0, 0)
    df = sum(solved.ranks) - constraints[0].shape[1]
    if sums is None:
        return GoodnessOfFit(float(np.sum(solved.blocks[0].remainder ** 2)) if df else 0.0, df)
    g, T, V = _linearised([block.weighting.root for block in solved.blocks], constraints, sums)
    root = inverse_root(V + np.diag(np.maximum(1 - np.diag(solved.spread), 1e-10))).T
    g, Q = root @ g, np.linalg.qr(root @ T).Q
    return GoodnessOfFit(float(np.sum((g - Q @ (Q.T @ g)) ** 2)) if df else 0.0, df)


def _linearised(roots: Sequence[Floats], constraints: list[Floats], sums: Summary) -> tuple[Floats, Floats, Floats]:
    parts = list(zip(roots, sums["score"], sums["slope"], constraints, strict=True))
    g, T = (
        np.concatenate([root @ score for root, score, _, _ in parts]),
        np.vstack([root @ S @ R for root, _, S, R in parts]),
    )
    return g, T, whitened(sums["joint"], list(roots))


def _slopes(solved: Solved, constraints: list[Floats]) -> Floats:
    return np.vstack([block.slope @ R for block, R in zip(solved.blocks, constraints, strict=True)])


def has_full_weights(solved: Solved) -> bool:
    """Whether the subjects suffice to estimate the spread of all blocks' moments together."""
    return solved.overview.sample.subjects > sum(solved.ranks) and bool(is_definite(_full_spread(solved), 1e-10))


def _full_spread(solved: Solved) -> Floats:
    """V, with the ones on its diagonal that keep a nearly redundant moment's weight as low as its block left it."""
    return solved.spread + np.diag(1 - np.diag(solved.spread))


def _inflation(solved: Solved, weighting: str) -> Floats:
    """For each block `1 / (1 - rank / N)`, where `rank / N` is a subject's mean leverage on the weights.

    Weights that are estimated from the same subjects add error, and hide some. One block stays plain QIF.
    """
    overview, ranks = solved.overview, np.array(solved.ranks)
    leverages = ranks / np.maximum(overview.summary["present"], overview.summary["lengths"][0])
    if weighting == "full":
        leverages = np.maximum(leverages, ranks.sum() / overview.sample.copies)
    return 1 / (1 - leverages * (len(ranks) > 1))
