"""What one look at a piece's rows shows, and the warnings that follow from all pieces together."""

from __future__ import annotations

import contextlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data.checks.codes import Range, range_of
from dlong.data.checks.ids import IdFindings, PartFindings
from dlong.data.columns import TEXT, used_labels
from dlong.data.pieces import IDS, Request
from dlong.data.rows import Rows, complete_rows
from dlong.errors import listed
from dlong.formula import misreadings
from dlong.numerics.arrays import Ints
from dlong.numerics.column_kernels import Ends

_MOST_LEVELS, _SHOWN = 1_000, 4
_LEAST_UNCHECKED, _GLANCE = 100_000, 10_000  # rows


@dataclass(frozen=True)
class Findings:
    """`levels` has the texts of each column that has few.

    By column, `missing` counts the rows that lack it, and `holders` the subjects that have it where many rows do not.
    """

    rows: int
    ranges: Mapping[str, Range]
    levels: Mapping[str, frozenset[str] | None]
    ids: IdFindings = field(default_factory=IdFindings)
    last_part: PartFindings = field(default_factory=PartFindings)
    shared_ids: int = 0
    dropped: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    holders: Counter[str] = field(default_factory=Counter)

    def with_ids(self, ids: pa.ChunkedArray, sizes: Ints, request: Request) -> Findings:
        """With what each subject's id and number of rows show."""
        last_part = PartFindings.of(ids) if request.joined and len(ids) else self.last_part
        return replace(self, ids=IdFindings.of(ids, sizes), last_part=last_part)

    def warnings(
        self, bare: Collection[str] = (), factors: Collection[str] = (), stacked: Collection[str] = ()
    ) -> list[str]:
        """Of the columns. `bare` ones are factors by their type alone, and `factors` have had their levels checked."""
        notes = [note for name, own in self.ranges.items() for note in own.warnings(name, name in stacked)]
        for name, levels in self.levels.items():
            if levels and name not in factors:
                notes += misreadings.level_warnings(name, sorted(levels), name in bare)
        return notes

    def baselines(self, id_columns: Sequence[str], outcomes: Collection[str]) -> list[str]:
        """A warning for a covariate that stands on one row of each subject, and so has cost the others."""
        by = json.dumps(list(id_columns) if len(id_columns) > 1 else id_columns[0])
        return [
            f"{rows:,} of {self.rows:,} rows lack `{name}`, and are left out. It stands on one row of each subject. If "
            f'it is a baseline value, copy it to the others, as in `data["{name}"] = data.groupby({by})["{name}"]'
            '.transform("first")`.'
            for name, rows in self.missing.items()
            if name not in outcomes and 3 * rows >= self.rows and 0 < self.rows - rows <= 1.1 * self.holders[name]
        ][:_SHOWN]

    def blank_ids(self, subject: str) -> list[str]:
        """A warning if many rows lack the id and nothing else, as where a sheet has it on a subject's first row."""
        others = sum(rows for name, rows in self.missing.items() if name != subject)
        if 3 * (self.missing[subject] - others) < max(self.rows, 1):
            return []
        return [
            f"{self.missing[subject]:,} of {self.rows:,} rows lack `{subject}`, and are left out. If an id stands only "
            f'on its first row, fill it down, as in `data["{subject}"] = data["{subject}"].replace("", None).ffill()`.'
        ]

    def account_of_losses(self) -> list[str]:
        """Which columns cost the rows, if many were left out."""
        if 3 * self.dropped < self.rows or not self.missing:
            return []
        counts = "; ".join(f"{rows:,} lack {listed([name])}" for name, rows in self.missing.most_common(_SHOWN))
        return [f"{self.dropped:,} of {self.rows:,} rows are left out: {counts}."]


def examine(table: pa.Table, names: Collection[str], known: Ends | None = None) -> tuple[Findings, set[str]]:
    """The findings in these columns, and those among them that hold finite numbers throughout."""
    ranges, levels, finite = dict[str, Range](), dict[str, frozenset[str] | None](), set()
    for name in names:
        column = table[name]
        if column.type == TEXT and len(column):
            texts = used_labels(column)
            levels[name] = frozenset(texts.to_pylist()) if len(texts) <= _MOST_LEVELS else None
            continue
        own, is_finite = range_of(column, known)
        ranges |= {name: own} if own else {}
        finite |= {name} if is_finite else set()
    return Findings(len(table), ranges, levels), finite


