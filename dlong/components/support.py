"""How many subjects stand behind each level and column."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dlong.engine.partition import Partition
from dlong.formula.columns import Column, Factors
from dlong.formula.contrasts import Contrast
from dlong.formula.design import Design
from dlong.formula.syntax import Node, label
from dlong.numerics.arrays import Array, Bools, Ints


def count_support(partition: Partition, design: Design, *parts: str) -> dict[str, int]:
    """The number of subjects with each level, and with a non-zero value in each other column, by a phrase.

    It covers these parts of the design, or else all.
    """
    return {
        what: int(np.count_nonzero(_any(rows, partition.offsets[:-1])))
        for what, rows in _groups(partition, design, *parts)
    }


def count_in_blocks(partition: Partition, design: Design, part: str, cuts: Ints) -> dict[str, int]:
    """The same in each block of time, whose number begins the phrase. `cuts` has each subject's bounds in a column."""
    owners, blocks = np.nonzero(np.diff(cuts, axis=0).T)
    return {
        f"{block} {what}": int(count)
        for what, rows in _groups(partition, design, part)
        for block, count in enumerate(np.bincount(blocks[_any(rows, cuts[blocks, owners])], minlength=len(cuts) - 1))
    }


def _any(rows: Bools, starts: Ints) -> Bools:
    return np.logical_or.reduceat(rows, starts) if len(rows) else rows


def _groups(partition: Partition, design: Design, *parts: str) -> Iterator[tuple[str, Bools]]:
    for part in parts or design.columns:
        dummies: dict[str, list[tuple[Column, Array]]] = {}
        own = [(c, v) for c, v in zip(design.columns[part], partition.columns[part], strict=True) if v is not None]
        yield from _behind_contrasts(design, [item for item in own if item[0].contrasts], bool(design.aliases))
        for column, values in (item for item in own if not item[0].contrasts):
            if len(column.factors) == 1 and str(column.factors[0][0]) in design.levels:
                dummies.setdefault(str(column.factors[0][0]), []).append((column, values))
            else:
                yield f"a non-zero value of `{column.name}`", values != 0
                yield f"a value of `{column.name}` other than 1", values != 1
        for coded in dummies.values():
            rows = {at: values != 0 for column, values in coded if isinstance(at := column.factors[0][1], int)}
            rows.setdefault(0, ~np.logical_or.reduce(list(rows.values())))
            yield from ((_level(design, coded[0][0].factors[0][0], k), chosen) for k, chosen in rows.items())


def _behind_contrasts(
    design: Design, columns: Sequence[tuple[Column, Array]], has_empty_cells: bool
) -> Iterator[tuple[str, Bools]]:
    """Sum and polynomial contrasts spread a rare level over all rows. A factor's own columns show each row's level."""
    levels: dict[Node, dict[int, Bools]] = {}
    products: dict[tuple[tuple[Node, ...], Factors], list[tuple[Column, Array]]] = {}
    for column, values in columns:
        coded = tuple(node for node, at in column.factors if isinstance(at, Contrast))
        if len(column.factors) > 1:
            rest = tuple(item for item in column.factors if item[0] not in coded)
            products.setdefault((coded, rest), []).append((column, values))
            continue
        scores, found = column.contrasts[0].scores, levels.setdefault(coded[0], {})
        _, firsts, counts = np.unique(scores, return_index=True, return_counts=True)
        found |= {k: values == scores[k] for k in firsts[counts == 1].tolist() if k not in found}
    yield from ((_level(design, node, k), rows) for node, found in levels.items() for k, rows in found.items())
    for (coded, _), own in products.items():
        active = np.logical_or.reduce([values != 0 for _, values in own])
        known = [node for node in coded if node in levels]
        for cell in itertools.product(*(levels[node] for node in known)):
            rows = np.logical_and.reduce([active, *(levels[node][k] for node, k in zip(known, cell, strict=True))])
            if rows.any() or not has_empty_cells:
                place = f", and {design.cell(dict(zip(known, cell, strict=True)))}" if known else ""
                yield f"a non-zero value of `{own[0][0].name}` or its other contrasts{place}", rows


def _level(design: Design, factor: Node, position: int) -> str:
    return f"the level `{design.levels[str(factor)].labels[position]}` of `{label(factor)}`"
