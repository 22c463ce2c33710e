"""Subjects' ids in their common form, whatever the source: 64-bit integers, floats or text.

A whole number is one id in every type. Text has no blanks around it, and is missing if nothing else is left. Beyond
that no conversion merges two ids, unless the user asks for their plain spelling.
"""

from __future__ import annotations

import contextlib
import decimal
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong import spelling
from dlong.data import id_kernels
from dlong.data.buffers import bytes_of, offsets_of, whole
from dlong.data.conversion import as_written, is_bytes, labels_of
from dlong.data.numerals import is_text, without_codes
from dlong.data.pieces import IDS, Request
from dlong.data.reading import LOOSE
from dlong.errors import DlongError
from dlong.numerics.arrays import Array

_EXACT_INTEGERS = {pa.float16(): 2**11, pa.float32(): 2**24, pa.float64(): 2**53}
#: A number as R writes 100000, or as Excel writes a long one.
SCIENTIFIC = r"^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{1,2}$"
#: What is rewritten before the kernel sees it, in ids that are not ASCII: invisible signs, dashes and curly quotes.
_BEYOND_ASCII = {
    r"[\x{00ad}\x{200b}-\x{200f}\x{2060}\x{feff}\x{2018}\x{2019}\x{201c}\x{201d}]": "",
    r"[\p{Pd}\x{2212}]": "-",
}
#: What exports put around an id, by a byte that shows it: padding, Excel's `="007"`, Python's `b'7'`, a GUID's braces.
_WRAPPINGS = {
    b"\0": r"^(.*?)\x00+$",
    b"=": r'^="(.*)"$',
    b"'": r"^[bB]'([^\\]*)'$",
    b"{": r"^\{(.*)\}$",
    b"#": r"^#([0-9]+)$",
    b"+": r"^\+([0-9.,]+)$",
}
#: A whole number as a locale writes it. A point or a plain space may well part a site's number from a subject's.
_GROUPED = r"^[1-9][0-9]{0,2}(?:[,\x{a0}\x{2009}\x{202f}][0-9]{3})+(?:[.,]0{1,2})?$|^[0-9]+,0{1,2}$"


def normalise_ids(table: pa.Table, request: Request) -> pa.ChunkedArray:
    """The ids of a table's rows. Those from several columns are joined as text, by colons."""
    parts = [_of_column(table[name], name, request) for name in request.id_columns]
    ids = parts[0] if len(parts) == 1 else _joined(parts)
    if ids.null_count == len(ids):
        return pa.chunked_array([pa.nulls(len(ids))])
    if ids.type in (pa.int64(), pa.float64()) and IDS not in request.as_text:
        return ids
    ids = ids_as_text(ids)
    return pa.chunked_array([plain_spelling(ids).texts]) if request.reading.ids == LOOSE else ids


def last_parts(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Of ids from several columns, the distinct values that come from the last one."""
    return pa.chunked_array([pc.replace_substring_regex(ids, r"^(?:[^\\]|\\.)*:", "").unique()])


def comparable(ids: Sequence[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    """Normalised ids from several tables, as text if their types differ."""
    kinds = {column.type for column in ids} - {pa.null()}
    return [ids_as_text(column) for column in ids] if len(kinds) > 1 else list(ids)


def ids_as_text(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Ids of any type as text, in which the number 7.0 is `7`."""
    if is_text(ids.type) or pa.types.is_integer(ids.type) or ids.type == pa.null():
        return ids.cast(pa.large_string())
    encoded = (chunk.dictionary_encode() for chunk in ids.chunks)
    texts = [labels_of(chunk.dictionary).cast(pa.large_string()).take(chunk.indices) for chunk in encoded]
    return pa.chunked_array(texts, pa.large_string())


class Spelling(NamedTuple):
    """Each id's plain spelling, and a 64-bit hash of that."""

    texts: pa.Array
    keys: Array


def plain_spelling(ids: pa.ChunkedArray) -> Spelling:
    """In it `P-007` is `p7`, and `101.0` is `101`. The ids are text."""
    texts = _unwrapped(whole(ids))
    data, offsets = bytes_of(texts), offsets_of(texts)
    out, out_offsets, keys = np.empty_like(data), np.zeros_like(offsets), np.empty(len(texts), np.uint64)
    id_kernels.plain_spelling(data, offsets - offsets[0], out, out_offsets, keys)
    plain = pa.LargeStringArray.from_buffers(len(texts), pa.py_buffer(out_offsets), pa.py_buffer(out))
    return Spelling(pc.if_else(texts.is_valid(), plain, None) if texts.null_count else plain, keys)


def _unwrapped(texts: pa.Array) -> pa.Array:
    """Without the rarer marks of an export. Each costs a pass only if some id has the byte that shows it."""
    data = bytes_of(texts).tobytes()
    if b"," in data or not data.isascii():
        texts = _each_distinct(texts, _ungrouped, pc.match_substring_regex(texts, _GROUPED))
    if not data.isascii():
        texts = pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(texts, "NFKC")))
        for pattern, plain in _BEYOND_ASCII.items():
            texts = pc.replace_substring_regex(texts, pattern, plain)
        data = bytes_of(texts).tobytes()
    for pattern in (pattern for sign, pattern in _WRAPPINGS.items() if sign in data):
        texts = pc.replace_substring_regex(texts, pattern, r"\1")
    if b"+" in data:
        texts = _each_distinct(texts, _written_out, pc.match_substring_regex(texts, SCIENTIFIC))
    return texts


