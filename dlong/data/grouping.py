"""Finding subjects' rows: within one table, and across the pieces of a source."""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data import id_kernels
from dlong.data.buffers import address_of, offsets_of, pooled, whole
from dlong.data.columns import concatenate, from_bytes
from dlong.data.pieces import IDS, Piece
from dlong.numerics.arrays import Array, Ints

#: With fewer ids, Arrow is done before a kernel would be loaded.
_LEAST_FOR_KERNELS = 2_000


class Groups(NamedTuple):
    """The row order that brings each subject together (None if the rows' own does), and the subjects' offsets."""

    order: Ints | None
    offsets: Ints

    @property
    def firsts(self) -> Ints:
        """Each subject's first row."""
        return self.offsets[:-1] if self.order is None else self.order[self.offsets[:-1]]

    def rows(self, subjects: Ints) -> Ints:
        """All rows of these subjects, one subject after another."""
        rows = rows_of(self.offsets, subjects)[0]
        return rows if self.order is None else self.order[rows]


def group(ids: pa.ChunkedArray) -> Groups:
    """Rows keep their order within a subject. Missing ids count as one subject."""
    if len(ids) == 0:
        return Groups(None, np.zeros(1, np.int64))
    if not ids.null_count:
        offsets, rise = _runs(ids)
        if rise or _are_distinct(ids.take(offsets[:-1])):
            return Groups(None, offsets)
    elif ids.null_count == len(ids):
        return Groups(None, np.array([0, len(ids)]))
    codes = ids.combine_chunks().dictionary_encode(null_encoding="encode").indices.to_numpy()
    return Groups(stable_order(codes), np.concatenate([[0], np.cumsum(np.bincount(codes))]))


def _are_distinct(ids: pa.ChunkedArray) -> bool:
    """False also if two of many ids have one hash, which costs only a needless sort."""
    if pc.all(pc.less(ids[:-1], ids[1:]), min_count=0).as_py():
        return True
    if len(ids) < _LEAST_FOR_KERNELS:
        return len(ids.unique()) == len(ids)
    keys = np.sort(id_keys(ids))
    return bool((keys[1:] != keys[:-1]).all())


def rows_of(offsets: Ints, subjects: Ints) -> tuple[Ints, Ints]:
    """The rows of these subjects, one subject after another, and their offsets among those rows."""
    sizes = offsets[subjects + 1] - offsets[subjects]
    taken = np.concatenate([[0], np.cumsum(sizes)])
    return np.repeat(offsets[subjects] - taken[:-1], sizes) + np.arange(taken[-1]), taken


def subject_of_rows(offsets: Ints) -> Ints:
    """Each row's subject, by its position."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def stable_order(codes: Array) -> Ints:
    """A stable argsort of codes below 2^31. Sorting code and row as one key lets numpy use its vectorised sort."""
    bits = max(len(codes).bit_length(), 1)
    keys = codes.astype(np.int64) << bits | np.arange(len(codes))
    keys.sort()
    return keys & (1 << bits) - 1


def _runs(ids: pa.ChunkedArray) -> tuple[Ints, bool]:
    """The offsets of the runs of one id, and whether the ids are known to rise."""
    if len(ids) < _LEAST_FOR_KERNELS * ids.num_chunks or ids.type not in (pa.int64(), pa.large_string()):
        changes = np.flatnonzero(pc.not_equal(ids[1:], ids[:-1]).to_numpy())
        return np.concatenate([[0], changes + 1, [len(ids)]]), False
    found, rise, start = [], ids.type == pa.int64(), 0
    for chunk in filter(len, ids.chunks):
        places = np.empty(len(chunk), np.int64)  # of which few pages are touched
        if ids.type == pa.int64():
            count, own = id_kernels.integer_runs(chunk.to_numpy(), places)
            rise &= own and not (start and chunk[0].as_py() < ids[start - 1].as_py())
        else:
            count = id_kernels.text_runs(address_of(chunk, 2), offsets_of(chunk), places)
        found += [np.full(int(not start or ids[start - 1] != chunk[0]), start), places[:count] + start]
        start += len(chunk)
    return np.concatenate([*found, [len(ids)]]), rise


def id_keys(ids: pa.ChunkedArray) -> Array:
    """A hash of each id. Missing ones get many different keys, so that they fill no one piece."""
    if ids.type == pa.large_string():
        keys = text_hashes(whole(ids))
    else:
        keys = pd.util.hash_array((ids.cast(pa.int64()) if ids.type == pa.null() else ids).fill_null(0).to_numpy())
    if ids.null_count:
        keys[ids.is_null().to_numpy()] = np.arange(ids.null_count)
    return keys


def text_hashes(texts: pa.Array) -> Array:
    """Those of a `large_string` array."""
    id_kernels.hash_texts(address_of(texts, 2), offsets_of(texts), keys := pooled(len(texts), np.uint64))
    return keys


def hashes(ids: pa.ChunkedArray) -> Array:
    """A 64-bit hash of each id that is the same in every release, as seeded draws need. Missing ids get zero."""
    if ids.null_count == len(ids):
        return np.zeros(len(ids), np.uint64)
    if ids.type != pa.large_string() and not ids.null_count:
        return pd.util.hash_array(ids.to_numpy())
    encoded = ids.combine_chunks().dictionary_encode()
    distinct = pd.util.hash_array(encoded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    return np.append(distinct, np.uint64(0))[encoded.indices.fill_null(len(distinct)).to_numpy()]


class Profile(NamedTuple):
    """What the driver learns of a piece's ids: its two ends and its range, never the list."""

    first: Any
    first_rows: int  # how many rows the first subject has before another appears
    last: Any
    others: tuple[Any, Any] | None  # the least and the greatest id in the remaining rows
    runs: int


