"""A piece in batches of whole subjects, so small that what is computed from one stays in the processor's cache."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data.grouping import group, stable_order
from dlong.data.ids import comparable
from dlong.data.pieces import IDS, Request
from dlong.data.rows import Rows, complete_rows
from dlong.formula.design import Design
from dlong.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Batch:
    """Rows with their missing values. Warnings about them are added to `notes`."""

    table: pa.Table
    notes: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.table)

    def rows(self, design: Design, grouped: bool = False) -> Rows:
        """Those that have all that a design reads. Unless they are `grouped`, they keep their order."""
        own = design.specification
        request = Request(own.columns, own.subject, 1, grouped=grouped, time=own.time, optional=own.optional)
        return complete_rows(self.table, request, None)


def among_missing(values: Floats, kept: Bools | None) -> Floats:
    """The values of the rows that were kept, along the last axis, and NaN for the others."""
    if kept is None:
        return values
    out = np.full((*values.shape[:-1], len(kept)), np.nan)
    out[..., kept] = values
    return out


class Cut(NamedTuple):
    """Batch k has the rows `order[ends[k]:ends[k + 1]]` of a table. Without an order they keep their own."""

    order: Ints | None
    ends: Ints

    def batches(self, table: pa.Table, notes: set[str]) -> Iterator[Batch]:
        """At least one."""
        table = table if self.order is None else table.combine_chunks()  # or each `take` would join them
        for start, stop in itertools.pairwise(self.ends.tolist()):
            rows = table.slice(start, stop - start) if self.order is None else table.take(self.order[start:stop])
            yield Batch(rows, notes)


def cut_rows(table: pa.Table, size: int) -> Cut:
    """Every `size` rows."""
    return Cut(None, np.append(np.arange(0, max(len(table), 1), size), len(table)))


def cut_subjects(table: pa.Table, size: int, beside: pa.Table | None = None) -> tuple[Cut, Cut | None]:
    """Between subjects, about every `size` rows. The same subjects' rows in a table `beside` it are cut alike."""
    groups = group(table[IDS])
    if beside is None:
        return Cut(groups.order, groups.offsets[_boundaries(groups.offsets, size)]), None
    owners = places_among(beside[IDS], table[IDS].take(groups.firsts))
    offsets = np.append(0, np.cumsum(np.bincount(owners, minlength=len(groups.offsets))[:-1]))
    firsts = _boundaries(groups.offsets + offsets, size)
    return Cut(groups.order, groups.offsets[firsts]), Cut(stable_order(owners), offsets[firsts])


def _boundaries(offsets: Ints, size: int) -> Ints:
    inner = np.unique(np.searchsorted(offsets, np.arange(size, offsets[-1], size)))
    return np.concatenate([[0], inner[inner < len(offsets) - 1], [len(offsets) - 1]])


def places_among(ids: pa.ChunkedArray, known: pa.ChunkedArray) -> Ints:
    """Each id's first place among the known ones, or one beyond them all."""
    if ids.null_count == len(ids) or known.null_count == len(known):
        return np.full(len(ids), len(known))
    return pc.index_in(*comparable([ids, known]), skip_nulls=True).fill_null(len(known)).to_numpy()
