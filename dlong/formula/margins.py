"""The covariates' means and the factors' shares over a fit's rows, at which marginal means are taken."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dlong.formula.levels import Levels
from dlong.formula.specification import Specification, columns_of
from dlong.formula.syntax import Node
from dlong.kinds import NUMBER, by_name, require, table
from dlong.numerics.arrays import Floats

Factors = tuple[Node, ...]


class Scanned(Protocol):
    """What the margins need of the design that holds them."""

    @property
    def specification(self) -> Specification: ...

    @property
    def levels(self) -> Mapping[str, Levels]: ...

    def is_factor(self, variable: Node) -> bool: ...


@dataclass(frozen=True)
class Margins:
    """Rows count with their subjects' weights.

    Attributes:
        means: Of those `covariates` that hold numbers, by the name of the data's column.
        shares: For each of the `crossed` sets of factors, the share of the rows in each cell, with an axis for each.
    """

    means: Mapping[str, float]
    shares: Mapping[Factors, Floats]

    def shares_of(self, factors: Sequence[Node]) -> Floats:
        """The table of some factors that a term has together, with their axes in this order."""
        own, shares = next(item for item in self.shares.items() if set(factors) <= set(item[0]))
        kept = [own.index(factor) for factor in factors]
        return np.moveaxis(shares, kept, range(len(kept))).sum(axis=tuple(range(len(kept), len(own))))

    def to_json(self) -> dict[str, Any]:
        """As a saved fit has them."""
        return {"means": dict(self.means), "shares": {key(own): cells.tolist() for own, cells in self.shares.items()}}

    @classmethod
    def from_json(cls, data: Mapping[str, Any], design: Scanned) -> Margins:
        """The inverse of `to_json`."""
        found = require(data["shares"], {key(own): table(*shape_of(design, own)) for own in crossed(design)})
        if not all(cells.min() >= 0 and math.isclose(cells.sum(), 1.0) for cells in found.values()):
            raise ValueError("its factors' shares are impossible.")
        means = require(data, {"means": by_name(NUMBER)})["means"]
        return cls(means, {own: found[key(own)] for own in crossed(design)})


def covariates(design: Scanned) -> list[str]:
    """The data's columns behind the offsets, and behind the variables of the fixed parts that are no factors."""
    nodes = [node for term in _terms(design) for node in term if not design.is_factor(node)]
    return list(dict.fromkeys(name for node in (*nodes, *design.specification.offsets) for name in columns_of(node)))


def crossed(design: Scanned) -> list[Factors]:
    """The largest sets of factors that a term of the fixed parts has together."""
    found: list[Factors] = []
    for own in sorted((tuple(filter(design.is_factor, term)) for term in _terms(design)), key=len, reverse=True):
        found += [own] if own and not any(set(own) <= set(other) for other in found) else []
    return found


def key(factors: Factors) -> str:
    """Their name in a summary and in a file."""
    return ":".join(map(str, factors))


def shape_of(design: Scanned, factors: Factors) -> tuple[int, ...]:
    """Their numbers of levels."""
    return tuple(len(design.levels[str(node)].labels) for node in factors)


def _terms(design: Scanned) -> list[tuple[Node, ...]]:
    parts = design.specification.parts
    return [term for part, blocks in parts.items() if part != "random" for block in blocks for term in block]
