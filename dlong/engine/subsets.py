"""Drawing subsets of subjects from all pieces, and running a step on each in batches."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from dask.utils import format_bytes

from dlong.data import sampling
from dlong.data.columns import concatenate, from_bytes, to_bytes
from dlong.data.pieces import Piece
from dlong.data.rows import Rows
from dlong.data.sampling import Subsets
from dlong.engine.executor import Graph
from dlong.engine.summary import Summary
from dlong.errors import DlongError

#: A subset is held as picked rows, as gathered ones, and as a design with what an estimator derives from it.
_COPIES = 4
_MOST_AT_ONCE = 100


@dataclass(frozen=True)
class Task:
    """What is done with the subsets: `complete` once, `prepare` for each, and `apply` for each of its batches."""

    name: str
    complete: Callable[[pa.Table], Rows]
    prepare: Callable[[Rows], Any]
    apply: Callable[..., Summary]
    batches: int


def waves(subsets: Subsets, data_bytes: int, memory: int) -> Iterator[Subsets]:
    """As many subsets at a time as one process can hold. Each wave costs a pass over the data."""
    needed = max(int(_COPIES * data_bytes * subsets.size / subsets.population), 1)
    if needed > memory:
        raise DlongError(
            f"Resampling {subsets.size:,} subjects takes about {format_bytes(needed)} in one process, and the budget "
            f"allows {format_bytes(memory)}. Use `blb` with a `subset_size` below "
            f"{subsets.size * memory // needed:,}, or raise `dlong.memory`."
        )
    count = min(memory // needed, _MOST_AT_ONCE)
    for start in range(0, len(subsets.numbers), count):
        yield subsets._replace(numbers=subsets.numbers[start : start + count])


def add_tasks(graph: Graph, pieces: Sequence[Any], subsets: Subsets, task: Task) -> tuple[list[Any], list[Any]]:
    """Add one wave to a graph. Returns the tasks that read the pieces, and those that give the summaries."""
    picks = [graph.add("dlong-pick", _pick, piece, subsets) for piece in pieces]
    pool = graph.add("dlong-pool", _pool, task, *picks)
    summaries = []
    for number in subsets.numbers:
        rows = graph.add("dlong-subset", sampling.choose, pool, subsets, number)
        prepared = graph.add(f"{task.name}-prepare", task.prepare, rows)
        for batch in range(task.batches):
            summaries.append(graph.add(task.name, functools.partial(task.apply, subset=number, batch=batch), prepared))
    return picks, summaries


def _pick(piece: Piece, subsets: Subsets) -> pa.Buffer:
    return to_bytes(sampling.candidates(piece.get(), subsets))


def _pool(task: Task, *picks: pa.Buffer) -> Rows:
    return task.complete(concatenate([from_bytes(table) for table in picks]))
