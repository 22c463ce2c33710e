"""A partition as the audit sees it: in batches of whole subjects, and for `scm` in each block of time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlong.data.grouping import subject_of_rows
from dlong.data.rows import Rows
from dlong.data.times import slack
from dlong.engine.scan import evaluable
from dlong.engine.summary import Summary
from dlong.formula import allowed
from dlong.formula.columns import Column
from dlong.formula.design import Design
from dlong.formula.margins import covariates
from dlong.formula.syntax import Name, Node, label
from dlong.formula.values import Categories, Value, as_categories, as_numbers
from dlong.numerics.arrays import Array, Bools, Floats

_BATCH_ELEMENTS, _LEAST_BATCH_ROWS = 1_000_000, 2_000


class Scope(NamedTuple):
    """What a request asks beside its design. Until that is `frozen`, replies hold sums of its variables alone."""

    frozen: bool
    edges: Floats | None = None  # of the blocks of time
    degree: int = 0  # of the polynomials in a block
    correlation: str | None = None  # the working correlation of a marginal model

    @property
    def where(self) -> str:
        """For a refusal, which does not name the block."""
        return "" if self.edges is None else " in a block of time"

    def exactly_where(self, block: str) -> str:
        """For the site's officer."""
        return "" if self.edges is None else " in the block from {:g} to {:g}".format(*self.edges[int(block) :])


class Number(NamedTuple):
    """A numeric variable or design column. Its `name` may hold a level, and its `term` never does."""

    name: str
    term: str
    node: Node | None  # the variable that it is, or is one basis function of


def variables_of(design: Design) -> list[Node]:
    """Every expression that replies take sums of, as far as its constants are known."""
    specification = design.specification
    nodes = dict.fromkeys([*specification.responses, *specification.variables, *weights_of(design)])
    return [node for node in nodes if evaluable(node, design)]


def weights_of(design: Design) -> list[Node]:
    """The column of weights, if there is one."""
    return [Name(design.specification.weights)] if design.specification.weights else []


def argument_of(node: Node, design: Design) -> Node:
    """What `scale`, `poly` or a spline is a function of. Any other variable is its own."""
    return allowed.bind(node)[0]["x"] if node in design.specification.scanned else node  # type: ignore[arg-type]


class Survey:
    """Everything in some subjects' rows that a step could take sums of."""

    def __init__(self, rows: Rows, design: Design, scope: Scope, block: str) -> None:
        self.rows, self.design, self.scope, self.block = rows, design, scope, block
        self.starts, self.owners = rows.offsets[:-1], subject_of_rows(rows.offsets)
        self.evaluator = rows.evaluator(design)

    @cached_property
    def variables(self) -> dict[Node, Value]:
        """With the arguments of calls that need constants, whose moments the scan sends, and the margins' columns."""
        design, found = self.design, dict[Node, Value]()
        arguments = [argument_of(call, design) for call in design.specification.scanned]
        for node in dict.fromkeys([*variables_of(design), *(x for x in arguments if evaluable(x, design))]):
            value = self.evaluator.value(node)
            if node in (*design.specification.responses, *arguments):
                value = as_numbers(value, label(node))
            is_factor = design.is_factor(node) and design.levels[str(node)].kind != "boolean"
            found[node] = as_categories(value) if is_factor else value
        for name in covariates(design) if self.scope.frozen else ():
            if isinstance(value := self.rows.columns[name], np.ndarray) and name not in map(label, found):
                found[Name(name)] = value
        return found

    @cached_property
    def parts(self) -> dict[str, dict[Column, Array | None]]:
        """The columns of each part, once the design is frozen. None is the intercept."""
        made = self.design.materialise(self.evaluator) if self.scope.frozen else {}
        return {part: dict(zip(self.design.columns[part], own, strict=True)) for part, own in made.items()}

    @cached_property
    def numbers(self) -> dict[Number, Array]:
        """The numeric variables, each basis function, and the design columns that are neither.

        Sum and polynomial contrasts spread a level over all rows, but give away what its indicator would.
        """
        found = {}
        for node, value in self.variables.items():
            for k, values in enumerate(() if isinstance(value, Categories) else np.atleast_2d(value)):
                found[self._number(node, k)] = values
        parts = list(self.parts.values())
        if self.scope.frozen and (plain := self.design.in_indicators) is not self.design:
            made = plain.materialise(self.evaluator)
            parts += [dict(zip(plain.columns[part], own, strict=True)) for part, own in made.items()]
        for columns in parts:
            found |= {self.number_of(column): values for column, values in columns.items() if values is not None}
        return found

    def number_of(self, column: Column) -> Number:
        """A design column's entry in `numbers`."""
        if len(column.factors) == 1 and not self.design.is_factor(column.factors[0][0]):
            return self._number(column.factors[0][0], at if isinstance(at := column.factors[0][1], int) else 0)
        return Number(column.name, column.term, None)

    def subjects(self, chosen: Bools) -> int:
        """How many subjects have a chosen row."""
        return int(np.count_nonzero(np.logical_or.reduceat(chosen, self.starts)))

    def _number(self, node: Node, k: int) -> Number:
        return Number(label(node) + f"[{k + 1}]" * (np.ndim(self.variables[node]) == 2), label(node), node)  # type: ignore[arg-type]


def by_block(
    rows: Rows, design: Design, scope: Scope, summarise: Callable[[Survey], Mapping[str, object]], levels: int = 0
) -> Summary:
    """For each block, the sum over batches that are small even with a column for each of so many `levels`."""
    width = sum(map(len, design.columns.values())) * (scope.degree + 1) if scope.frozen else levels
    size = max(_BATCH_ELEMENTS // (width + len(variables_of(design)) + 1), _LEAST_BATCH_ROWS)
    batches, total = rows.offsets[:-1] // size, Summary()
    for subjects in np.split(np.arange(len(batches)), np.flatnonzero(np.diff(batches)) + 1) if len(rows) else ():
        batch = replace(rows.take(subjects), ids=rows.ids and rows.ids.take(subjects))
        for block, own in _blocks(batch, scope.edges):
            total += Summary({block: Summary(summarise(Survey(own, design, scope, block)))})
    return total


def _blocks(rows: Rows, edges: Floats | None) -> Iterator[tuple[str, Rows]]:
    if edges is None or not rows.times:
        yield "0", rows
        return
    blocks = np.searchsorted(edges[1:-1] - slack(edges), rows.times.values, side="right")
    owners = subject_of_rows(rows.offsets)
    for block in np.unique(blocks):
        chosen = np.flatnonzero(blocks == block)
        subjects, starts = np.unique(owners[chosen], return_index=True)
        offsets, ids = np.append(starts, len(chosen)), rows.ids and rows.ids.take(subjects)
        yield str(block), replace(rows.rearranged(chosen), offsets=offsets, ids=ids, weights=None)