def _ungrouped(text: str) -> str:
    return re.sub(r"[.,]0{1,2}$|[^0-9]", "", text)


def _written_out(text: str) -> str:
    return format(decimal.Decimal(text.replace(",", ".")).normalize(decimal.Context(1000)), "f")


def _each_distinct(values: pa.Array, label: Callable[[Any], str], chosen: pa.Array | None = None) -> pa.Array:
    """A label for each value, or for the `chosen` ones among texts."""
    encoded = (values if chosen is None else pc.if_else(chosen, values, None)).dictionary_encode()
    labels = pa.array(map(label, encoded.dictionary.to_pylist()), pa.large_string()).take(encoded.indices)
    return labels if chosen is None else pc.coalesce(labels, values)


def _of_column(ids: pa.ChunkedArray, name: str, request: Request) -> pa.ChunkedArray:
    if ids.null_count == len(ids):
        return pa.chunked_array([pa.nulls(len(ids))])
    if pa.types.is_dictionary(ids.type):
        decoded = [_unless_numbers(chunk.dictionary).take(chunk.indices) for chunk in ids.chunks]
    else:
        decoded = [_unless_numbers(chunk) for chunk in ids.chunks]
    ids = without_codes(pa.chunked_array(decoded), codes := request.missing_codes(name))
    if codes and request.reading.ids == LOOSE and is_text(ids.type):  # warnings show ids in their plain spelling
        plain = plain_spelling(pa.chunked_array([codes], pa.large_string())).keys
        ids = pc.if_else(np.isin(plain_spelling(ids).keys, plain), None, ids)
    if pa.types.is_decimal(ids.type):
        with contextlib.suppress(pa.ArrowInvalid):  # a fraction, or too many digits
            return ids.cast(pa.int64())
        return pa.chunked_array(_each_distinct(own, lambda value: _written_out(str(value))) for own in ids.chunks)
    if pa.types.is_floating(ids.type):
        return _float_ids(ids, name)
    if pa.types.is_integer(ids.type) and (ids.type != pa.uint64() or (pc.max(ids).as_py() or 0) < 2**63):
        return ids.cast(pa.int64())
    return ids_as_text(ids)


def _unless_numbers(values: pa.Array) -> pa.Array:
    """As trimmed text. Dates stay, since missing codes match them by value."""
    if pa.types.is_primitive(values.type) or pa.types.is_decimal(values.type):
        return values
    if is_bytes(values.type):
        values = _each_distinct(values.cast(pa.large_binary()), _decoded)
    return _trimmed((values if is_text(values.type) else labels_of(values)).cast(pa.large_string()))


def _decoded(value: bytes) -> str:
    """Bytes may be text, or a binary key, which must not be trimmed."""
    with contextlib.suppress(UnicodeError):
        if (text := value.decode()).isprintable() and not (text.startswith(" ") and text.strip()):
            return text
    return str(value)


def _trimmed(texts: pa.Array) -> pa.Array:
    # As signed bytes, blanks and all that is not ASCII lie below the first visible character.
    if bytes_of(texts).view(np.int8).min(initial=127) <= ord(" "):
        texts = pc.utf8_trim(texts, spelling.BLANKS)
    offsets = offsets_of(texts)
    if np.count_nonzero(is_empty := offsets[1:] == offsets[:-1]):
        return pc.if_else(is_empty, None, texts)
    return texts


def _float_ids(ids: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    values = ids.to_numpy().astype(np.float64) + 0.0  # adding zero turns -0.0 into 0.0
    missing = np.isnan(values)
    if np.abs(values[~missing]).max(initial=0) > _EXACT_INTEGERS[ids.type]:
        raise DlongError(
            f"The ids in `{name}` are floating-point numbers too large to be exact, so different subjects may "
            "have been merged. Read the column as text or as integers."
        )
    if np.array_equal(values[~missing], np.round(values[~missing])):
        return pa.chunked_array([pa.array(np.where(missing, 0, values).astype(np.int64), mask=missing)])
    return pa.chunked_array([as_written(pa.array(values, mask=missing).cast(ids.type))])


def _joined(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """A colon within a part is escaped, so that `a:b` and `c` do not give what `a` and `b:c` do."""
    texts = [
        pc.replace_substring(pc.replace_substring(part, "\\", "\\\\"), ":", "\\:")
        if is_text(part.type)
        else ids_as_text(part)
        for part in parts
    ]
    return pc.binary_join_element_wise(*texts, pa.scalar(":", pa.large_string()))
