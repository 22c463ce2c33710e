"""Predictions from fitted curves."""

from __future__ import annotations

import numpy as np

from dlong.components.parameters import CURVES
from dlong.data.rows import Rows
from dlong.data.times import slack
from dlong.engine.partition import Partition
from dlong.formula.design import Design
from dlong.numerics.arrays import Bools, Floats
from dlong.results.prediction import Predictor


class CurvePredictor(Predictor):
    """A row's coefficients are the curves' values at its time."""

    def is_beyond(self, rows: Rows, design: Design) -> Bools:
        assert rows.times
        edges, times = np.array(self.estimate.details.basis.edges), rows.times.values
        is_outside = (times < edges[0] - slack(edges)) | (times > edges[-1] + slack(edges))
        return super().is_beyond(rows, design) | is_outside

    def _linear_predictor(self, rows: Rows, partition: Partition) -> Floats:
        assert rows.times
        basis, values = self.estimate.details.basis, super()._linear_predictor(rows, partition)
        basis.check(rows.times, f"`{self.design.specification.time}`")
        curves = self.estimate.values[self.estimate.positions(CURVES)].reshape(-1, basis.size)
        for column, coefficients in zip(partition.columns["varying"], curves, strict=True):
            values += np.multiply(basis.values(coefficients, rows.times.values), 1 if column is None else column)
        return values

    def _slopes(self, rows: Rows, partition: Partition) -> dict[str, Floats]:
        assert rows.times
        functions = self.estimate.details.basis.matrix(rows.times.values).T
        varying = np.vstack([column * functions for column in partition.dense("varying")])
        return super()._slopes(rows, partition) | {CURVES: varying}
