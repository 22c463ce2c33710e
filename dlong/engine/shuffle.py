"""Regrouping rows by subject with Dask's shuffle: through the disk on threads, peer to peer on a cluster.

What Dask shuffles is not the rows but parcels of them, one from each old piece to each new one, in Arrow's
format. So types survive exactly, and the new pieces' row order does not depend on which parcel came first.
"""

from __future__ import annotations

import contextlib
import copy
import logging
import operator
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import dask.config
import numpy as np
import pandas as pd
import pyarrow as pa

from dlong.data.columns import concatenate, from_bytes, to_bytes
from dlong.data.grouping import hashes, stable_order
from dlong.data.pieces import IDS, Piece
from dlong.engine.cache import Budget, writing_scratch
from dlong.engine.executor import Executor, Graph
from dlong.numerics.arrays import Array

Hashes = Callable[[pa.ChunkedArray], Array]


def shuffle(pieces: list[Any], count: int, executor: Executor, key: Hashes = hashes) -> tuple[list[Any], list[int]]:
    """`count` new pieces that each hold whole subjects, and their numbers of rows. An id's `key` chooses its piece."""
    graph, budget = Graph(), executor.budget
    parcels = [graph.add("dlong-parcel", _parcels, piece, k, count, key) for k, piece in enumerate(pieces)]
    with contextlib.ExitStack() as stack:
        if count == 1:
            deliveries = [graph.add("dlong-deliver", _together, *parcels)]
        else:
            if executor.client is None:
                stack.enter_context(_scratch_folder(budget))
            graph, deliveries = _dask_shuffle(graph, parcels, count, "disk" if executor.client is None else "p2p")
        unpacked = [graph.add("dlong-regroup", _unpack, delivery, budget) for delivery in deliveries]
        rows, kept = executor.run(
            "regrouping",
            graph,
            [graph.add("dlong-count", operator.itemgetter(1), pair) for pair in unpacked],
            [graph.add("dlong-piece", operator.itemgetter(0), pair) for pair in unpacked],
            counted=[*parcels, *unpacked] if executor.client is None else (),
        )
    return kept, rows


@contextlib.contextmanager
def _scratch_folder(budget: Budget) -> Iterator[None]:
    with (
        writing_scratch(budget.scratch),
        tempfile.TemporaryDirectory(prefix="dlong-", dir=budget.scratch, ignore_cleanup_errors=True) as folder,
        dask.config.set(temporary_directory=folder),
        contextlib.ExitStack() as stack,
    ):
        logger = logging.getLogger("dask.dataframe.shuffle")
        logger.addFilter(_is_news)
        stack.callback(logger.removeFilter, _is_news)
        yield


def _is_news(record: logging.LogRecord) -> bool:
    """After an error Dask logs a traceback if it cannot remove its files. The whole folder is removed here."""
    return "ensure_cleanup_on_exception" not in str(record.msg)


def _dask_shuffle(graph: Graph, parcels: list[Any], count: int, method: str) -> tuple[Graph, list[Any]]:
    import dask.dataframe as dd
    from dask.dataframe.shuffle import maybe_buffered_partd
    from dask.task_spec import TaskRef

    keys = [parcel.key for parcel in parcels]
    frame = dd.from_graph(graph.tasks, _frame([], 0, []), (None,) * (len(keys) + 1), keys, "dlong-parcel")
    frame = frame.set_index("target", divisions=[*range(count), count - 1], shuffle_method=method).optimize()
    tasks = dict(frame.__dask_graph__())
    for key, task in tasks.items():
        # The disk shuffle holds 2 GB in memory before it writes anything. A copy of its store holds none.
        if isinstance(task, tuple) and isinstance(task[0], maybe_buffered_partd):
            tasks[key] = (copy.copy(task[0]),)
    return Graph(tasks), [TaskRef(key) for key in frame.__dask_keys__()]


def _frame(targets: Any, origin: int, parcels: list[bytes]) -> pd.DataFrame:
    rows = pd.arrays.ArrowExtensionArray(pa.array(parcels, pa.large_binary()))
    return pd.DataFrame({"target": np.array(targets, np.int64), "origin": np.int64(origin), "rows": rows})


def _parcels(piece: Piece, origin: int, count: int, key: Hashes) -> pd.DataFrame:
    table = piece.get()
    targets = (key(table[IDS]) % np.uint64(count)).astype(np.int64)
    table, sizes = table.take(stable_order(targets)), np.bincount(targets, minlength=count)
    starts = np.cumsum(sizes) - sizes
    # The first piece writes to every target, so that even an empty one learns the columns.
    served = np.flatnonzero(sizes + (origin == 0))
    return _frame(served, origin, [to_bytes(table.slice(starts[k], sizes[k])).to_pybytes() for k in served])


def _together(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(frames)


def _unpack(frame: pd.DataFrame, budget: Budget) -> tuple[Piece, int]:
    parcels = pa.array(frame["rows"])
    table = concatenate([from_bytes(parcels[k].as_buffer()) for k in np.argsort(frame["origin"].to_numpy())])
    return budget.keep_table(table), table.num_rows
