"""Sum and polynomial contrasts: a factor's columns that are no indicators. Their names are formulaic's."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from dlong.numerics.arrays import Floats


class Contrast(NamedTuple):
    """One of the columns of a `kind` of contrasts, for a factor with so many `levels`."""

    kind: str  # "sum" or "poly"
    column: int
    levels: int

    @property
    def scores(self) -> Floats:
        """Its value at each level."""
        return _scores(self.kind, self.levels)[self.column]

    def name(self, labels: tuple[str, ...]) -> str:
        """`S.a` is a level's difference from the mean of all. `.L`, `.Q` and `.C` are the first three trends."""
        if self.kind == "sum":
            return f"S.{labels[self.column]}"
        return f".{'LQC'[self.column]}" if self.column < 3 else f"^{self.column + 1}"


@functools.lru_cache(16)
def _scores(kind: str, levels: int) -> Floats:
    """(columns, levels), as R's `contr.sum` and `contr.poly`."""
    if kind == "sum":
        return np.column_stack([np.eye(levels - 1), -np.ones(levels - 1)])
    places, found = np.arange(levels) - (levels - 1) / 2, np.full((levels, levels), levels**-0.5)
    for degree in range(1, levels):
        own = places * found[degree - 1]
        for _ in range(2):  # once leaves the high degrees far from orthogonal
            own = own - found[:degree].T @ (found[:degree] @ own)
        own = (own + (-1) ** degree * own[::-1]) / 2  # so that levels with the same score have it exactly
        found[degree] = own / np.linalg.norm(own)
    return found[1:]
