"""Sources that are already tables: pandas, Polars, Arrow and Dask."""

from __future__ import annotations

import contextlib
import itertools
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.task_spec import TaskRef

from dlong.data.columns import declared_columns, from_bytes, normalise, to_bytes
from dlong.data.conversion import from_numpy
from dlong.data.files import as_paths
from dlong.data.grouping import group
from dlong.data.pieces import IDS, Piece, Plan, Request, Source, numbered
from dlong.errors import ColumnError, DlongError, listed
from dlong.formula.values import level_label
from dlong.numerics.arrays import Ints


@dataclass(frozen=True)
class TablePiece(Piece):
    """Rows of a table that the user holds in memory."""

    table: pa.Table
    rows: Ints | None = None

    def get(self) -> pa.Table:
        return self.table if self.rows is None else self.table.take(self.rows)

    def head(self, rows: int) -> pa.Table:
        return self.table.slice(0, rows) if self.rows is None else self.table.take(self.rows[:rows])

    def outline(self) -> tuple[pa.Schema, int, int]:
        rows = self.table.num_rows if self.rows is None else len(self.rows)
        return self.table.schema, rows, self.table.nbytes * rows // max(self.table.num_rows, 1)

    def __sizeof__(self) -> int:
        return self.outline()[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (to_bytes(self.get()),)


def _received(data: pa.Buffer) -> TablePiece:
    return TablePiece(from_bytes(data))


class TableSource(Source):
    """A pandas, Polars or Arrow table. Its ids are at hand, so it is cut between subjects at once."""

    numbers_rows = True

    def __init__(self, table: Any) -> None:
        self._table = table

    @property
    def names(self) -> Sequence[str]:
        if isinstance(self._table, pd.DataFrame):
            return _pandas_names(self._table)
        return list(self._table.column_names if isinstance(self._table, pa.Table) else self._table.collect_schema())

    def index(self) -> Any:
        return self._table.index if isinstance(self._table, pd.DataFrame) else None

    def frame(self, names: Sequence[str]) -> Any:
        if not isinstance(self._table, pd.DataFrame):
            return None
        return pd.DataFrame({name: _pandas_column(self._table, name).array for name in names}, self._table.index)

    def facts(self) -> dict[str, str]:
        return {"Format": f"a {type(self._table).__module__.partition('.')[0]} table"}

    def locate(self, column: str, values: Sequence[str]) -> dict[str, str]:
        texts = _to_arrow(self._table, Request((column,), None, 1))[column]
        return {value: f"in row {row + 1:,}" for value, row in first_rows(texts, values).items()}

    def plan(self, request: Request) -> Plan:
        table = _to_arrow(self._table, request)
        return plan_table(numbered(0, table) if request.numbered else table, request)


def first_rows(column: pa.ChunkedArray, values: Sequence[str]) -> dict[str, int]:
    """The first row with each of these texts, for those that occur."""
    found = pc.index_in(pa.array(values, pa.string()), column.cast(pa.string()).combine_chunks()).to_pylist()
    return {value: row for value, row in zip(values, found, strict=True) if row is not None}


def plan_table(table: pa.Table, request: Request) -> Plan:
    """The pieces of a normalised table."""
    cuts = np.linspace(0, table.num_rows, request.piece_count(table.nbytes) + 1).astype(np.int64)
    order = None
    if request.grouped and len(cuts) > 2:
        order, offsets = group(table[IDS])
        if order is None and request.slice_bytes > request.piece_bytes:
            count = replace(request, piece_bytes=request.slice_bytes).piece_count(table.nbytes)
            cuts = np.linspace(0, table.num_rows, count + 1).astype(np.int64)
        cuts = offsets[np.searchsorted(offsets, cuts)]
    if order is not None:
        table = table.combine_chunks()  # `take` would otherwise join the chunks again for each piece
    pieces = [
        TablePiece(table.slice(start, stop - start)) if order is None else TablePiece(table, order[start:stop])
        for start, stop in itertools.pairwise(np.unique(cuts))
    ]
    return Plan(pieces=pieces or [TablePiece(table)], grouped=request.grouped)


class DaskSource(Source):
    """A Dask data frame. Its graph may be costly, so each partition is computed once."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        readers = (own for own in frame.expr.walk() if type(own).__name__.startswith("ReadParquet"))
        self.paths = [path for own in readers for path in as_paths(own.path) or ()]

    @property
    def names(self) -> Sequence[str]:
        return _pandas_names(self._frame)

    def facts(self) -> dict[str, str]:
        return {"Format": f"a Dask data frame of {self._frame.npartitions:,} partitions"}

    def plan(self, request: Request) -> Plan:
        wanted = [column for column in self._frame.columns if str(column) in request.names]
        frame = self._frame[wanted].optimize()
        streams = [(_stream_partition, TaskRef(key), request) for key in frame.__dask_keys__()]
        return Plan(streams=streams, graph=dict(frame.__dask_graph__()))


def _stream_partition(frame: pd.DataFrame, request: Request) -> Iterator[pa.Table]:
    yield from split(_to_arrow(frame, request), request)


def split(table: pa.Table, request: Request) -> Iterator[pa.Table]:
    """A table in parts of at most the requested size."""
    count = max(-(-table.nbytes // request.piece_bytes), 1)
    for start, stop in itertools.pairwise(table.num_rows * k // count for k in range(count + 1)):
        yield table if count == 1 else table.take(np.arange(start, stop))  # a slice would pin the whole


def _pandas_names(frame: Any) -> list[str]:
    """The columns, and the named levels of the index, which often hold the subject and the time."""
    columns = list(map(str, frame.columns))
    levels = frame.index.names if isinstance(frame, pd.DataFrame) else [frame.index.name]
    return columns + [name for name in levels if isinstance(name, str) and name not in columns]


def _pandas_column(table: pd.DataFrame, name: str) -> Any:
    labels = [name] if name in table.columns else [column for column in table.columns if str(column) == name]
    return table[labels[0]] if labels else table.index.get_level_values(name)


def _to_arrow(table: Any, request: Request) -> pa.Table:
    if isinstance(table, pa.Table):
        return normalise(table, request, declared_columns(table.schema))
    if not isinstance(table, pd.DataFrame):
        selected = table.lazy().select(request.names or table.collect_schema().names()[:1]).collect()
        enums = [name for name, kind in selected.schema.items() if type(kind).__name__ == "Enum"]
        arrow = selected.to_arrow()
        for name in enums:  # Arrow calls them ordered, though an enum is Polars's plain factor
            plain = arrow[name].cast(pa.dictionary(pa.int32(), pa.large_string()))
            arrow = arrow.set_column(arrow.column_names.index(name), name, plain)
        return normalise(arrow, request, enums)
    columns, declared = {}, []
    for name in request.names:
        values = _pandas_column(table, name)
        columns[name] = _from_pandas(values, name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            declared.append(name)
    return normalise(pa.table(columns or {IDS: pa.nulls(len(table))}), request, declared)


def _from_pandas(values: Any, name: str) -> pa.Array | pa.ChunkedArray:
    if isinstance(values.dtype, np.dtype) and (values.dtype.kind in "fiu" or not values.dtype.isnative):
        return from_numpy(values.to_numpy())
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "c":
        raise ColumnError(f"`{name}` holds complex numbers. Take their real parts, or their sizes.", name)
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if not categorical or values.dtype.categories.inferred_type in (
        "string",
        "bytes",
        "integer",
        "floating",
        "decimal",
    ):
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
            array = pa.array(values, from_pandas=True)
            if not pa.types.is_nested(array.type):
                return array
    return _labelled(values, name)


def _labelled(values: Any, name: str) -> pa.Array:
    """Python objects of any kind, such as tuples, intervals or a mix of numbers and text, by their text."""
    try:
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        codes, distinct = (values.array.codes, values.array.categories) if categorical else pd.factorize(values)
    except TypeError:
        message = f"`{name}` holds lists or other containers. A model needs one value in each cell."
        raise ColumnError(message, name) from None
    if not categorical and all(
        isinstance(value, numbers.Real) and -(2**53) < float(value) < 2**53 for value in distinct
    ):
        return pa.array(np.append(np.array(distinct, np.float64), np.nan)[codes])
    labels = pd.Index([level_label(value) for value in distinct])
    if labels.has_duplicates:
        raise DlongError(
            f"`{name}` holds {listed(labels[labels.duplicated()][:3])} in two types, such as a number and a text. "
            "Give the column one type, so that it is clear whether they are the same."
        )
    indices, ordered = pa.array(codes, mask=codes < 0), categorical and values.dtype.ordered
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(labels), pa.string()), ordered=ordered)
