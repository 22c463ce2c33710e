"""A table as records that are sorted by target, and records as a table whose subjects' rows are together.

An id's 64-bit hash chooses its target, and later its group. But `grouping.group` compares the ids themselves, so two
with one hash cost some time, and never become one subject.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data import record_kernels as kernels
from dlong.data.buffers import address_of, lasting, offsets_of, pooled, whole
from dlong.data.columns import TEXT, check_kinds, common_schema, from_bytes, to_bytes
from dlong.data.conversion import is_bytes
from dlong.data.grouping import id_keys, text_hashes
from dlong.data.numerals import is_text
from dlong.data.pieces import IDS
from dlong.numerics.arrays import Array, Ints

#: Gives each id a 64-bit key, which is the same in every process.
Keys = Callable[[pa.ChunkedArray], Array]
_MOST_CODED = 256  # labels, unless their order was declared


@dataclass(frozen=True)
class Format:
    """What records hold. A factor travels as 32-bit hashes of its `labels`, which differ, unless it is `spelt_out`."""

    schema: pa.Schema
    labels: Mapping[str, tuple[str, ...]]
    spelt_out: frozenset[str]
    with_gaps: frozenset[str]

    @classmethod
    def of(cls, table: pa.Table, spelt_out: Collection[str] = ()) -> Format:
        """For a table of one chunk."""
        labels, spelt_out = {}, set(spelt_out)
        for field in (field for field in table.schema if field.type == TEXT):
            own = whole(table[field.name]).dictionary
            if len(own) <= _MOST_CODED or b"order" in (field.metadata or {}):
                labels[field.name] = tuple(own.to_pylist())
            if field.name not in labels or _collide(labels[field.name]):
                spelt_out.add(field.name)
        with_gaps = frozenset(name for name in table.column_names if table[name].null_count)
        return cls(table.schema, labels, frozenset(spelt_out), with_gaps)

    @classmethod
    def common(cls, formats: Sequence[Format]) -> Format:
        """One that holds the rows of all these. Ids of several types become text."""
        schemas = [own.schema for own in formats]
        if len({schema.field(IDS).type for schema in schemas} - {pa.null()}) > 1:
            schemas = [own.set(own.get_field_index(IDS), pa.field(IDS, pa.large_string())) for own in schemas]
        check_kinds(schemas)
        labels = {
            name: tuple(dict.fromkeys(label for own in formats for label in own.labels.get(name, ())))
            for name in {name for own in formats for name in own.labels}
        }
        spelt_out = frozenset(name for name, own in labels.items() if _collide(own))
        return cls(
            common_schema(schemas),
            labels,
            spelt_out.union(*(own.spelt_out for own in formats)),
            frozenset().union(*(own.with_gaps for own in formats)),
        )

    def reads(self, other: Format) -> bool:
        """Whether records of the other format, whose labels this one has, are records of this one."""
        return bool(self.schema.types == other.schema.types and self.spelt_out == other.spelt_out)

    def widths(self) -> list[int | None]:
        """Each column's bytes in a record, or None for a text. Bytes with a bit for each missing value follow."""
        widths = [None if field.name in self.spelt_out else _width(field.type) for field in self.schema]
        return widths + [1] * -(-len(widths) // 8)


class Packed(NamedTuple):
    """Target k has `rows[k]` records, in `data[starts[k]:starts[k + 1]]`."""

    format: Format
    data: Array
    starts: Ints
    rows: Ints


def pack(table: pa.Table, count: int, key: Keys = id_keys, spelt_out: Collection[str] = ()) -> Packed:
    """A normalised table's records, for `count` targets."""
    table = table.combine_chunks()
    form, arrays = Format.of(table, spelt_out), list(map(whole, table.columns))
    gaps = np.zeros((-(-len(arrays) // 8), len(table)), np.uint8)
    for k, array in enumerate(arrays):
        if array.null_count:
            gaps[k // 8] |= array.is_null().to_numpy(zero_copy_only=False).view(np.uint8) << k % 8
    if table[IDS].null_count and table[IDS].type in (pa.int64(), pa.float64()):  # so that no stray value is grouped
        arrays[table.column_names.index(IDS)] = whole(table[IDS].fill_null(0))
    stored = [_stored(array, name in form.spelt_out) for array, name in zip(arrays, table.column_names, strict=True)]
    columns = list(zip([*stored, *map(pa.array, gaps)], form.widths(), strict=True))
    fixed = [(address_of(array, 1) + width * array.offset, width) for array, width in columns if width]
    texts = [(address_of(array, 2), offsets_of(array)) for array, width in columns if width is None]
    size = _size(form)
    data = lasting(size * len(table) + sum(int(offsets[-1] - offsets[0]) for _, offsets in texts))
    packed = Packed(form, data, np.zeros(count + 1, np.int64), np.zeros(count, np.int64))
    kernels.pack(_fields(fixed, texts), size, key(table[IDS]), data.ctypes.data, packed.starts, packed.rows)
    return packed


def unpack(form: Format, data: Array, rows: int) -> pa.Table:
    """The first `rows` records. Subjects come in the order of their first records, and each one's rows in their own."""
    widths, size = form.widths(), _size(form)
    places, text_bytes = pooled(rows, np.int64), np.zeros(widths.count(None), np.int64)
    before, own = widths[: (k := form.schema.get_field_index(IDS))], widths[k]
    id_at, id_text = sum(filter(None, before)) if own else -1, before.count(None) if own is None else -1
    kernels.find_groups(data.ctypes.data, size, id_at, id_text, places, text_bytes)
    totals, fixed, texts, buffers = iter(text_bytes.tolist()), [], [], []
    for width in widths:
        values = pa.py_buffer(pooled(next(totals), np.uint8) if width is None else lasting(width * rows))
        if width is None:
            texts.append((values.address, offsets := pooled(rows + 1, np.int64)))
            offsets[0] = 0
        elif width:
            fixed.append((values.address, width))
        buffers.append([pa.py_buffer(offsets), values] if width is None else [values])
    kernels.unpack(_fields(fixed, texts), size, places)

    columns = []
    for k, field in enumerate(form.schema):
        present = None
        if field.name in form.with_gaps:
            gaps = np.frombuffer(buffers[len(form.schema) + k // 8][0], np.uint8)
            present = pa.py_buffer(np.packbits(gaps & 1 << k % 8 == 0, bitorder="little"))
        columns.append(_restored(form, field, rows, [present, *buffers[k]]))
    return pa.Table.from_arrays(columns, schema=form.schema)


def _width(kind: pa.DataType) -> int | None:
    kind = getattr(kind, "storage_type", kind)
    if is_text(kind) or is_bytes(kind) or pa.types.is_nested(kind):
        return None
    return 0 if kind == pa.null() else 4 if kind == TEXT else max(int(kind.bit_width) // 8, 1)


def _stored(array: pa.Array, is_spelt_out: bool) -> pa.Array:
    """As values of whole bytes, or as `large_binary`. Only ids that are kept for output can be of a nested type."""
    array = getattr(array, "storage", array)
    if array.type == TEXT and not is_spelt_out:
        codes = np.append(_codes(array.dictionary), np.uint32(0))
        return pa.array(codes.take(array.indices.fill_null(0).to_numpy()))
    if pa.types.is_nested(array.type):
        values = (to_bytes(pa.table({IDS: array.slice(row, 1)})).to_pybytes() for row in range(len(array)))
        return pa.array(values, pa.large_binary())
    if array.type == TEXT:
        return array.dictionary.cast(pa.large_binary()).take(array.indices)
    if _width(array.type) is None:
        return array.cast(pa.large_binary())
    return array.cast(pa.uint8()) if array.type == pa.bool_() else array


def _restored(form: Format, field: pa.Field, rows: int, buffers: list[pa.Buffer | None]) -> pa.Array:
    """The inverse of `_stored`."""
    kind = getattr(field.type, "storage_type", field.type)
    if kind == pa.null() or not rows:
        return pa.nulls(rows, field.type)
    if kind == TEXT:
        labels = pa.array(form.labels.get(field.name, ()), pa.string())
        if field.name not in form.spelt_out:
            codes = pa.Array.from_buffers(pa.uint32(), rows, buffers)
            return pa.DictionaryArray.from_arrays(pc.index_in(codes, pa.array(_codes(labels))), labels, safe=False)
        texts = pa.Array.from_buffers(pa.large_string(), rows, buffers)
        return pa.concat_arrays([labels.cast(texts.type), texts]).dictionary_encode()[len(labels) :].cast(TEXT)
    if pa.types.is_nested(kind):
        values = pa.Array.from_buffers(pa.large_binary(), rows, [None, *buffers[1:]])
        array = pa.concat_arrays([from_bytes(value.as_buffer())[IDS].chunk(0) for value in values])
    else:
        stored = pa.large_string() if is_text(kind) else pa.large_binary() if is_bytes(kind) else kind
        array = pa.Array.from_buffers(pa.uint8() if kind == pa.bool_() else stored, rows, buffers).cast(kind)
    return array if kind == field.type else field.type.wrap_array(array)


def _size(form: Format) -> int:
    return sum(kernels.LENGTH_BYTES if width is None else width for width in form.widths())


def _fields(fixed: Sequence[tuple[int, int]], texts: Sequence[tuple[int, Ints]]) -> kernels.Fields:
    """From each column's address, with its width or its offsets."""
    pairs = fixed, [(address, offsets.ctypes.data) for address, offsets in texts]
    return kernels.Fields(*(np.array([pair[k] for pair in own], np.int64) for own in pairs for k in range(2)))


def _codes(labels: pa.Array) -> Array:
    return (text_hashes(labels.cast(pa.large_string())) >> np.uint64(32)).astype(np.uint32)


def _collide(labels: Sequence[str]) -> bool:
    return len(set(_codes(pa.array(labels, pa.string())).tolist())) < len(labels)
