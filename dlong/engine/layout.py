"""From a source to pieces of whole subjects, moving as few rows as possible."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlong.data import grouping, survey
from dlong.data.checks.copies import copy_warnings
from dlong.data.checks.ids import MOST_KEYS, repeated_ids, wide_warnings
from dlong.data.columns import MixedKindsError, check_kinds, to_bytes
from dlong.data.pieces import IDS, Changed, MiscutError, Piece, Plan, Request, Reshaping, Source, numbered
from dlong.data.reading import EXACT, Reading
from dlong.engine.cache import Budget
from dlong.engine.executor import Executor, Graph
from dlong.engine.shuffle import Rider, shuffle
from dlong.engine.summary import Summary, added
from dlong.errors import DlongError
from dlong.formula.subjects import subject_columns
from dlong.numerics.arrays import Array

#: With many rows, the bytes for each that go to the check of the ids, and to what allocators keep of small files.
_MANY_ROWS, _ROW_OVERHEAD = 1_000_000, 20


@dataclass(frozen=True)
class Layout:
    """The executor's handles for the pieces, and how many rows each has. The rest tells of how they were read."""

    pieces: list[Any]
    rows: list[int]
    notes: Sequence[str] = ()
    hints: Mapping[str, str] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)
    joined: tuple[str, ...] = ()  # as in the request
    early: Summary | None = None  # what a rider found, if rows were regrouped


class _Description(NamedTuple):
    schema: pa.Schema
    rows: int
    nbytes: int
    profile: grouping.Profile | None
    evidence: dict[str, survey.Evidence]


def lay_out(source: Source, request: Request, executor: Executor, rider: Rider | None = None) -> Layout:
    """Cut a source into pieces. If the request is for grouped rows, each subject lies in one of them."""
    largest = request.largest_bytes or executor.allowance.largest_bytes
    request = request if request.largest_bytes else replace(request, slice_bytes=executor.allowance.slice_bytes)
    parts = () if request.subject is None else subject_columns(request.subject, source.names)
    request = replace(request, largest_bytes=largest, reading=source.reading, joined=parts if len(parts) > 1 else ())
    is_numbered_here = request.numbered and not source.numbers_rows
    attempt = replace(request, grouped=False) if is_numbered_here else request
    while True:
        try:
            if isinstance(plan := source.plan(attempt), Reshaping):
                return _reshaped(plan, executor)
            pieces, descriptions, are_mixed = _open(plan, request, executor)
            check_kinds(description.schema for description in descriptions if description.rows)
            break
        except MiscutError:
            attempt = replace(attempt, careful=True)
        except MixedKindsError as mixed:
            # Ids may be compared as text. And a CSV column with text anywhere is text everywhere.
            if mixed.column in attempt.as_text or not (mixed.column == IDS or source.untyped):
                raise
            attempt = replace(attempt, as_text=attempt.as_text | {mixed.column})
    if plan.rows not in (None, found := sum(description.rows for description in descriptions)):
        raise DlongError(
            f"The data had {plan.rows:,} rows when they were counted, and {found:,} when they were read. Check that it "
            "is not changing, and that a query gives the same rows each time."
        )

    notes = [*copy_warnings(source.sorted_paths), *plan.notes]
    if plan.convention:
        decisions, doubts = survey.decide((own.evidence for own in descriptions), plan.convention, request)
        pieces, notes = _converted(pieces, decisions, request, executor) if decisions else pieces, notes + doubts
    if is_numbered_here:
        pieces = _numbered(pieces, [description.rows for description in descriptions], executor)
    layout = _grouped(pieces, descriptions, plan, request, executor, are_mixed, rider)
    return replace(layout, notes=notes, hints=plan.hints, reading=source.reading, joined=request.joined)