def checked_rows(
    table: pa.Table,
    request: Request,
    weights: str | None,
    names: Collection[str],
    first: Callable[[Rows], object] | None = None,
) -> tuple[Rows, Findings]:
    """`complete_rows`, with the findings in these columns. Finding a column's ends replaces the search for NaN.

    A large table that looks complete goes to `first` unchecked, which fills the rows' `ends`. If it proves complete,
    those rows are returned. Otherwise the rows have no `ends`, and whatever `first` made is void.
    """
    for position, column in enumerate(table.columns):
        if column.num_chunks > 1 and pa.types.is_floating(column.type):  # once, for both
            table = table.set_column(position, table.field(position), column.combine_chunks())
    hoped, floats = None, {name: table[name] for name in request.columns if pa.types.is_floating(table[name].type)}
    if first and weights is None and floats.keys() <= set(names) and _looks_complete(table, floats.values()):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a true error comes again, after the checks
            first(unchecked := replace(complete_rows(table, request, None, floats), ends={}))
            hoped = unchecked
    found, finite = examine(table, names, _of_table(hoped, floats))
    rows = hoped if hoped is not None and floats.keys() <= finite else complete_rows(table, request, weights, finite)
    if rows.kept is None and weights is None:
        rows = replace(rows, sums={name: own.sum for name, own in found.ranges.items() if math.isfinite(own.sum)})
    if rows.dropped:
        found = _with_losses(found, table, () if request.keeps_gaps else names, request, rows.dropped)
    if rows.ids is None or not request.grouped:
        return rows, found
    return rows, found.with_ids(rows.ids, np.diff(rows.offsets), request)


def _looks_complete(table: pa.Table, floats: Iterable[pa.ChunkedArray]) -> bool:
    if len(table) < _LEAST_UNCHECKED or any(column.null_count for column in table.columns):
        return False
    return all(np.isfinite(column.to_numpy()[:_GLANCE]).all() for column in floats)


def _of_table(rows: Rows | None, floats: Mapping[str, pa.ChunkedArray]) -> Ends:
    """The ends of the table's own columns. Any other address may serve other values by now."""
    if rows is None or rows.kept is not None or not rows.ends:
        return {}
    addresses = (column.to_numpy().ctypes.data for column in floats.values())
    return {address: rows.ends[address] for address in addresses if address in rows.ends}


def _with_losses(found: Findings, table: pa.Table, names: Collection[str], request: Request, dropped: int) -> Findings:
    missing, holders = Counter[str](), Counter[str]()
    for name in names:
        missing[name] = pc.sum(lacks := table[name].is_null(nan_is_null=True)).as_py()
        if request.subject and request.grouped and 10 * missing[name] >= len(table):
            holders[name] = len(table[IDS].filter(pc.invert(lacks)).unique())
    if request.subject:
        missing[request.subject] = table[IDS].null_count
    return replace(found, dropped=dropped, missing=+missing, holders=holders)


def together(*parts: Findings) -> Findings:
    """The findings of several pieces as one."""
    ranges, levels = defaultdict[str, list[Range]](list), dict[str, frozenset[str] | None]()
    for part in parts:
        for name, found in part.ranges.items():
            ranges[name].append(found)
        for name, own in part.levels.items():
            known = levels.get(name, frozenset())
            levels[name] = None if own is None or known is None or len(own | known) > _MOST_LEVELS else own | known
    return Findings(
        sum(part.rows for part in parts),
        {name: Range.total(own) for name, own in ranges.items()},
        levels,
        IdFindings.total([part.ids for part in parts]),
        sum((part.last_part for part in parts), PartFindings()),
        dropped=sum(part.dropped for part in parts),
        missing=sum((part.missing for part in parts), Counter()),
        holders=sum((part.holders for part in parts), Counter()),
    )


def concluded(*parts: Findings) -> Findings:
    """`together` for the last time. The result's size does not depend on the number of subjects."""
    ids, shared = (whole := together(*parts)).ids.narrowed()
    return replace(whole, ids=ids, shared_ids=shared)
