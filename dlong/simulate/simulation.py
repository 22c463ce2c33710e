"""Simulated rows, drawn partition by partition. They depend on the seed, and not on the partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dlong.data.columns import normalise
from dlong.data.pieces import Piece, Plan, Request, Source
from dlong.engine import settings
from dlong.numerics.arrays import Array, Floats

#: Subjects are drawn in blocks of about this many rows, each from a random stream of its own.
_BLOCK_ROWS = 16_384

#: Draws columns of the shape (subjects, visits). Given an array of each subject's visits, it draws flat columns.
Draw = Callable[[np.random.Generator, int, Any], dict[str, Floats]]


@dataclass(frozen=True)
class Simulation(Source):
    """One data set of a scenario. Several numbers of `visits` are those of the first subjects, and then repeat."""

    draw: Draw
    subjects: int
    visits: tuple[int, ...]
    seed: int
    dtype: str

    @cached_property
    def names(self) -> Sequence[str]:
        return ["id", *self.draw(np.random.default_rng(0), 1, 1)]

    def plan(self, request: Request) -> Plan:
        return Plan(pieces=[_Drawn(self, part, request) for part in self._parts(request.piece_bytes)], grouped=True)

    def to_dask(self, label: str) -> Any:
        """The rows as a lazy Dask data frame."""
        import dask.dataframe as dd

        parts = self._parts(settings.partition_bytes())
        divisions = (*(self.rows_before(part.start) for part in parts), self.rows_before(self.subjects) - 1)
        return dd.from_map(self._frame, parts, meta=self._frame(range(0)), divisions=divisions, label=label)

    def columns(self, subjects: range) -> dict[str, Array]:
        """The rows of some subjects, who begin at the start of a block."""
        counts = np.tile(self.visits, -(-len(subjects) // len(self.visits)))[: len(subjects)]
        columns: dict[str, Array] = {"id": np.repeat(np.arange(subjects.start, subjects.stop) + 1, counts)}
        columns |= {name: np.empty(len(columns["id"]), self.dtype) for name in self.names[1:]}
        for start in range(0, len(subjects), self._block):
            size = min(self._block, len(subjects) - start)
            entropy = np.random.SeedSequence(self.seed, spawn_key=(subjects[start] // self._block,))
            visits = counts[:size] if len(self.visits) > 1 else self.visits[0]
            for name, values in self.draw(np.random.default_rng(entropy), size, visits).items():
                columns[name][self.rows_before(start) : self.rows_before(start + size)] = values.ravel()
        return columns

    def rows_before(self, subject: int) -> int:
        """Those of the earlier subjects."""
        turns, more = divmod(subject, len(self.visits))
        return turns * sum(self.visits) + sum(self.visits[:more])

    @property
    def row_bytes(self) -> int:
        """The memory that one row takes."""
        return 8 + (len(self.names) - 1) * np.dtype(self.dtype).itemsize

    @property
    def _block(self) -> int:
        return max(_BLOCK_ROWS // sum(self.visits), 1) * len(self.visits)

    def _parts(self, size: int) -> list[range]:
        step = max(size // (self.row_bytes * self.rows_before(self._block)), 1) * self._block
        return [range(start, min(start + step, self.subjects)) for start in range(0, self.subjects, step)]

    def _frame(self, subjects: range) -> pd.DataFrame:
        index = pd.RangeIndex(self.rows_before(subjects.start), self.rows_before(subjects.stop))
        return pd.DataFrame(self.columns(subjects), index, copy=False)


@dataclass(frozen=True)
class _Drawn(Piece):
    simulation: Simulation
    subjects: range
    request: Request

    def get(self) -> pa.Table:
        return normalise(pa.table(self.simulation.columns(self.subjects)), self.request)

    def outline(self) -> tuple[pa.Schema, int, int]:
        rows = self.simulation.rows_before(len(self.subjects))
        return pa.schema([]), rows, rows * self.simulation.row_bytes