def _grouped(
    pieces: list[Any],
    descriptions: list[_Description],
    plan: Plan,
    request: Request,
    executor: Executor,
    are_mixed: bool,
    rider: Rider | None,
) -> Layout:
    executor.make_room(max(description.nbytes for description in descriptions))
    rows = [description.rows for description in descriptions]
    if plan.grouped or not request.grouped or len(pieces) == 1:
        return Layout(pieces, rows)
    profiles = [description.profile for description in descriptions]
    owners = grouping.owners(profiles)
    skips = [profile.first_rows if profile and k in owners else 0 for k, profile in enumerate(profiles)]
    runs = sum(profile.runs for profile in profiles if profile)
    if not are_mixed and (
        grouping.ranges_are_disjoint(profiles, owners) or _hashes_are_disjoint(pieces, skips, runs, request, executor)
    ):
        return _mend(Layout(pieces, rows), owners, skips, executor)

    if sum(rows) > _MANY_ROWS:
        executor.set_aside(_ROW_OVERHEAD * min(sum(rows), MOST_KEYS))
    count = request.piece_count(sum(description.nbytes for description in descriptions))
    shuffled = shuffle(pieces, count, executor, grouping.id_keys, rider)
    if sum(shuffled.rows) != sum(rows):
        raise DlongError(
            f"Regrouping by subject turned {sum(rows):,} rows into {sum(shuffled.rows):,}, so nothing was fitted. "
            "Check that the data is not changing, and run again."
        )
    return Layout(shuffled.pieces, shuffled.rows, early=shuffled.summary)


def _reshaped(plan: Reshaping, executor: Executor) -> Layout:
    inner, graph = lay_out(plan.source, plan.request, executor), Graph()
    pieces = [graph.add("dlong-reshape", plan.reshape, piece) for piece in inner.pieces]
    rows, notes, subject = (
        [rows * plan.factor for rows in inner.rows],
        [*inner.notes, *plan.notes],
        plan.request.subject,
    )
    if plan.factor > 1 and plan.request.grouped and subject and inner.reading.ids != EXACT:
        notes += wide_warnings(
            executor.fold("comparing ids", "dlong-check-ids", repeated_ids, added, inner.pieces), subject
        )
    return replace(inner, pieces=executor.run("reshaping", graph, [], pieces)[1], rows=rows, notes=notes)


def _numbered(pieces: list[Any], rows: Sequence[int], executor: Executor) -> list[Any]:
    graph, changes = Graph(), (functools.partial(numbered, start) for start in itertools.accumulate(rows, initial=0))
    tasks = [graph.add("dlong-number", Changed, change, piece) for piece, change in zip(pieces, changes, strict=False)]
    return executor.run("numbering", graph, [], tasks)[1]


def _converted(
    pieces: list[Any], decisions: dict[str, survey.Decision], request: Request, executor: Executor
) -> list[Any]:
    graph, change = Graph(), functools.partial(survey.convert, decisions=decisions, request=request)
    tasks = [graph.add("dlong-convert", _convert, piece, change, executor.budget) for piece in pieces]
    return executor.run("converting", graph, [], tasks)[1]


def _convert(piece: Piece, change: Callable[[pa.Table], pa.Table], budget: Budget) -> Piece:
    return budget.keep_table(change(piece.get()))


def _open(plan: Plan, request: Request, executor: Executor) -> tuple[list[Any], list[_Description], bool]:
    """The pieces, what they hold, and whether subjects are already known to lie in several."""
    profiled, surveyed = request.grouped and not plan.grouped, request if plan.convention else None
    if plan.pieces:
        pieces = executor.place("dlong-piece", plan.pieces)
        if not profiled or len(pieces) == 1:
            return pieces, [_describe(piece, False, surveyed) for piece in plan.pieces], False
        graph = Graph()
        glances = [graph.add("dlong-ids", _glance, piece, surveyed) for piece in pieces[:2]]
        ((first, are_mixed),), _ = executor.run("reading ids", graph, [graph.add("dlong-compare", _compared, *glances)])
        if are_mixed and not surveyed:  # as rows by date are, whose other ids then need no pass of their own
            return pieces, [_describe(piece, False, None) for piece in plan.pieces], True
        return pieces, first + executor.map("reading ids", "dlong-ids", _describe, pieces[2:], True, surveyed), False

    graph = Graph(plan.graph)
    reads = [
        graph.add("dlong-read", _read_once, executor.budget, profiled, surveyed, *stream) for stream in plan.streams
    ]
    found, kept = executor.run("reading", graph, [graph.add("dlong-describe", _descriptions, r) for r in reads], reads)
    graph = Graph()
    picks = [
        graph.add("dlong-piece", _pick, read, k) for read, n in zip(kept, found, strict=True) for k in range(len(n))
    ]
    return executor.run("reading", graph, [], picks)[1], [description for part in found for description in part], False


