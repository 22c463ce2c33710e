"""How many subjects stand behind each level and column."""

from __future__ import annotations

import numpy as np

from dlong.engine.partition import Partition
from dlong.formula.design import Column, Design
from dlong.formula.syntax import label
from dlong.numerics.arrays import Array, Bools


def count_support(partition: Partition, design: Design, *parts: str) -> dict[str, int]:
    """The number of subjects with each level, and with a non-zero value in each other column, by a phrase.

    It covers these parts of the design, or else all.
    """

    def subjects(rows: Bools) -> int:
        return int(np.count_nonzero(np.logical_or.reduceat(rows, partition.offsets[:-1]))) if len(rows) else 0

    counts: dict[str, int] = {}
    for part in parts or design.columns:
        dummies: dict[str, list[tuple[Column, Array]]] = {}
        for column, values in zip(design.columns[part], partition.columns[part], strict=True):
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
