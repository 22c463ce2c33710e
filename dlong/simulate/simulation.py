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

#: Draws columns of the shape (subjects, visits).
Draw = Callable[[np.random.Generator, int, int], dict[str, Floats]]


@dataclass(frozen=True)
class Simulation(Source):
    """One data set of a scenario."""

    draw: Draw
    subjects: int
    visits: int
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
        divisions = (*(part.start * self.visits for part in parts), self.subjects * self.visits - 1)
        return dd.from_map(self._frame, parts, meta=self._frame(range(0)), divisions=divisions, label=label)

    def columns(self, subjects: range) -> dict[str, Array]:
        """The rows of some subjects, who begin at the start of a block."""
        columns: dict[str, Array] = {"id": np.repeat(np.arange(subjects.start, subjects.stop) + 1, self.visits)}
        columns |= {name: np.empty(len(subjects) * self.visits, self.dtype) for name in self.names[1:]}
        for start in range(0, len(subjects), self._block):
            size = min(self._block, len(subjects) - start)
            entropy = np.random.SeedSequence(self.seed, spawn_key=(subjects[start] // self._block,))
            for name, values in self.draw(np.random.default_rng(entropy), size, self.visits).items():
                columns[name][start * self.visits : (start + size) * self.visits] = values.ravel()
        return columns

    @property
    def subject_bytes(self) -> int:
        """The memory that one subject's rows take."""
        return self.visits * (8 + (len(self.names) - 1) * np.dtype(self.dtype).itemsize)

    @property
    def _block(self) -> int:
        return max(_BLOCK_ROWS // self.visits, 1)

    def _parts(self, size: int) -> list[range]:
        step = max(size // (self.subject_bytes * self._block), 1) * self._block
        return [range(start, min(start + step, self.subjects)) for start in range(0, self.subjects, step)]

    def _frame(self, subjects: range) -> pd.DataFrame:
        index = pd.RangeIndex(subjects.start * self.visits, subjects.stop * self.visits)
        return pd.DataFrame(self.columns(subjects), index, copy=False)


@dataclass(frozen=True)
class _Drawn(Piece):
    simulation: Simulation
    subjects: range
    request: Request

    def get(self) -> pa.Table:
        return normalise(pa.table(self.simulation.columns(self.subjects)), self.request)

    def outline(self) -> tuple[pa.Schema, int, int]:
        count = len(self.subjects)
        return pa.schema([]), count * self.simulation.visits, count * self.simulation.subject_bytes
