"""Regrouping rows by subject: a radix partition of records.

A task turns each old piece into a run: its records, sorted by the new piece that they go to. The budget keeps runs
in memory or in scratch files. On threads a new piece collects its part of every run whenever it is read.
On a cluster plain tasks first bring those parts together, so Dask builds again whatever a worker takes with it.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlong.data import records
from dlong.data.buffers import pooled
from dlong.data.columns import conformed
from dlong.data.grouping import id_keys
from dlong.data.pieces import Piece
from dlong.data.record_kernels import collect
from dlong.data.records import Format, Keys
from dlong.engine.cache import Budget, KeptBytes
from dlong.engine.executor import Executor, Graph
from dlong.engine.summary import Summary, added
from dlong.numerics.arrays import Array, Ints

#: Looks at each old piece's table while that is at hand.
Rider = Callable[[pa.Table], Summary | None]
#: How many runs a piece may read, and for how many pieces one may serve. Beyond that their parts are too small.
_MOST_RUNS = 1024
#: The same for a task that merges runs. Each part is a task too, so more runs take several stages.
_MOST_BRANCHES = 32


@dataclass(frozen=True)
class _Run:
    """Target k has the bytes from `starts[k]` to `starts[k + 1]`. Only those travel to another worker."""

    data: KeptBytes
    starts: Ints
    budget: Budget

    def part(self, first: int, stop: int) -> _Run:
        return replace(self, starts=self.starts[first : stop + 1])

    def __sizeof__(self) -> int:
        return int(self.starts[-1] - self.starts[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return _kept, (self.data.get()[self.starts[0] : self.starts[-1]], self.starts - self.starts[0], self.budget)


def _kept(data: Array, starts: Ints, budget: Budget) -> _Run:
    return _Run(budget.keep_bytes(data), starts, budget)


class _Runs:
    """Runs for the same targets, in the order of their rows in the source."""

    def __init__(self, *runs: _Run) -> None:
        self.runs = runs
        files, places = zip(*(run.data.place for run in runs), strict=True)
        self._files = list(dict.fromkeys(files))
        self._file_of_run = np.array([self._files.index(file) for file in files])
        self._starts = np.array([run.starts for run in runs]).T + places

    def collected(self, first: int, stop: int) -> tuple[Array, Ints]:
        """The records of these targets, and where each one's start."""
        starts, lengths = self._starts[first:stop], np.diff(self._starts[first : stop + 1], axis=0)
        data = pooled(lengths.sum(), np.uint8)
        descriptors = np.array([file.fileno() if file else -1 for file in self._files], np.int64)[self._file_of_run]
        if not collect(np.tile(descriptors, stop - first), starts.flatten(), lengths.flatten(), data):
            parts = (run.data.get()[run.starts[k] : run.starts[k + 1]] for k in range(first, stop) for run in self.runs)
            np.concatenate(list(parts), out=data)  # as on Windows, through maps
        return data, np.append(0, np.cumsum(lengths.sum(axis=1)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Runs, self.runs


@dataclass(frozen=True)
class _Regrouped(Piece):
    """One target's rows."""

    runs: _Runs
    target: int
    format: Format
    rows: int

    def get(self) -> pa.Table:
        return self.head(self.rows)

    def head(self, rows: int) -> pa.Table:
        return records.unpack(self.format, self.runs.collected(self.target, self.target + 1)[0], min(rows, self.rows))

    def __sizeof__(self) -> int:
        return sum(run.data.__sizeof__() // (len(run.starts) - 1) for run in self.runs.runs)


class _Contents(NamedTuple):
    """Of some runs: a format for all, whether each has that already, the rows for each target, and the rider's sum."""

    format: Format
    is_uniform: bool
    rows: Ints
    summary: Summary | None = None


class Shuffled(NamedTuple):
    """The new pieces, their numbers of rows, and the sum of a rider's summaries if it gave one for every old piece."""

    pieces: list[Any]
    rows: list[int]
    summary: Summary | None


def shuffle(
    pieces: list[Any], count: int, executor: Executor, key: Keys = id_keys, rider: Rider | None = None
) -> Shuffled:
    """`count` new pieces that each hold whole subjects. An id's `key` chooses its piece."""
    graph, budget = Graph(), executor.budget
    tasks = [graph.add("dlong-partition", _partitioned, piece, count, key, rider, budget) for piece in pieces]
    contents, pairs = _run(graph, tasks, executor)
    if not contents.is_uniform:
        graph = Graph()
        tasks = [
            graph.add("dlong-conform", _conformed, *pair, contents.format, key) for pair in zip(*pairs, strict=True)
        ]
        contents, pairs = _run(graph, tasks, executor)

    graph, rows, tasks = Graph(), contents.rows.tolist(), []
    for runs, targets in _exchanged(graph, pairs[0], count, _MOST_RUNS if executor.client is None else 1):
        together = graph.add("dlong-regroup", _Runs, *runs)
        for k in range(targets):
            tasks.append(graph.add("dlong-piece", _Regrouped, together, k, contents.format, rows[len(tasks)]))
    return Shuffled(executor.run("regrouping", graph, [], tasks)[1], rows, contents.summary)


def _run(graph: Graph, tasks: Sequence[Any], executor: Executor) -> tuple[_Contents, tuple[list[Any], list[Any]]]:
    """What all the tasks' runs hold, and handles for each run and for what it holds."""
    runs, each = ([graph.add("dlong-run", operator.itemgetter(k), task) for task in tasks] for k in range(2))
    total = graph.fold("dlong-count", _together, each)
    (contents,), kept = executor.run("regrouping", graph, [total], [*runs, *each], runs)
    return contents, (kept[: len(runs)], kept[len(runs) :])


def _partitioned(piece: Piece, count: int, key: Keys, rider: Rider | None, budget: Budget) -> tuple[_Run, _Contents]:
    run, contents = _as_run(records.pack(table := piece.get().combine_chunks(), count, key), budget)
    return run, contents._replace(summary=rider(table) if rider else None)


def _conformed(run: _Run, own: _Contents, form: Format, key: Keys) -> tuple[_Run, _Contents]:
    """A run in the common format, as when a column is empty throughout one piece, or has another type there."""
    if form.reads(own.format):
        return run, own._replace(summary=None)
    table = conformed(records.unpack(own.format, run.data.get(), int(own.rows.sum())), form.schema)
    return _as_run(records.pack(table, len(own.rows), key, form.spelt_out), run.budget)


def _as_run(packed: records.Packed, budget: Budget) -> tuple[_Run, _Contents]:
    return _kept(packed.data, packed.starts, budget), _Contents(packed.format, True, packed.rows)


def _together(*parts: _Contents) -> _Contents:
    parts = tuple(part for part in parts if part.rows.any()) or parts[:1]
    form = Format.common([part.format for part in parts])
    is_uniform = all(part.is_uniform and form.reads(part.format) for part in parts)
    # The new pieces all get the first declared order of a factor's levels, so a rider must have seen no other.
    alike = (part for part in parts if part.format.schema.equals(form.schema, check_metadata=True))
    summaries = [part.summary for part in alike if part.summary is not None]
    rows = np.sum([part.rows for part in parts], axis=0)
    return _Contents(form, is_uniform, rows, added(*summaries) if len(summaries) == len(parts) else None)


def _exchanged(graph: Graph, runs: Sequence[Any], targets: int, most: int) -> list[tuple[Sequence[Any], int]]:
    """Sets of at most `most` runs, with their number of targets, which is as small. Each stage merges neighbouring
    runs, and splits their targets."""
    excess = [math.ceil(count / most) for count in (len(runs), targets)]
    if max(excess) == 1:
        return [(runs, targets)]
    stages = math.ceil(math.log(max(excess), _MOST_BRANCHES))
    merging, splitting = (math.ceil(own ** (1 / stages)) for own in excess)
    found = []
    for first, stop in itertools.pairwise(targets * k // splitting for k in range(splitting + 1)):
        parts = [graph.add("dlong-split", _Run.part, run, first, stop) for run in runs]
        merged = [graph.add("dlong-merge", _merged, *parts[k : k + merging]) for k in range(0, len(parts), merging)]
        found += _exchanged(graph, merged, stop - first, most)
    return found


def _merged(*runs: _Run) -> _Run:
    return _kept(*_Runs(*runs).collected(0, len(runs[0].starts) - 1), runs[0].budget)
