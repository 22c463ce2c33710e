"""The runner that makes a table about rows or subjects. It reads each piece once, and keeps nothing of it."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dlong.data.batches import Batch, cut_rows, cut_subjects, places_among
from dlong.data.checks.findings import Findings, checked_rows
from dlong.data.columns import TEXT, concatenate
from dlong.data.pieces import IDS, ROW, VERBATIM, Piece, Source
from dlong.data.rows import Rows
from dlong.data.sources import require_columns
from dlong.engine import checking
from dlong.engine.dask_runner import DaskRunner, explaining
from dlong.engine.executor import Executor, Graph, open_executor
from dlong.engine.layout import Layout, lay_out
from dlong.engine.pairing import Side, paired
from dlong.engine.writing import Finish
from dlong.formula.design import Design

#: Before the name of a column that is the user's, since a computed one may have the same.
GIVEN = "`given`"
#: A task holds its piece in up to this many copies, and its output beside that of the wave that is being written.
_WORKING_COPIES, _OUTPUT_COPIES = 4, 3
#: The most columns that a job adds to each row, and how much longer a number is as text.
_ADDED_COLUMNS, _TEXT_GROWTH = 5, 2.5
_BATCH_ROWS, _LEAST_BATCH_ROWS, _BATCH_CELLS = 1 << 16, 1 << 10, 1 << 21


@dataclass(frozen=True)
class Job:
    """How a table follows from a source's rows.

    `compute` takes a batch, and the same subjects' observed rows, which are the batch itself unless they have a source
    of their own. It gives columns with a value for each row of the batch; or any other rows, with their `IDS`.
    """

    design: Design  # what it reads
    compute: Callable[[Batch, Batch], Mapping[str, Any]]
    grouped: bool  # whether a batch must hold whole subjects
    observed: tuple[Source, Design] | None = None
    #: Takes a piece's complete rows and its observed ones. It gives something small, for a warning about them all.
    tally: Callable[[Rows, Rows], Any] | None = None
    least_tasks: int = 1


@dataclass(frozen=True)
class Carried:
    """What the table has of the source, before the computed columns."""

    columns: Sequence[str] = ()  # each under `GIVEN` and its name
    spelt: Sequence[str] = ()  # those of them that are to stay text, so that 007 stays 007
    ids: bool = False  # in their own spelling and type, each under `VERBATIM` and its name
    order: bool = False  # the column `ROW`, unless the rows keep their order anyway
    as_text: bool = False  # whether the table leaves its task as text, which needs smaller pieces


class RowRunner(DaskRunner):
    """After a full pass, `notes` has the warnings, and `tallies` what the job's `tally` gave."""

    def __init__(self, source: Source, job: Job, carried: Carried, executor: Executor) -> None:
        super().__init__(source, job.design, executor, job.grouped)
        require_columns(source, carried.columns)
        self._job, self._carried, self._remarks = job, carried, set[str]()
        self.observed: RowRunner | None = None
        if job.observed:
            reading = replace(job, design=job.observed[1], grouped=False, observed=None)
            self.observed = RowRunner(job.observed[0], reading, Carried(), executor)
        self.tallies: list[Any] = []

    @functools.cached_property
    def layout(self) -> Layout:
        """With observed rows of their own, the subjects are grouped later, in both sources alike."""
        request, largest = self._request, self._largest_bytes
        request = replace(
            request,
            columns=tuple(dict.fromkeys([*request.columns, *self._carried.columns])),
            as_text=request.as_text | (set(self._carried.spelt) - {*self._checked, *request.names}),
            grouped=request.grouped and not self.observed,
            piece_bytes=min(largest, request.piece_bytes),
            largest_bytes=min(largest, self._executor.allowance.largest_bytes),
            verbatim=self._carried.ids,
            numbered=self._carried.order and request.grouped,
        )
        return lay_out(self._source, request, self._executor)

    @property
    def notes(self) -> Sequence[str]:
        return [*super().notes, *(self.observed.notes if self.observed else ()), *sorted(self._remarks)]

    def tables(self, finish: Finish, in_waves: bool) -> Iterator[list[Any]]:
        """What `finish` makes of each partition's table, in order."""
        self._check_factors()
        runners, pieces, kept = [self, *filter(None, [self.observed])], self._partitions, []
        job, width = self._job, sum(map(len, self.design.columns.values()))
        size = min(max(_BATCH_CELLS // max(width, 1), _LEAST_BATCH_ROWS), _BATCH_ROWS)
        checks = [own._check(job.grouped) for own in runners]
        work = _Work(job.compute, job.tally, job.grouped, size, self._carried.columns, checks, finish)
        for label, positions in self._executor.waves(len(pieces), in_waves):
            graph = Graph(is_serial=len(pieces) == 1)
            tasks = [graph.add("dlong-rows", work, position, *pieces[position]) for position in positions]
            results, found = (
                [graph.add(f"dlong-rows-{name}", operator.itemgetter(k), task) for task in tasks]
                for k, name in enumerate(("result", "findings"))
            )
            results, found = self._executor.run(label, graph, results, found, counted=tasks)
            kept += found
            if positions.stop == len(pieces):
                self._conclude(runners, kept)
            yield results

    def _check(self, grouped: bool) -> Callable[[pa.Table], tuple[Rows, Findings]]:
        request = replace(self._request, joined=self.layout.joined, grouped=grouped)
        return functools.partial(
            checked_rows, request=request, weights=self.design.specification.weights, names=self._checked
        )

    @functools.cached_property
    def _partitions(self) -> list[tuple[Any, ...]]:
        """For each, its piece, and that of its subjects' observed rows if those have their own source."""
        if not self.observed:
            graph, portions = Graph(), math.ceil(self._job.least_tasks / len(self.layout.pieces))
            pieces = self._pieces(graph, portions)
            pieces = pieces if portions == 1 else self._executor.run("cutting", graph, [], pieces)[1]
            return [(own,) for own in pieces]
        sides = [Side(own.layout.pieces, own.layout.rows, 8 * len(own._request.names)) for own in (self, self.observed)]
        return paired(sides[0], sides[1], self._largest_bytes, self._executor)

    @property
    def _largest_bytes(self) -> int:
        """Of a piece whose task stays within the budget."""
        allowance, width = self._executor.allowance, max(len(self._request.names), 1)
        growth = (1 + _ADDED_COLUMNS / width) * (_TEXT_GROWTH if self._carried.as_text else 1)
        return int(allowance.share / allowance.threads / (_WORKING_COPIES + _OUTPUT_COPIES * growth))

    def _conclude(self, runners: Sequence[RowRunner], kept: Sequence[Any]) -> None:
        graph = Graph(is_serial=len(kept) == 1)

        def each(k: int) -> list[Any]:
            return [graph.add("dlong-findings", operator.itemgetter(k), own) for own in kept]

        findings = [checking.add_conclusion(graph, each(k + 1)) for k in range(len(runners))]
        results = self._executor.run("checking", graph, [*findings, *each(0)])[0]
        for own, found in zip(runners, results, strict=False):
            own._findings = found
            if not own.observed:  # or else its ids are held to the observed ones, which are checked
                own._id_notes = checking.id_warnings(found, own.layout, own._request.subject, self._executor)
        self.tallies = [tally for tally, _ in results[len(runners) :]]
        self._remarks = set().union(*(remarks for _, remarks in results[len(runners) :]))

    def close(self) -> None:
        self.__dict__.pop("_partitions", None)
        if self.observed:
            self.observed.close()
        super().close()


@contextlib.contextmanager
def row_runner(source: Source, job: Job, carried: Carried, title: str) -> Iterator[RowRunner]:
    """When it ends, for whatever reason, its scratch files go."""
    with open_executor(title) as executor:
        runner = RowRunner(source, job, carried, executor)
        with explaining(runner, source, executor):
            yield runner


@dataclass(frozen=True)
class _Work:
    """What is done to one partition. It gives the result, and what stays on the worker until all are done."""

    compute: Callable[[Batch, Batch], Mapping[str, Any]]
    tally: Callable[[Rows, Rows], Any] | None
    grouped: bool
    size: int
    columns: Sequence[str]
    checks: Sequence[Callable[[pa.Table], tuple[Rows, Findings]]]
    finish: Finish

    def __call__(self, position: int, *pieces: Piece) -> tuple[Any, tuple[Any, ...]]:
        tables, notes = [piece.get() for piece in pieces], set[str]()
        rows, findings = zip(*(check(table) for check, table in zip(self.checks, tables, strict=True)), strict=True)
        tally = self.tally and self.tally(rows[0], rows[-1])
        del rows
        return self.finish(self._table(notes, *tables), position), ((tally, notes), *findings)

    def _table(self, notes: set[str], table: pa.Table, observed: pa.Table | None = None) -> pa.Table:
        cut, beside = cut_subjects(table, self.size, observed) if self.grouped else (cut_rows(table, self.size), None)
        batches = cut.batches(table, notes)
        pairs = (
            zip(batches, beside.batches(observed, notes), strict=True) if beside else ((own, own) for own in batches)
        )
        computed = concatenate([pa.table(dict(self.compute(*pair))) for pair in pairs])
        ids = [name for name in table.column_names if name.startswith(VERBATIM)]
        if IDS in computed.column_names:
            carried = table.select(ids).take(places_among(computed[IDS], table[IDS])) if ids else computed.select([])
        else:
            carried = table.select([*ids, *self.columns, *[ROW] * (ROW in table.column_names)])
            if cut.order is not None:
                places = np.empty_like(cut.order)
                places[cut.order] = np.arange(len(places))
                computed = computed.take(places)
        columns = [*map(_as_given, carried.columns, carried.schema), *computed.columns]
        names = [GIVEN + name if name in self.columns else name for name in carried.column_names]
        return pa.table(columns, [*names, *computed.column_names])


def _as_given(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    """Text is a dictionary only where the user declared it a factor."""
    if column.type != TEXT:
        return column
    if (notes := field.metadata or {}).get(b"origin") != b"categorical":
        return column.cast(pa.large_string())
    return column.cast(pa.dictionary(pa.int32(), pa.string(), ordered=b"ordered" in notes))
