"""What to say of the columns that a fit has dropped."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dlong.errors import listed
from dlong.formula.design import PART_NAMES, Design

_MOST_CELLS, _SHOWN = 100_000, 3


def empty_cell_warnings(design: Design) -> Iterator[str]:
    """One for each part that has lost columns."""
    for part, aliases in design.aliases.items():
        cells = list(dict.fromkeys(cell for name in aliases for cell in _empty_cells(design, part, name)))
        others = dict.fromkeys(other for alias in aliases.values() for other in alias.combination)
        if cells:
            more = f"; and likewise for {len(cells) - _SHOWN:,} more empty cells" * (len(cells) > _SHOWN)
            cause = f"No row has {'; none has '.join(cells[:_SHOWN])}{more}."
        else:
            cause = "A cell is empty, or a variable takes too few values in it."
        sequel = f" That changes the meaning of {listed(others, _SHOWN)}." if others else ""
        yield (
            f"{cause} {PART_NAMES[part]} cannot estimate {listed(aliases)}, so "
            f"{'these columns are' if len(aliases) > 1 else 'this column is'} dropped.{sequel}"
        )


def _empty_cells(design: Design, part: str, name: str) -> list[str]:
    """The combinations of levels that a dropped column shows to have no row, unless numbers have a part in it."""
    alias, by_name = design.aliases[part][name], design.named_columns(part)
    columns = [by_name[own] for own in (name, *alias.combination)]
    if not all(map(design.is_indicator, columns)):
        return []
    nodes = list(dict.fromkeys(node for column in columns for node, _ in column.factors))
    if math.prod(shape := [len(design.levels[str(node)].labels) for node in nodes]) > _MOST_CELLS:
        return []
    grid = dict(zip(nodes, np.indices(shape).reshape(len(nodes), -1), strict=True))
    values = {c.name: design.product(c.factors, grid, math.prod(shape)) for c in columns}
    empty = np.flatnonzero(alias.fails(values[name], values))
    return [design.cell({node: grid[node][k] for node in nodes}) for k in empty]
