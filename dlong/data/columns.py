"""The one form in which columns travel, whatever their source.

A column is numeric, boolean, temporal, or dictionary-encoded text.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data import dates
from dlong.data.conversion import as_written, converted, labels_of
from dlong.data.ids import comparable, ids_as_text, normalise_ids
from dlong.data.numerals import is_text, without_codes
from dlong.data.pieces import IDS, VERBATIM, Request
from dlong.errors import ColumnError
from dlong.formula.values import Categories, Value
from dlong.numerics.arrays import Bools

TEXT = pa.dictionary(pa.int32(), pa.string())
_MAX_DECLARED_LEVELS = 10_000


class MixedKindsError(ColumnError):
    """A column has different kinds of value in different parts of the source."""


def normalise(
    table: pa.Table, request: Request, declared: Collection[str] = (), unlabelled: pa.Table | None = None
) -> pa.Table:
    """The requested columns in the common form. The dictionaries of `declared` columns give their levels' order.

    Ids go by their codes, so a table in which labels replaced those comes with the `unlabelled` one.
    """
    fields, columns = [], []
    for name in request.values:
        column = without_codes(converted(table[name], name), request.missing_codes(name))
        column, notes = _variable(column, name, name in declared)
        if notes == {"origin": "text"} and (parsed := _evident_dates(column, name, request)) is not None:
            column, notes = parsed, None
        fields.append(pa.field(name, column.type, metadata=notes))
        columns.append(column)
    if request.subject is not None:
        table = table if unlabelled is None else unlabelled
        ids = {VERBATIM + name: _verbatim(table[name]) for name in request.id_columns if request.verbatim}
        for name, column in {**ids, IDS: normalise_ids(table, request)}.items():
            fields.append(pa.field(name, column.type))
            columns.append(column)
    if not columns:  # a table needs a column to have a length
        return pa.table({IDS: pa.nulls(table.num_rows)})
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def _verbatim(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """In a layout from which Arrow can take rows, and without a dictionary, which every slice would carry whole."""
    kind = ids.type.value_type if pa.types.is_dictionary(ids.type) else ids.type
    kind = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(kind, kind)
    if pa.types.is_dictionary(ids.type):
        return pa.chunked_array([own.dictionary.cast(kind).take(own.indices) for own in ids.chunks], kind)
    return ids if kind == ids.type else ids.cast(kind)


def declared_columns(schema: pa.Schema) -> set[str]:
    """The columns whose dictionary order was chosen, and is not just the order of the rows."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    from_pandas = {item["name"] for item in described if item.get("pandas_type") == "categorical"}
    return {f.name for f in schema if pa.types.is_dictionary(f.type) and (f.type.ordered or f.name in from_pandas)}


def _variable(column: pa.ChunkedArray, name: str, declared: bool) -> tuple[pa.ChunkedArray, dict[str, str] | None]:
    kind = column.type
    if kind == pa.null() or column.null_count == len(column) > 0:  # such a column's type is an accident
        return pa.chunked_array([pa.nulls(len(column))]), None
    if pa.types.is_dictionary(kind):
        column = _relabelled(column)
        if declared and column.num_chunks and len(order := column.chunk(0).dictionary) <= _MAX_DECLARED_LEVELS:
            notes = {"origin": "categorical", "order": json.dumps(order.to_pylist())}
            return column, notes | ({"ordered": "true"} if kind.ordered else {})
        return column, {"origin": "text" if is_text(kind.value_type) else "numbers"}
    if is_text(kind):
        return _relabelled(column.cast(pa.large_string()).dictionary_encode()), {"origin": "text"}
    if pa.types.is_float16(kind):
        return column.cast(pa.float64()), None
    if pa.types.is_primitive(kind) and not pa.types.is_interval(kind):
        return column, None
    raise ColumnError(f"`{name}` has the type {kind}. A model needs numbers, truth values, text or categories.", name)


def _evident_dates(column: pa.ChunkedArray, name: str, request: Request) -> pa.ChunkedArray | None:
    """Text as dates, if those are wanted, and if no other piece could change how it is read."""
    if name in request.as_text or not (name in request.dates or request.reading.date_order) or not len(column):
        return None
    found = dates.readings(texts := used_labels(column), request.reading, infer=False)
    if len(found) != 1:
        return None
    (values,) = found.values()
    values = values.cast(pa.timestamp("us")) if name in request.dates and pa.types.is_date(values.type) else values
    return without_codes(reread(column, texts, values), request.missing_codes(name))


def used_labels(column: pa.ChunkedArray) -> pa.Array:
    """The distinct texts that a column's rows have."""
    used = [chunk.dictionary.take(chunk.indices.unique().drop_null()) for chunk in column.chunks]
    return used[0] if len(used) == 1 else pa.chunked_array(used, pa.string()).unique()


def reread(column: pa.ChunkedArray, texts: pa.Array, values: pa.Array) -> pa.ChunkedArray:
    """A column of text, with each of these texts replaced by its value."""
    chunks = [values.take(pc.index_in(chunk.dictionary, texts)).take(chunk.indices) for chunk in column.chunks]
    return pa.chunked_array(chunks, values.type)


