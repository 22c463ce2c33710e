"""Columns and expressions whose values may be missing: on a partition's rows, and as all partitions saw them."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlong.data.rows import Rows
from dlong.data.times import NUMBERS, in_words
from dlong.engine.summary import Summary
from dlong.errors import DlongError, shareable_error
from dlong.formula import misreadings
from dlong.formula.evaluation import Evaluator
from dlong.formula.levels import in_order, refuse_spoilt_numbers
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Name, Node, label
from dlong.formula.values import Categories, as_numbers, level_label
from dlong.numerics.arrays import Floats

#: A variable's kind is one of these two, the clock of its numbers, or `LEVELS` and the origin of its categories.
EMPTY, TRUTHS, LEVELS = "empty", "truth values", "levels of "
MOST_LEVELS = 5_000
_ROUNDINGS = 100  # more numbers than can share 15 digits


class Variable(NamedTuple):
    """Each row's value, or its position among the `labels`; and NaN where it is missing."""

    values: Floats
    kind: str
    labels: tuple[str, ...] | None = None
    order: tuple[str, ...] = ()  # as it is declared
    is_single: bool = False  # whether the numbers were stored in single precision

    @classmethod
    def of(cls, node: Node, rows: Rows, must_be_numeric: bool = False) -> Variable:
        """An expression is missing where any of its columns is, as in a model."""
        columns = {name: rows.columns[name] for name in columns_of(node)}
        masks = [rows.present[name] for name in columns if name in rows.present]
        known = np.flatnonzero(np.logical_and.reduce(masks)) if masks else None
        if not (count := len(rows) if known is None else len(known)):
            return cls(np.full(len(rows), np.nan), EMPTY)
        columns = columns if known is None else {name: own[known] for name, own in columns.items()}
        value = Evaluator(columns, count, {}).value(node)
        if must_be_numeric:
            value = as_numbers(value, node)
        values = np.asarray(value.codes if isinstance(value, Categories) else value, np.float64)
        if known is not None:
            values, given = np.full(len(rows), np.nan), values
            values[known] = given
        if isinstance(value, Categories):
            return cls(values, LEVELS + value.origin, value.labels, value.order)
        kind = TRUTHS if value.dtype == bool else rows.clocks.get(label(node), NUMBERS)
        return cls(values, kind, is_single=value.dtype == np.float32)

    def as_levels(self, most: int) -> Variable | None:
        """With each distinct value as a level, unless there are too many. As in R, 15 digits tell numbers apart."""
        if self.labels is not None:
            return self if len(self.labels) <= most or len(self.counts(self.values)) <= most else None
        for values in (self.values[:10_000], self.values):  # the first rows may spare the work on all
            codes, distinct = pd.factorize(values)
            if len(distinct) > _ROUNDINGS * most:
                return None
        merged, labels = pd.factorize(np.array([_label(own, self) for own in distinct.tolist()], object))
        if len(labels) > most:
            return None
        return self._replace(values=np.append(merged, np.nan)[codes], labels=tuple(labels))

    def counts(self, values: Floats) -> Counter[str]:
        """How many of these values of it have each level."""
        counts = np.bincount(values[~np.isnan(values)].astype(np.intp))
        return Counter({(self.labels or ())[k]: int(counts[k]) for k in np.flatnonzero(counts)})

    def traits(self) -> Summary:
        """What `Traits` needs of one partition."""
        return Summary(
            kinds=Counter([self.kind] * (self.kind != EMPTY)),
            orders=Counter([json.dumps(self.order)] * bool(self.order)),
        )


def _label(value: float, variable: Variable) -> str:
    if variable.kind == TRUTHS:
        return str(bool(value))
    is_exact = variable.kind != NUMBERS or value.is_integer()
    return level_label(value if is_exact else float(str(np.float32(value)) if variable.is_single else f"{value:.15g}"))


class Traits(NamedTuple):
    """A variable's kind in all of the data, and the orders of levels that its parts declare."""

    node: Node
    kind: str
    orders: list[list[str]]

    @classmethod
    def of(cls, node: Node, found: Mapping[str, Any]) -> Traits:
        """From the sum of the partitions' `traits`."""
        kinds = set(found["kinds"])
        if len(kinds) > 1 and not all(kind.startswith(LEVELS) for kind in kinds):
            raise DlongError(f"`{label(node)}` has different types in different parts of the data. Give it one type.")
        return cls(node, min(kinds, default=EMPTY), [json.loads(order) for order in sorted(found["orders"])])

    @property
    def has_levels(self) -> bool:
        """Whether it holds text or categories."""
        return self.kind.startswith(LEVELS)

    @property
    def is_timed(self) -> bool:
        """Whether it holds dates or durations, as seconds."""
        return not self.has_levels and self.kind not in (EMPTY, TRUTHS, NUMBERS)

    @property
    def is_numeric(self) -> bool:
        """Whether its labels, as levels, spell numbers."""
        return self.is_timed or self.kind in (NUMBERS, LEVELS + "numbers")

    def levels(self, counts: Mapping[str, int]) -> list[str]:
        """These levels in order, with any others that are declared. Otherwise `Week 2` comes before `Week 10`."""
        refuse_misread(self.node, self.kind, counts)
        orders = self.orders or ([] if self.is_numeric else [sorted(counts, key=_naturally)])
        return in_order(self.node, counts, orders, self.is_numeric) if counts else []

    def name(self, level: str) -> str:
        """A level for a reader."""
        if not self.is_timed:
            return level
        return re.sub(r"^0 days | 00:00:00([-+][0-9:]+)?$", "", in_words(float(level), self.kind))


def _naturally(text: str) -> tuple[list[Any], str]:
    """Numbers within a text go by their values. A minus is a sign only where it cannot be a hyphen."""
    parts = re.split(r"((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)", text.casefold())
    return [float(part) if k % 2 else part for k, part in enumerate(parts)], text


def refuse_misread(node: Node, kind: str, counts: Mapping[str, int]) -> None:
    """Text that was meant as dates or as numbers must not pass for levels, unless `factor` says so."""
    if kind == LEVELS + "text" and isinstance(node, Name):
        if misreadings.are_dates(counts):
            raise misreadings.not_dates(node.name, counts, "dates to be used as such")
        refuse_spoilt_numbers(node, counts)


def too_many(node: Node, most: int, remedy: str) -> DlongError:
    """The refusal of a variable with more distinct values than a table or a plot can show."""
    return shareable_error(f"`{label(node)}` has more than {most:,} distinct values.", remedy)