def _describe(piece: Piece, profiled: bool, surveyed: Request | None, ids: pa.ChunkedArray = None) -> _Description:
    schema, rows, nbytes = piece.outline()
    found = survey.examine(piece.get(), surveyed) if surveyed else {}
    if not profiled:
        return _Description(schema, rows, nbytes, None, found)
    ids = piece.ids() if ids is None else ids
    if IDS not in schema.names:
        schema = schema.append(pa.field(IDS, ids.type))
    return _Description(schema, rows, nbytes, grouping.profile(ids), found)


def _glance(piece: Piece, surveyed: Request | None) -> tuple[_Description, Array]:
    """With the keys of about one id in sixteen."""
    ids = piece.ids()
    keys = grouping.id_keys(ids.drop_null() if ids.null_count else ids)
    return _describe(piece, True, surveyed, ids), keys[keys % np.uint64(16) == 0]


def _compared(*glances: tuple[_Description, Array]) -> tuple[list[_Description], bool]:
    """Two neighbours of grouped data share one subject at most."""
    descriptions, keys = zip(*glances, strict=True)
    return list(descriptions), len(np.intersect1d(*keys)) > 1


def _read_once(
    budget: Budget, profiled: bool, surveyed: Request | None, stream: Callable[..., Iterator[pa.Table]], *arguments: Any
) -> list[tuple[Piece, _Description]]:
    pieces = (budget.keep_table(table) for table in stream(*arguments))
    return [(piece, _describe(piece, profiled, surveyed)) for piece in pieces]


def _descriptions(read: list[tuple[Piece, _Description]]) -> list[_Description]:
    return list(map(operator.itemgetter(1), read))


def _pick(read: list[tuple[Piece, _Description]], position: int) -> Piece:
    return read[position][0]


def _hashes_are_disjoint(pieces: list[Any], skips: list[int], runs: int, request: Request, executor: Executor) -> bool:
    """Compare the pieces' ids on a worker, by hash, as many at a time as fit in two pieces' memory.

    Ungrouped data shows in the first pass. Two ids with one hash cost a needless shuffle, and no more.
    """
    passes = math.ceil(8 * runs / (2 * request.piece_bytes))
    for part in range(passes):
        graph = Graph()
        found = [graph.add("dlong-hash", _hashes, *pair, part, passes) for pair in zip(pieces, skips, strict=True)]
        compared = graph.add("dlong-compare", _distinct, *found)
        if not executor.run("comparing ids", graph, [compared], counted=found)[0][0]:
            return False
    return True


def _hashes(piece: Piece, skip: int, part: int, parts: int) -> Array:
    hashes = _unrepeated(grouping.id_keys(piece.ids()[skip:].drop_null()))
    return _unrepeated(np.sort(hashes[hashes % np.uint64(parts) == part]))


def _unrepeated(values: Array) -> Array:
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def _distinct(*hashes: Array) -> bool:
    ordered = np.sort(np.concatenate(hashes))
    return bool((ordered[1:] != ordered[:-1]).all())


def _mend(layout: Layout, owners: dict[int, int], skips: Sequence[int], executor: Executor) -> Layout:
    """Move the rows of each subject that straddles pieces to the piece in which it began."""
    if not owners:
        return layout
    graph, rows = Graph(), list(layout.rows)
    endings: list[list[Any]] = [[] for _ in rows]
    for position, owner in owners.items():
        endings[owner].append(graph.add("dlong-ending", _head, layout.pieces[position], skips[position]))
        rows[position] -= skips[position]
        rows[owner] += skips[position]
    left = [k for k, count in enumerate(rows) if count]
    mended = [graph.add("dlong-mend", _mended, layout.pieces[k], skips[k], *endings[k]) for k in left]
    return Layout(executor.run("joining subjects", graph, [], mended)[1], [rows[k] for k in left])


def _head(piece: Piece, rows: int) -> bytes:
    return to_bytes(piece.head(rows)).to_pybytes()


def _mended(piece: Piece, skip: int, *endings: bytes) -> Piece:
    return grouping.Mended(piece, skip, endings)
