"""The columns of a design matrix, and those that an empty cell makes redundant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dlong.formula.contrasts import Contrast
from dlong.formula.syntax import Node
from dlong.numerics.arrays import Array, Bools

#: What rounding may leave of a sum, as a share of its terms.
_ROUNDING = 1e-9

#: Which of a variable's levels, basis functions or contrasts is meant, if it has several.
Position = int | Contrast | None
Factors = tuple[tuple[Node, Position], ...]


class Column(NamedTuple):
    """One column of a design matrix: a product of variables, or of a `Position` of each."""

    name: str
    term: str
    block: int
    factors: Factors

    @property
    def contrasts(self) -> list[Contrast]:
        """Those of its factors that are no indicators."""
        return [at for _, at in self.factors if isinstance(at, Contrast)]


class Alias(NamedTuple):
    """What a dropped column equals in every fitted row: a combination of the others, by name, or with none zero."""

    combination: Mapping[str, float]
    tolerance: float

    def fails(self, own: Array, others: Mapping[str, Array | None], rounding: float = _ROUNDING) -> Bools:
        """The rows in which that does not hold. A fit says nothing of them. None is a column of ones."""
        rest, size = own.astype(np.float64), np.abs(own, dtype=np.float64)
        for name, coefficient in self.combination.items():
            values = others[name]
            part = np.multiply(coefficient, 1.0 if values is None else values, dtype=np.float64)
            rest, size = rest - part, size + np.abs(part)
        return np.abs(rest) > self.tolerance + rounding * size
