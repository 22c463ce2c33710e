"""All blocks' moments as one weighted linear model for the curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.errors import DlongError
from dlong.models.qif.blocks import Solved
from dlong.models.qif.fit import Misfit
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, inverse_root, is_definite

WEIGHTINGS = ("auto", "full", "block")
#: With fewer subjects than this for each moment, the noise in full weights costs more than they gain.
SUBJECTS_A_MOMENT = 15
_FAR_TOO_FEW = 5


class Stacked(NamedTuple):
    """`b = T phi + error` under unit weights. V is the error's covariance, and `misfit` the blocks' own Q."""

    b: Floats
    T: Floats
    V: Floats
    misfit: float
    subjects: float


def choose_weighting(solved: Solved, asked: str) -> tuple[str, list[str]]:
    """The weighting to use, and any warning about it."""
    sample, rank = solved.overview.sample, sum(solved.ranks)
    if asked == "block" or (asked == "auto" and sample.copies < SUBJECTS_A_MOMENT * rank):
        return "block", []
    against = f'{sample.subjects:,} subjects against {rank} moments. Use `weighting="block"`.'
    if not _has_full_weights(solved):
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
    if weighting == "full":
        root = inverse_root(_full_spread(solved)).T
        b, T, reach = root @ b, root @ T, root @ reach
    left = sum(float(block.remainder @ block.remainder) for block in blocks)
    return Stacked(b, T, reach @ solved.spread @ reach.T, left, solved.overview.sample.weighted_subjects)


def misfit(solved: Solved, constraints: list[Floats]) -> Misfit:
    """The least `N g'V^+ g` of any curves, which is chi-square only under full weights. Without those, no test."""
    if not _has_full_weights(solved):
        return Misfit(0.0, 0)
    root = inverse_root(_full_spread(solved)).T
    g, T = root @ np.concatenate([b.target + b.remainder for b in solved.blocks]), root @ _slopes(solved, constraints)
    Q, df = np.linalg.qr(T).Q, sum(solved.ranks) - T.shape[1]
    return Misfit(float(np.sum((g - Q @ (Q.T @ g)) ** 2)) if df else 0.0, df)


def _slopes(solved: Solved, constraints: list[Floats]) -> Floats:
    return np.vstack([block.slope @ R for block, R in zip(solved.blocks, constraints, strict=True)])


def _has_full_weights(solved: Solved) -> bool:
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
