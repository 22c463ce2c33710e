"""A piece's complete rows, grouped by subject."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from dlong.data.columns import to_value
from dlong.data.grouping import group, rows_of, stable_order, subject_of_rows
from dlong.data.pieces import IDS, Request
from dlong.data.times import Times, read_times
from dlong.errors import shareable_error
from dlong.formula.design import Design
from dlong.formula.evaluation import Evaluator
from dlong.formula.values import Value, as_numbers
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.column_kernels import Ends


@dataclass(frozen=True)
class Rows:
    """Columns without missing values. Where the request keeps the rows' order, each row is its own group.

    Where it keeps gaps, `present` marks the values of the columns that lack some, and those of times have `clocks`.
    """

    columns: dict[str, Value]
    offsets: Ints
    ids: pa.ChunkedArray | None  # one for each group
    weights: Floats | None  # one for each group
    kept: Bools | None  # which of the piece's rows these are, unless they are all
    times: Times | None = None
    sums: Mapping[str, float] = field(default_factory=dict)  # of some columns, if the checks found them on their way
    present: Mapping[str, Bools] = field(default_factory=dict)
    clocks: Mapping[str, str] = field(default_factory=dict)
    ends: Ends | None = None  # for a kernel to fill on its way, if the checks come after it

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def dropped(self) -> int:
        """How many rows of the piece are left out."""
        return 0 if self.kept is None else len(self.kept) - len(self)

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        parts = [*self.columns.values(), self.offsets, self.ids, self.weights, self.kept, *self.present.values()]
        parts += [self.times.values] if self.times else []
        return sum({id(part): part.nbytes for part in parts if part is not None}.values())

    @property
    def used(self) -> Bools:
        """`kept`, even if that is all of them."""
        return np.ones(len(self), bool) if self.kept is None else self.kept

    def evaluator(self, design: Design) -> Evaluator:
        """For the design's expressions on these rows."""
        return Evaluator(self.columns, len(self), design.bases)

    def row_weights(self) -> Floats:
        """Each row's subject's weight."""
        return np.ones(len(self)) if self.weights is None else np.repeat(self.weights, np.diff(self.offsets))

    def take(self, subjects: Ints) -> Rows:
        """These subjects alone, in this order and without their ids."""
        rows, offsets = rows_of(self.offsets, subjects)
        weights = None if self.weights is None else self.weights[subjects]
        return replace(self.rearranged(rows), offsets=offsets, ids=None, weights=weights, kept=None)

    def rearranged(self, rows: Ints) -> Rows:
        """With the columns and the times taken at these rows, and all else as it is."""
        times = self.times and self.times._replace(values=self.times.values[rows])
        columns = {name: column[rows] for name, column in self.columns.items()}
        present = {name: own[rows] for name, own in self.present.items()}
        return replace(self, columns=columns, times=times, sums={}, present=present)


def complete_rows(table: pa.Table, request: Request, weights: str | None, finite: Container[str] = ()) -> Rows:
    """Drop the rows that lack any requested value and the subjects of weight zero, and group the rest.

    The `finite` columns are known to lack none.
    """
    if request.keeps_gaps:
        return _with_gaps(table, request, finite)
    columns: dict[str, Value] = {}
    masks: dict[str, Bools] = {}
    for name in request.columns:
        columns[name], present = to_value(table, name, name in finite)
        if present is not None and name in request.optional and isinstance(value := columns[name], np.ndarray):
            columns[name], present = np.where(present, value, np.nan), np.ones(len(table), bool)
        if present is not None:
            masks[name] = present
    times = None
    if request.time:
        times, present = read_times(table, request.time)
        if present is not None:
            masks[request.time] = present
    ids = table[IDS] if request.subject else None
    if ids is not None and ids.null_count:
        masks[IDS] = ids.is_valid().to_numpy()

    every = Rows(columns, np.array([0, len(table)]), ids, None, None, times)
    rows = _select(every, np.logical_and.reduce(list(masks.values())) if masks else None, request)
    for name in masks:  # `to_value` gives a mask for every column that is not finite throughout
        column = rows.times.values if rows.times and name == request.time else rows.columns.get(name)
        _refuse_infinite(column, name)
    if weights is None:
        return rows
    if not _subject_weights(rows, weights).all():
        kept = (as_numbers(columns[weights], weights) != 0) & (True if rows.kept is None else rows.kept)
        rows = _select(every, kept, request)
    return replace(rows, weights=_subject_weights(rows, weights))


def _with_gaps(table: pa.Table, request: Request, finite: Container[str]) -> Rows:
    """Every row that has an id."""
    columns, masks, clocks = dict[str, Value](), dict[str, Bools](), dict[str, str]()
    for name in request.columns:
        if name in request.dates and pa.types.is_temporal(table[name].type):
            times, present = read_times(table, name)
            columns[name], clocks[name] = times.values, str(times.clock)
        else:
            columns[name], present = to_value(table, name, name in finite)
        if present is not None:
            masks[name] = present
    ids = table[IDS]
    every = Rows(columns, np.array([0, len(table)]), ids, None, None, present=masks, clocks=clocks)
    rows = _select(every, ids.is_valid().to_numpy() if ids.null_count else None, request)
    for name in masks:
        _refuse_infinite(rows.columns[name], name)
    return rows


def _refuse_infinite(column: Value | None, name: str) -> None:
    if isinstance(column, np.ndarray) and np.isinf(column).any():
        raise shareable_error(f"`{name}` holds an infinite value.", "Correct it, or mark it as missing.")


def in_time_order(rows: Rows) -> tuple[Rows, bool]:
    """With each subject's rows sorted by any times; and whether a subject has two at one time."""
    if not rows.times:
        return rows, False
    if (least := _least_gap(rows)) < 0:
        by_time = np.argsort(rows.times.values)
        subjects = subject_of_rows(rows.offsets)
        rows = rows.rearranged(by_time[stable_order(subjects[by_time])])
        least = _least_gap(rows)
    return rows, least == 0


def _least_gap(rows: Rows) -> float:
    assert rows.times
    with np.errstate(over="ignore"):
        gaps = np.diff(rows.times.values)
    gaps[rows.offsets[1:-1] - 1] = np.inf
    return float(gaps.min(initial=np.inf))


def _select(every: Rows, kept: Bools | None, request: Request) -> Rows:
    """Group some of a piece's rows, which so far have an id each."""
    chosen, ids = None if kept is None else np.flatnonzero(kept), every.ids
    if ids is not None and chosen is not None:
        ids = ids.take(chosen)
    if ids is not None and request.grouped:
        order, offsets = groups = group(ids)
        ids = ids.take(groups.firsts)
        if order is not None:
            chosen = order if chosen is None else chosen[order]
    else:
        offsets = np.arange((len(every) if chosen is None else len(chosen)) + 1)
    return replace(every if chosen is None else every.rearranged(chosen), offsets=offsets, ids=ids, kept=kept)


def _subject_weights(rows: Rows, name: str) -> Floats:
    values = as_numbers(rows.columns[name], name).astype(np.float64)
    weights = values[rows.offsets[:-1]]
    if (values < 0).any():
        raise shareable_error(
            f"The weights in `{name}` include a negative number.", "A weight counts copies of a subject."
        )
    if not np.array_equal(values, np.repeat(weights, np.diff(rows.offsets))):
        raise shareable_error(
            f"The weights in `{name}` differ within a subject.",
            "They are subject weights, so all rows of a subject need the same one.",
        )
    return weights
