"""Each subject's sum of squares over some columns, which on orthonormal axes is its leverage."""

from __future__ import annotations

from dlong.jit import kernel
from dlong.numerics.arrays import Floats1
from dlong.numerics.stacks import view
from dlong.numerics.tiles import Columns, Subjects, new_buffer, over_rows, read_tile


@kernel
def sums_of_squares(columns: Columns, subjects: Subjects, out: Floats1) -> None:
    """In the order of `subjects`."""
    buffer, start = new_buffer(subjects, len(columns.kinds)), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        width, rows, lanes = tile.values.shape
        values = view(tile.values, (1, width * rows, lanes))
        squares = over_rows(tile.shared, values, values)
        for lane in range(tile.count):
            out[start + lane] = squares[0, 0, lane]
        start += tile.count
