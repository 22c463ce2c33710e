"""Finding the row of column names below titles and empty rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dlong.spelling import MINUS, MISSING

#: The rows that are looked at.
ROWS = 100
_VALUE = re.compile(rf"[-+{MINUS}]?[.,]?[0-9][-+0-9.,:/ 'eET]*")


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a missing value, and so hardly a name."""
    return bool(cell) and (cell in MISSING or _VALUE.fullmatch(cell) is not None)


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The first row that fills over half of the columns, unless it is followed by names that fit the data better.

    A wrong choice loses no row unnoticed, since the model's columns are then not found.
    """
    filled = {k: count for k, row in enumerate(rows) if (count := sum(map(bool, row)))}
    usual = max(list(filled.values())[len(filled) // 2 :], default=0)
    chosen, *others = [k for k, count in filled.items() if 2 * count > usual] or [0]
    for k in others:
        if filled[k] < max(usual, 2) or any(map(is_value, rows[k])):
            break
        is_better = filled[k] > filled[chosen] or len(rows[k]) != len(rows[chosen]) or k - 1 not in filled
        if is_better and any(is_value(cell) for row in rows[k + 1 :] for cell in row):
            chosen = k
    return chosen
