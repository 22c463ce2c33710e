"""A partition whose subjects' rows are in time order, and their cutting into blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.data.rows import Rows, in_time_order
from dlong.data.times import Times, slack
from dlong.engine.partition import Partition, build_partition
from dlong.engine.steps import ROWS, View
from dlong.formula.design import Design
from dlong.formula.syntax import label
from dlong.formula.values import as_numbers
from dlong.models.qif import kernels
from dlong.numerics.arrays import Array, Floats, Ints
from dlong.numerics.tiles import by_length


class Series(NamedTuple):
    """The design, and beside it the outcome, from which no offset is taken."""

    partition: Partition
    outcome: Array
    times: Times | None
    tied: bool

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return self.partition.nbytes + self.outcome.nbytes + (self.times.values.nbytes if self.times else 0)

    def cuts(self, edges: Floats, subjects: slice = slice(None)) -> Ints:
        """Where each block begins and the last one ends, for these subjects: (blocks + 1, subjects)."""
        chosen = range(len(self.partition.offsets) - 1)[subjects]
        offsets = self.partition.offsets[chosen.start : chosen.stop + 1].astype(np.int64)
        cuts = np.empty((len(edges), len(chosen)), np.int64)
        cuts[0], cuts[-1] = offsets[:-1], offsets[1:]
        if self.times and len(edges) > 2:
            kernels.cut_series(self.times.values, offsets, edges[1:-1] - slack(edges), cuts[1:-1])
        return cuts

    def runs(self, edges: Floats, subjects: slice) -> kernels.Runs:
        """The runs of these subjects, without the empty ones."""
        cuts = self.cuts(edges, subjects)
        sizes = np.diff(cuts, axis=0)
        blocks, owners = np.nonzero(sizes)
        firsts = np.searchsorted(blocks, np.arange(len(edges)))
        owners = owners.copy()
        for block, own in enumerate(np.split(owners, firsts[1:-1])):
            if (order := by_length(sizes[block, own])) is not None:
                own[:] = own[order]
        weights = np.ones(len(owners)) if self.partition.weights is None else self.partition.weights[subjects][owners]
        return kernels.Runs(cuts[blocks, owners], sizes[blocks, owners], weights, owners, firsts)


def build_series(rows: Rows, design: Design) -> Series:
    """Sort each subject's rows by time, and evaluate the design."""
    rows, tied = in_time_order(rows)
    outcome = design.specification.responses[0]
    values = as_numbers(rows.evaluator(design).value(outcome), label(outcome))
    return Series(build_partition(rows, design.only(*design.columns)), values, rows.times, tied)


SERIES = View("series", ROWS, build_series, uses=("design",))