def profile(ids: pa.ChunkedArray) -> Profile | None:
    """Describe a piece's ids, if it has any."""
    if ids.null_count == len(ids):
        return None
    known = ids.drop_null() if ids.null_count else ids
    offsets = _runs(known)[0]
    firsts = known.take(offsets[:-1])
    if len(firsts) == 1:
        return Profile(firsts[0].as_py(), len(ids), firsts[0].as_py(), None, 1)
    first_rows = np.flatnonzero(ids.is_valid())[offsets[1]] if ids.null_count else offsets[1]
    least, greatest = pc.min_max(firsts[1:]).as_py().values()
    return Profile(firsts[0].as_py(), int(first_rows), firsts[-1].as_py(), (least, greatest), len(firsts))


def owners(profiles: Sequence[Profile | None]) -> dict[int, int]:
    """For each piece whose first subject began in an earlier piece, the position of that piece."""
    found: dict[int, int] = {}
    owner, last = 0, None
    for position, piece in enumerate(profiles):
        if piece is not None:
            if piece.first == last:
                found[position] = owner
            if piece.first != last or piece.others:
                owner, last = position, piece.last
    return found


def ranges_are_disjoint(profiles: Sequence[Profile | None], continued: Container[int]) -> bool:
    """Whether the pieces' ranges prove that no subject lies in two, once continued subjects have moved."""
    ranges = []
    for position, piece in enumerate(profiles):
        if piece and (ends := [*(piece.others or ()), *([] if position in continued else [piece.first])]):
            ranges.append((min(ends), max(ends)))
    return are_apart(ranges)


def are_apart(ranges: Sequence[tuple[Any, Any]]) -> bool:
    """Whether no two of these closed ranges share a value."""
    return all(a[1] < b[0] for a, b in itertools.pairwise(sorted(ranges)))


@dataclass(frozen=True)
class Mended(Piece):
    """A piece without the rows that continue an earlier subject, and with the rest of its own last subject."""

    piece: Piece
    skip: int
    endings: tuple[bytes, ...]

    def get(self) -> pa.Table:
        return concatenate([self.piece.get().slice(self.skip), *map(from_bytes, self.endings)])

    def get_to_keep(self) -> pa.Table:
        return self.get().combine_chunks() if self.endings else self.piece.get_to_keep().slice(self.skip)

    def head(self, rows: int) -> pa.Table:
        return self.piece.head(rows)

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__() + sum(map(len, self.endings))


@dataclass(frozen=True)
class Portion(Piece):
    """One of `count` parts of a piece, each of whole subjects unless `grouped` is false."""

    piece: Piece
    position: int
    count: int
    grouped: bool

    def get(self) -> pa.Table:
        table = self.piece.get()
        start, stop = (table.num_rows * k // self.count for k in (self.position, self.position + 1))
        if self.grouped:
            order, offsets = group(table[IDS])
            start, stop = offsets[np.searchsorted(offsets, [start, stop])]
            if order is not None:
                return table.take(order[start:stop])
        return table.take(np.arange(start, stop))  # a copy, which lets the rest of the piece go

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__()