def _relabelled(column: pa.ChunkedArray) -> pa.ChunkedArray:
    chunks = [
        pa.DictionaryArray.from_arrays(c.indices.cast(pa.int32()), labels_of(c.dictionary)) for c in column.chunks
    ]
    if any(chunk.dictionary.null_count for chunk in chunks):
        chunks = [chunk.dictionary_decode().dictionary_encode() for chunk in chunks]
    return pa.chunked_array(chunks, TEXT).unify_dictionaries()


def check_kinds(schemas: Iterable[pa.Schema]) -> None:
    """Refuse parts of a source that disagree on what a column holds."""
    seen: dict[str, str] = {}
    for schema in schemas:
        for column in schema:
            if column.name.startswith(VERBATIM):
                continue
            if (kind := _kind(column)) and seen.setdefault(column.name, kind) != kind:
                kinds = " in some parts of the data and ".join(sorted([seen[column.name], kind]))
                message = f"`{column.name}` holds {kinds} in others. Give it one type throughout."
                raise MixedKindsError(message, column.name)


def _kind(column: pa.Field) -> str | None:
    if pa.types.is_null(column.type):
        return None
    if column.name == IDS:
        return str(column.type)
    if column.type == TEXT:
        return "text"
    if pa.types.is_timestamp(column.type):
        return f"datetimes in the zone {column.type.tz}" if column.type.tz else "datetimes"
    if pa.types.is_duration(column.type):
        return "durations"
    if pa.types.is_temporal(column.type):
        return "dates" if pa.types.is_date(column.type) else f"times of the type {column.type}"
    return "truth values" if pa.types.is_boolean(column.type) else "numbers"


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Normalised tables one after another. Their numeric types, and their times' precision, may differ."""
    tables = [table for table in tables if table.num_rows] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    if IDS in tables[0].column_names:
        position, ids = tables[0].column_names.index(IDS), comparable([table[IDS] for table in tables])
        tables = [table.set_column(position, IDS, column) for table, column in zip(tables, ids, strict=True)]
    check_kinds(table.schema for table in tables)
    schema = common_schema([table.schema for table in tables])
    return pa.concat_tables(conformed(table, schema) for table in tables)


def common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """One that holds the values of tables with the same columns."""
    fields = []
    for name in schemas[0].names:
        typed = [f for schema in schemas if _kind(f := schema.field(name))] or [schemas[0].field(name)]
        kinds = [field.type for field in typed]
        fields.append(typed[0] if len(set(kinds)) == 1 else pa.field(name, _widest(kinds)))
    return pa.schema(fields)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table in a schema that `common_schema` gave."""
    return pa.Table.from_arrays([_cast(table[field.name], field.type) for field in schema], schema=schema)


def _widest(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """Only ids may be numbers in one table and text in another."""
    if all(map(pa.types.is_timestamp, kinds)):
        return pa.timestamp("us", kinds[0].tz)
    if all(map(pa.types.is_date, kinds)):
        return pa.date32()
    if all(map(pa.types.is_duration, kinds)):
        return pa.duration("us")
    if all(map(pa.types.is_integer, kinds)) and pa.uint64() not in kinds:
        return pa.int64()
    are_numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
    return pa.float64() if are_numbers else pa.large_string()


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    if kind == pa.large_string():
        return ids_as_text(column)
    return as_written(column) if kind == pa.float64() else column.cast(kind, safe=False)


def to_value(table: pa.Table, name: str, is_finite: bool = False) -> tuple[Value, Bools | None]:
    """A column for the evaluator, and which rows have a value if some may not. Floats are not copied."""
    column, notes = table[name], table.schema.field(name).metadata
    if pa.types.is_temporal(column.type):
        column, notes = _relabelled(column.dictionary_encode()), {b"origin": b"dates"}
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    present = array.is_valid().to_numpy(zero_copy_only=False) if array.null_count else None
    if array.type == TEXT:
        order = tuple(json.loads(notes.get(b"order", "[]")))
        codes = array.indices.fill_null(0).to_numpy()
        labels = tuple(array.dictionary.to_pylist())
        return Categories(codes, labels, notes[b"origin"].decode(), order, b"ordered" in notes), present
    if pa.types.is_null(array.type):
        return np.zeros(len(array)), present
    if pa.types.is_boolean(array.type):
        return array.fill_null(False).to_numpy(zero_copy_only=False), present
    values = array.to_numpy(zero_copy_only=False)
    if values.dtype.kind != "f":
        return values.astype(np.float64), None
    with np.errstate(all="ignore"):
        suspect = not (is_finite or np.isfinite(values @ values))  # several times faster than testing each value
    return values, ~np.isnan(values) if suspect else None


def to_bytes(table: pa.Table) -> pa.Buffer:
    """A table in Arrow's stream format. Unlike a pickle, it holds no more than a slice's own rows."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def from_bytes(data: pa.Buffer | bytes | memoryview) -> pa.Table:
    """The inverse of `to_bytes`. It copies only what a network left unaligned, which numpy would sum otherwise."""
    buffer = pa.py_buffer(data)
    if buffer.address % 8:
        buffer = pa.py_buffer(np.frombuffer(buffer, np.uint8).copy())
    return pa.ipc.open_stream(buffer).read_all()
