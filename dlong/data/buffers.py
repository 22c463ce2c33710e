"""Arrow's arrays as kernels see them."""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

from dlong.numerics.arrays import Array

_HUGE = 1 << 22


def whole(column: pa.ChunkedArray) -> pa.Array:
    """In one piece, and not copied if it is so already."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def address_of(array: pa.Array, position: int) -> int:
    """That of one of its buffers."""
    return 0 if (buffer := array.buffers()[position]) is None else int(buffer.address)


def bytes_of(texts: pa.Array) -> Array:
    """Those of a `large_string` array's values, one after another."""
    offsets = offsets_of(texts)
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]


def offsets_of(texts: pa.Array) -> Array:
    """Where each one starts in its buffer, and where the last ends."""
    if not len(texts):
        return np.zeros(1, np.int64)
    return np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)


def pooled(shape: int | tuple[int, ...], dtype: type = np.float64) -> Array:
    """Uninitialised, from the start of a cache line. Arrow's pool keeps its pages, and new ones are dear."""
    count = math.prod(shape) if isinstance(shape, tuple) else int(shape)
    return np.frombuffer(pa.allocate_buffer(count * np.dtype(dtype).itemsize), dtype).reshape(shape)


def lasting(length: int) -> Array:
    """Bytes that may well be kept, and so need new pages. For many, numpy asks for huge ones, which cost less."""
    return np.empty(length, np.uint8) if length >= _HUGE else pooled(length, np.uint8)
