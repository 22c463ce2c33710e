"""A partition: the design columns of whole subjects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dlong.data.grouping import rows_of
from dlong.data.rows import Rows
from dlong.formula.design import Design
from dlong.formula.values import as_numbers
from dlong.numerics import column_kernels
from dlong.numerics.arrays import Array, Bools, Floats, Ints
from dlong.numerics.products import mirrored
from dlong.numerics.row_kernels import cross_products
from dlong.numerics.tiles import Subjects, arrange, locate

_BATCH_ELEMENTS = 65_536  # so that temporaries stay in the processor's cache


@dataclass(frozen=True)
class Partition:
    """Each column is contiguous, and holds doubles, singles or booleans. None is a column of ones."""

    columns: Mapping[str, tuple[Array | None, ...]]  # by part
    outcome: Array | None  # less the offset
    offset: Floats | None
    offsets: Ints  # subject i has the rows offsets[i]:offsets[i + 1]
    weights: Floats | None
    ids: pa.ChunkedArray | None
    kept: Bools | None  # which of the source's rows these are, unless they are all
    subjects: Subjects
    ends: column_kernels.Ends | None = None  # as in the rows

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self.offsets[-1])

    @property
    def n_dropped(self) -> int:
        """How many of the source's rows are left out."""
        return 0 if self.kept is None else len(self.kept) - self.n_rows

    @property
    def nbytes(self) -> int:
        """The memory that it takes. Parts may share a column."""
        arrays = [self.outcome, self.offset, self.offsets, self.weights, self.ids, self.kept, *self.subjects[:3]]
        arrays += [column for columns in self.columns.values() for column in columns]
        return sum({id(array): array.nbytes for array in arrays if array is not None}.values())

    def row_weights(self) -> Floats:
        """Each row's subject's weight."""
        return np.ones(self.n_rows) if self.weights is None else np.repeat(self.weights, np.diff(self.offsets))

    def subject_weights(self) -> Floats:
        """Each subject's weight."""
        return np.ones(len(self.offsets) - 1) if self.weights is None else self.weights

    def reweighted(self, weights: Floats) -> Partition:
        """The same rows with other weights for the subjects, which may be zero."""
        return replace(self, weights=weights, subjects=arrange(self.offsets, weights))

    def take(self, subjects: Ints) -> Partition:
        """The design of these subjects, which may repeat, with no outcome and no weights."""
        rows, offsets = rows_of(self.offsets, subjects)
        columns = {part: tuple(c if c is None else c[rows] for c in own) for part, own in self.columns.items()}
        return Partition(columns, None, None, offsets, None, None, None, arrange(offsets, None))

    def product(self, part: str, coefficients: Floats, shift: Floats | None = None) -> Floats:
        """`((columns - shift) @ coefficients).T` for a vector or a matrix, without forming the design matrix."""
        out = np.zeros((*coefficients.shape[1:], self.n_rows))
        for j, column in enumerate(self.columns[part]):
            values = np.subtract(1.0 if column is None else column, 0.0 if shift is None else shift[j], dtype=float)
            for place in np.ndindex(coefficients.shape[1:]):
                if coefficient := coefficients[j][place]:
                    out[place] += coefficient * values
        return out

    def dense(self, part: str) -> Floats:
        """The transposed design matrix, which only a small batch of rows may afford."""
        out = np.empty((len(self.columns[part]), self.n_rows))
        for row, column in zip(out, self.columns[part], strict=True):
            row[:] = 1.0 if column is None else column
        return out

    def gram(self, part: str, shift: Floats, factors: Floats | None = None) -> Floats:
        """The weighted sum over rows of `factor * c c'`, where `c` is a row of the shifted columns."""
        columns, weights = self.columns[part], factors
        if self.weights is not None:
            weights = self.row_weights() * (1.0 if factors is None else factors)
        out, stretch = np.zeros((len(columns), len(columns))), max(_BATCH_ELEMENTS // len(columns), 256)
        if weights is None and self.n_rows > _BATCH_ELEMENTS:
            cross_products(locate(columns, self.n_rows, shift, np.eye(len(columns))), out)
            return mirrored(out)
        memory = np.empty((len(columns), min(stretch, self.n_rows)))
        for start in range(0, self.n_rows, stretch):
            rows, batch = slice(start, start + stretch), memory[:, : self.n_rows - start]
            for j, column in enumerate(columns):
                np.subtract(1.0 if column is None else column[rows], shift[j], out=batch[j], dtype=float)
            out += (batch if weights is None else batch * weights[rows]) @ batch.T
        return out

    def outcome_sums(self, centre: float) -> Floats:
        """The weighted sum and squares of the outcome less a centre."""
        assert self.outcome is not None
        if self.weights is None and column_kernels.suits(outcome := self.outcome):
            return np.array(
                column_kernels.centred_sums(outcome.ctypes.data, len(outcome), outcome.itemsize == 4, centre)
            )
        sums, weights = np.zeros(2), None if self.weights is None else self.row_weights()
        with np.errstate(all="ignore"):
            for start in range(0, self.n_rows, _BATCH_ELEMENTS):
                rows = slice(start, start + _BATCH_ELEMENTS)
                values = np.subtract(self.outcome[rows], centre, dtype=float)
                weighted = values if weights is None else values * weights[rows]
                sums += weighted.sum(), weighted @ values
        return sums

    def counts(self) -> Ints:
        """The subjects, the rows, and the rows that are left out."""
        return np.array([len(self.offsets) - 1, self.n_rows, self.n_dropped])

    def totals(self, centre: float) -> Floats:
        """The weighted subjects and rows, and then `outcome_sums`."""
        weights = self.subject_weights()
        return np.array([weights.sum(), weights @ np.diff(self.offsets), *self.outcome_sums(centre)])

    def subject_sums(self, values: Floats) -> Floats:
        """Sums over each subject's rows, along the last axis."""
        return np.add.reduceat(values, self.offsets[:-1], axis=-1) if self.n_rows else values


def build_partition(rows: Rows, design: Design) -> Partition:
    """Evaluate a frozen design on a piece's rows."""
    specification = design.specification
    evaluator = rows.evaluator(design)
    offset = (
        np.sum([evaluator.numbers(node) for node in specification.offsets], axis=0) if specification.offsets else None
    )
    outcome = None
    if specification.outcome is not None:
        outcome = as_numbers(evaluator.value(specification.outcome), specification.outcome)
        outcome = outcome if offset is None else outcome - offset
    subjects = arrange(rows.offsets, rows.weights)
    return Partition(
        design.materialise(evaluator),
        outcome,
        offset,
        rows.offsets,
        rows.weights,
        rows.ids,
        rows.kept,
        subjects,
        rows.ends,
    )
