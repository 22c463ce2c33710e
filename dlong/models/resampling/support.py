"""How many subjects stand behind each level and column, and what to say if a subset holds too few."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dlong.engine.partition import Partition
from dlong.errors import DlongError
from dlong.formula.design import Column, Design
from dlong.formula.syntax import label
from dlong.numerics.arrays import Array, Bools

#: With fewer subjects than these in a subset, a level shows no variation; shows too little; serves well.
LEAST, SCARCE, ENOUGH = 2, 10, 20


class Makeup(NamedTuple):
    """What tells whether a subset can stand for all subjects."""

    rows: float  # weighted
    effective: float  # how many subjects of equal weight would be as precise
    constant_columns: int  # those of the mean that vary within no subject

    @classmethod
    def of(cls, partition: Partition) -> Makeup:
        """Before the weights are scaled."""
        weights, sizes = partition.subject_weights(), np.diff(partition.offsets)
        firsts = np.repeat(partition.offsets[:-1], sizes)
        constant = sum(column is None or np.array_equal(column, column[firsts]) for column in partition.columns["mean"])
        return cls(float(weights @ sizes), float(weights.sum() ** 2 / (weights @ weights)), constant)


def count_support(partition: Partition, design: Design) -> dict[str, int]:
    """The number of subjects with each level, and with a non-zero value in each other column, by a phrase."""

    def subjects(rows: Bools) -> int:
        return int(np.count_nonzero(np.logical_or.reduceat(rows, partition.offsets[:-1]))) if len(rows) else 0

    counts: dict[str, int] = {}
    for part, columns in design.columns.items():
        dummies: dict[str, list[tuple[Column, Array]]] = {}
        for column, values in zip(columns, partition.columns[part], strict=True):
            if values is None:
                continue
            if len(column.factors) == 1 and str(column.factors[0][0]) in design.levels:
                dummies.setdefault(str(column.factors[0][0]), []).append((column, values))
            else:
                counts[f"a non-zero value of `{column.name}`"] = subjects(values != 0)
                counts[f"a value of `{column.name}` other than 1"] = subjects(values != 1)
        for factor, coded in dummies.items():
            name, levels = label(coded[0][0].factors[0][0]), design.levels[factor].labels
            rows = {column.factors[0][1] or 0: values != 0 for column, values in coded}
            rows.setdefault(0, ~np.logical_or.reduce(list(rows.values())))
            counts |= {f"the level `{levels[k]}` of `{name}`": subjects(chosen) for k, chosen in rows.items()}
    return counts


def rare_error(what: str, census: Mapping[str, int], population: int, size: int) -> DlongError:
    """The refusal of subsets that lack a level. Drawing until it appears would bias them, and might never end."""
    count = census.get(what, 0)
    return DlongError(
        f"Only {count:,} of the {population:,} subjects {'has' if count == 1 else 'have'} {what}: too few for subsets "
        f"of {size:,}. {_remedy(count / population, population)}"
    )


def scarce_warning(what: str, count: float, population: int, size: int) -> str:
    """The warning about a level that the average subset holds `count` times."""
    return (
        f"On average only {count:.2g} of a subset's {size:,} subjects have {what}, so the intervals that rest on "
        f"them may be too narrow. {_remedy(count / size, population)}"
    )


def _remedy(share: float, population: int) -> str:
    size = math.ceil(ENOUGH / max(share, 1 / population))
    if size >= population:
        return "Merge or remove it, or use `bootstrap`, which takes all subjects."
    return f"A `subset_size` of {size:,} would serve."
