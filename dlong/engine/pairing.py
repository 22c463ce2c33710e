"""Cutting two sources alike, so that the rows to predict meet their subjects' observed rows in one task."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data.columns import concatenate
from dlong.data.frames import TablePiece
from dlong.data.ids import ids_as_text, plain_spelling
from dlong.data.pieces import IDS, Piece
from dlong.engine.cache import Budget
from dlong.engine.executor import Executor, Graph
from dlong.engine.shuffle import shuffle
from dlong.numerics.arrays import Array

#: A shuffle costs several times what a prediction does, so one task takes up to this many pieces, if they fit.
_MOST_PIECES = 16


class Side(NamedTuple):
    """A source's pieces, how many rows each has, and about how many bytes a row takes."""

    pieces: Sequence[Any]
    rows: Sequence[int]
    width: int

    @property
    def nbytes(self) -> int:
        """Those of all pieces."""
        return self.width * sum(self.rows)


def paired(wanted: Side, observed: Side, largest: int, executor: Executor) -> list[tuple[Any, ...]]:
    """Pairs of pieces with the same subjects. A pair has at most about `largest` bytes."""
    limit = min(largest, _MOST_PIECES * executor.piece_bytes)
    if 2 * wanted.nbytes <= limit < wanted.nbytes + observed.nbytes:
        observed = _narrowed(observed, wanted, executor)
    if (size := wanted.nbytes + observed.nbytes) <= limit:
        graph = Graph()
        tasks = [graph.add("dlong-join", _joined, *own.pieces) for own in (wanted, observed)]
        return [tuple(executor.run("reading", graph, [], tasks)[1])]
    count = math.ceil(size / min(largest, executor.piece_bytes))
    shuffled = (shuffle(list(own.pieces), count, executor, _plain_keys).pieces for own in (wanted, observed))
    return list(zip(*shuffled, strict=True))


def _narrowed(observed: Side, wanted: Side, executor: Executor) -> Side:
    """Without the subjects that are not wanted."""
    graph = Graph()
    keys = graph.add("dlong-keys", _distinct_keys, *wanted.pieces)
    pairs = [graph.add("dlong-narrow", _among, piece, keys, executor.budget) for piece in observed.pieces]
    counts = [graph.add("dlong-count", operator.itemgetter(1), pair) for pair in pairs]
    pieces = [graph.add("dlong-piece", operator.itemgetter(0), pair) for pair in pairs]
    rows, kept = executor.run("finding subjects", graph, counts, pieces)
    return Side(kept, rows, observed.width)


def _distinct_keys(*pieces: Piece) -> Array:
    return np.unique(np.concatenate([_plain_keys(piece.ids()) for piece in pieces]))


def _among(piece: Piece, keys: Array, budget: Budget) -> tuple[Piece, int]:
    table = piece.get()
    table = table.filter(pc.is_in(_plain_keys(table[IDS]), pa.array(keys)))
    return budget.keep_table(table), len(table)


def _joined(*pieces: Piece) -> Piece:
    return TablePiece(concatenate([piece.get() for piece in pieces]))


def _plain_keys(ids: pa.ChunkedArray) -> Array:
    """The same for an id in any type and spelling, so that two spellings meet, and a warning can name them."""
    if ids.null_count == len(ids):
        return np.zeros(len(ids), np.uint64)
    encoded = ids.combine_chunks().dictionary_encode()
    keys = plain_spelling(ids_as_text(pa.chunked_array([encoded.dictionary]))).keys
    return keys[encoded.indices.fill_null(0).to_numpy()]
