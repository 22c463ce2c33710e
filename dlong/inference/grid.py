"""The reference grid: a part's columns, averaged over the predictors that are not named.

A column depends on few predictors, so each term is averaged over its own. No grid of all predictors is ever made.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlong.errors import DlongError, listed
from dlong.formula.columns import Factors
from dlong.formula.design import Design, factor_column
from dlong.formula.slopes import Differentiator
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Node, label
from dlong.inference.predictors import Predictor, name_of, offsets_of, predictors_of
from dlong.numerics.arrays import Array, Bools, Floats, Ints

MAX_CELLS = 100_000
_MAX_POINTS = 5_000_000
#: Shares of a sum's terms: a smaller sum is zero but for rounding, and a smaller gap lets a row be estimated.
ROUNDING, _ESTIMABLE = 1e-12, 1e-6
#: Each predictor's position among its values, for some points of the grid.
Points = Mapping[str, Ints]


def mean_rows(design: Design, part: str, factors: Sequence[Node] = ()) -> Floats:
    """(cells, the part's columns): equally weighted means for these factors' levels, with covariates at their means.

    The first factor varies fastest. A cell that cannot be estimated has no row.
    """
    return _plain_rows(design, part, factors, None)


def slope_rows(design: Design, part: str, covariate: str, factors: Sequence[Node] = ()) -> Floats:
    """The same for the slopes in a column of the data. They are zero if no term of the part has it as a number."""
    return _plain_rows(design, part, factors, covariate)


def _plain_rows(design: Design, part: str, factors: Sequence[Node], slope: str | None) -> Floats:
    with contextlib.suppress(DlongError):
        named = tuple(dict.fromkeys(map(name_of, factors)))
        rows = Grid(design, part, predictors_of(design, part, {}, named), named).rows(slope)[0]
        return kept_columns(design, part, rows[is_estimable(design, part, rows)])
    return np.empty((0, len(design.columns[part])))


def is_estimable(design: Design, part: str, rows: Floats) -> Bools:
    """Which combinations of all of a part's columns do not depend on what the empty cells would have shown."""
    values = {column.name: own for column, own in zip(design.all_columns[part], rows.T, strict=True)}
    # An alias's own tolerance is in the units of a row of the data, which a slope or a contrast does not have.
    aliases = design.aliases.get(part, {}).items()
    failures = [own._replace(tolerance=0.0).fails(values[name], values, _ESTIMABLE) for name, own in aliases]
    return ~np.any([~np.isfinite(rows).all(axis=1), *failures], axis=0)


def kept_columns(design: Design, part: str, rows: Floats) -> Floats:
    """Without the entries of the columns that were dropped."""
    return rows[:, [column.name not in design.aliases.get(part, ()) for column in design.all_columns[part]]]


@dataclass(frozen=True)
class Grid:
    """The cells are the combinations of the `named` predictors' values, of which the first varies fastest.

    The others are averaged over: equally, or if `is_proportional` by their joint shares of all rows. If it
    `is_formal`, every factor is a predictor under its own label, whatever it is computed from, and every cell is kept.
    """

    design: Design
    part: str
    predictors: Mapping[str, Predictor]
    named: tuple[str, ...]
    is_proportional: bool = False
    is_formal: bool = False

    @cached_property
    def cells(self) -> Points:
        """Without those in which a nested factor's level does not occur."""
        if (count := math.prod(self._shape(self.named))) > MAX_CELLS:
            raise DlongError(f"{listed(self.named)} have {count:,} combinations, and the limit is {MAX_CELLS:,}.")
        cells, occurs = self._points(self.named), np.ones(count, bool)
        for name, parents in self.nests.items():
            if {name, *parents} <= set(self.named) and not self.is_formal:
                occurs &= self._shares((name, *parents))[tuple(cells[own] for own in (name, *parents))] > 0
        return {name: own[occurs] for name, own in cells.items()}

    @cached_property
    def nests(self) -> dict[str, tuple[str, ...]]:
        """The factors that stand only in terms with certain others, as in `a / b`, and have each level within one."""
        if not (self.design.margins and self.design.aliases.get(self.part)):
            return {}
        factors = [name for name, own in self.predictors.items() if own.factor]
        terms = [self._needs(term) for term in self.design.specification.parts[self.part][0]]
        homes = {name: {k for k, term in enumerate(terms) if name in term} for name in factors}
        found = {name: tuple(other for other in factors if homes[name] < homes[other]) for name in factors}
        tables = {name: self._table((name, *parents)) for name, parents in found.items() if parents and homes[name]}
        return {name: found[name] for name, table in tables.items() if table and _is_nested(table[1])}

    def rows(self, slope: str | None = None) -> tuple[Floats, Floats]:
        """For each cell, the averages of all the part's columns and of its offsets; or their slopes in a covariate."""
        columns, offsets = self.design.all_columns[self.part], offsets_of(self.design, self.part)
        products = [*(column.factors for column in columns), *(((node, None),) for node in offsets)]
        terms = itertools.groupby(products, lambda factors: tuple(node for node, _ in factors))
        found = np.array([row for nodes, own in terms for row in self.averages(nodes, list(own), slope)])
        found = found.reshape(len(products), self.count).T
        return found[:, : len(columns)], found[:, len(columns) :].sum(axis=1)

    @property
    def count(self) -> int:
        """How many cells there are."""
        return len(self.cells[self.named[0]]) if self.named else 1

    def averages(
        self, nodes: Sequence[Node], products: Sequence[Factors], slope: str | None = None
    ) -> Iterator[Floats]:
        """In each cell, of some products of these variables."""
        needs = self._needs(nodes)
        named, averaged = ([name for name in needs if (name in self.named) == wanted] for wanted in (True, False))
        if (size := math.prod(self._shape(needs))) > _MAX_POINTS:
            raise DlongError(f"{listed(needs)} have {size:,} combinations, which are too many. Give `at` fewer values.")
        points = self._points([*averaged, *named])
        weights = self._weights(averaged, points, size).reshape(math.prod(self._shape(named)), -1)
        weights[~np.isclose(weights.sum(axis=1), 1.0)] = np.nan  # no level of a nested factor occurs there
        places = np.zeros(self.count, np.intp)
        for name in reversed(named):
            places = places * len(self.predictors[name].values) + self.cells[name]
        columns = {name: self.predictors[name].column(own) for name, own in points.items()}
        evaluator = Differentiator(columns, size, self.design.bases)
        values = {node: self._variable(node, points, evaluator) for node in nodes}
        moving = [node for node in nodes if slope in columns_of(node) and not self.design.is_factor(node)]
        changes = [{**values, node: evaluator.slope(node, slope)} for node in moving] if slope else [values]
        if vertical := [node for node, own in zip(moving, changes, strict=False) if not np.isfinite(own[node]).all()]:
            raise self._fault(vertical[0], "has no finite slope")
        for factors in products:
            total = sum((self.design.product(factors, own, size) for own in changes), np.zeros(size))
            parts = weights * total.reshape(weights.shape)
            yield np.where(np.abs(sums := parts.sum(axis=1)) <= ROUNDING * np.abs(parts).sum(axis=1), 0.0, sums)[places]

    def _needs(self, nodes: Sequence[Node]) -> list[str]:
        """The predictors that some variables follow from."""
        names = ([label(node)] if self._is_own(node) else columns_of(node) for node in nodes)
        return list(dict.fromkeys(itertools.chain(*names)))

    def _is_own(self, node: Node) -> bool:
        """Whether it is a computed factor that is a predictor itself."""
        is_computed = self.is_formal or not factor_column(node)
        return self.design.is_factor(node) and is_computed and label(node) in self.predictors

    def _name(self, factor: Node) -> str:
        return label(factor) if self.is_formal else name_of(factor)

    def _shape(self, names: Sequence[str]) -> list[int]:
        return [len(self.predictors[name].values) for name in names]

    def _points(self, names: Sequence[str]) -> Points:
        shape = self._shape(names)
        return dict(zip(names, np.indices(shape).reshape(len(names), math.prod(shape), order="F"), strict=True))

    def _variable(self, node: Node, points: Points, evaluator: Differentiator) -> Array:
        if self.design.is_factor(node) and (own := self.predictors.get(self._name(node))) and own.factor:
            return np.array(own.places(self.design.levels[str(node)].labels))[points[own.name]]
        try:
            return self.design.variable(node, evaluator)
        except DlongError:
            fault = "has a level that the fit never saw" if self.design.is_factor(node) else "is undefined"
            raise self._fault(node, fault) from None

    def _fault(self, node: Node, fault: str) -> DlongError:
        held = (f"`{name}` = {listed(self.predictors[name].values, 4)}" for name in dict.fromkeys(columns_of(node)))
        return DlongError(f"`{label(node)}` {fault} at {' with '.join(held)}. Give other values in `at`.")

    def _weights(self, averaged: Sequence[str], points: Points, size: int) -> Floats:
        """A factor with chosen levels is weighted apart from the others, so that all terms have the same weights."""
        weights, joint = np.ones(size), []
        for name in averaged:
            own, given = self.predictors[name], self.nests.get(name, ())
            if self.is_proportional and own.factor and not (given or own.is_given):
                joint.append(name)
            elif given or (self.is_proportional and own.factor and len(own.values) > 1):
                shares = self._shares((name, *given))
                shares = shares if self.is_proportional else 1.0 * (shares > 0)
                shares /= np.where(shares.any(axis=0), shares.sum(axis=0), 1.0)
                weights *= shares[tuple(points[other] for other in (name, *given))]
            else:
                weights /= len(own.values)
        return weights * self._shares(joint)[tuple(points[name] for name in joint)] if joint else weights

    def _shares(self, names: Sequence[str]) -> Floats:
        """With an axis for each of these predictors' values."""
        if not (table := self._table(names)):
            cause = f"No term has {listed(names)} together as factors, so the fit lacks their joint shares."
            cause = cause if self.design.margins else "This fit was saved or run without its factors' shares."
            again = ", or fit it again" * (not self.design.margins)
            raise DlongError(f'{cause} Use `weights="equal"`, or give `at` one level of {listed(names)}{again}.')
        levels = (self.design.levels[str(node)].labels for node in table[0])
        return table[1][np.ix_(*(self.predictors[name].places(own) for name, own in zip(names, levels, strict=True)))]

    @cached_property
    def _tabulated(self) -> list[dict[str, Node]]:
        margins = self.design.margins
        return [{self._name(node): node for node in own} for own in margins.shares] if margins else []

    def _table(self, names: Sequence[str]) -> tuple[list[Node], Floats] | None:
        """The factors behind some predictors, and the shares of all their levels."""
        own = next((own for own in self._tabulated if own.keys() >= set(names)), None)
        if not (own and self.design.margins):
            return None
        nodes = [own[name] for name in names]
        return nodes, self.design.margins.shares_of(nodes)


def _is_nested(shares: Floats) -> bool:
    """Of the first axis. A level that occurs in several cells is crossed with them, and its gaps are empty cells."""
    return bool(np.count_nonzero(shares) == len(shares))
