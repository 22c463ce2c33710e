"""A subject's level or slope at each of its rows, given some of its outcomes. The step runs through `map`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlong.data.rows import Rows, in_time_order
from dlong.engine.partition import build_partition
from dlong.engine.steps import ROWS, step
from dlong.formula.design import Design
from dlong.formula.evaluation import Evaluator
from dlong.models.nglmm import kernels
from dlong.models.nglmm.processes import KINDS, checked_times
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.linalg import times

STAGES = {"smooth": kernels.SMOOTHED, "nowcast": kernels.UPDATED, "forecast": kernels.PREDICTED}
QUANTITIES = ("level", "slope", "process", "process-slope")


class Model(NamedTuple):
    """A fit's parameters. `factor` is that of the random effects' covariance."""

    process: str
    beta: Floats
    factor: Floats
    driver: float
    kappa: float
    noise: float

    @property
    def filter(self) -> kernels.Process:
        """As the kernels take it."""
        return kernels.Process(KINDS[self.process], self.driver, self.kappa, self.noise)


class Posterior(NamedTuple):
    """For each row: what it has seen of the standardised effects e, and of the state given those."""

    effects: Floats  # (rows, q)
    spread: Floats  # (rows, q, q)
    states: kernels.States

    def of(self, loadings: Floats, entry: int) -> tuple[Floats, Floats]:
        """The mean and the variance of `loadings' e`, plus the process (entry 0) or its slope (1)."""
        means = self.states.means[:, :, entry]
        along = loadings - means[:, :-1]
        variance = self.states.variances[:, 2 * entry] + np.sum(along * times(self.spread, along), axis=1)
        return means[:, -1] + np.sum(along * self.effects, axis=1), np.maximum(variance, 0.0)


def posterior(model: Model, at: Floats, offsets: Ints, ZL: Floats, residuals: Floats, mode: str) -> Posterior:
    """Rows are in time order, and one whose residual is NaN is not seen. Tied rows are all seen together, or none."""
    seen, (q, n) = np.isfinite(residuals), ZL.shape
    values = np.ascontiguousarray(np.vstack([ZL, np.where(seen, residuals, 0.0)]))
    found = kernels.States(np.zeros((n, q + 1, 2)), np.zeros((n, 3)), np.zeros((n, q + 1, q + 1)))
    kernels.states(model.filter, at, offsets.astype(np.int64), values, seen, STAGES[mode], found)
    is_new = np.diff(at, prepend=np.nan) != 0
    is_new[offsets[:-1]] = True
    firsts = np.append(np.flatnonzero(is_new), n)
    rows = (firsts[:-1] if mode == "forecast" else firsts[1:] - 1)[np.cumsum(is_new) - 1]
    found = kernels.States(*(values[rows] for values in found))
    spread = np.linalg.inv(np.eye(q) + found.gram[:, :q, :q])
    return Posterior(times(spread, found.gram[:, :q, q]), spread, found)


class Track(NamedTuple):
    """For each row of a partition, in the order of subjects and times."""

    ids: pa.ChunkedArray
    times: Floats
    means: Floats
    variances: Floats


@step("nglmm-track", ROWS, with_design=True)
def track(rows: Rows, design: Design, model: Model, mode: str, quantity: str, finish: Callable[[Track], Any]) -> Any:
    """`finish` makes what leaves the task."""
    rows, _ = in_time_order(rows)
    assert rows.ids is not None
    at, (mean, ZL) = checked_times(rows.times, design, model.process), _products(rows, design, model)
    found = posterior(model, at, rows.offsets, ZL, _outcomes(rows, design) - mean, mode)
    time = design.specification.time
    if quantity == "slope" and time in rows.columns:
        change = 1e-8 * (np.abs(at) + np.abs(at).max(initial=0.0)) + 1e-12  # just after the time, so past any step
        earlier, later = (
            _products(replace(rows, columns=rows.columns | {time: at + k * change}), design, model) for k in (1, 2)
        )
        mean, ZL = ((after - before) / change for after, before in zip(later, earlier, strict=True))
    elif quantity != "level":
        mean, ZL = 0 * mean, 0 * ZL
    means, variances = found.of(ZL.T, int(quantity.endswith("slope")))
    owners = np.repeat(np.arange(len(rows.ids)), np.diff(rows.offsets))
    return finish(Track(rows.ids.take(owners), at, mean + means, variances))


def _products(rows: Rows, design: Design, model: Model) -> tuple[Floats, Floats]:
    partition = build_partition(rows, design.only("mean", "random"))
    offset = 0.0 if partition.offset is None else partition.offset
    return partition.product("mean", model.beta) + offset, partition.product("random", model.factor)


def _outcomes(rows: Rows, design: Design) -> Floats:
    """NaN where a column that it needs is missing."""
    specification, out, seen = design.specification, np.full(len(rows), np.nan), np.ones(len(rows), bool)
    for name in specification.optional:
        seen &= ~np.isnan(column) if isinstance(column := rows.columns[name], np.ndarray) else True
    if specification.outcome is not None:
        columns = {name: column[seen] for name, column in rows.columns.items()}
        out[seen] = Evaluator(columns, int(seen.sum()), design.bases).numbers(specification.outcome)
    return out


@step("nglmm-row-values", ROWS, with_design=True)
def row_values(rows: Rows, design: Design, model: Model) -> tuple[pa.ChunkedArray | None, Floats, Bools]:
    """The ids; each row's time, mean, residual and `Z L`, in a column; and which rows these are."""
    mean, ZL = _products(rows, design, model)
    values = np.vstack([checked_times(rows.times, design, model.process), mean, _outcomes(rows, design) - mean, ZL])
    return rows.ids, values, np.ones(len(rows), bool) if rows.kept is None else rows.kept
