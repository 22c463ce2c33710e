"""A subject's level or slope at each of its rows, given some of its outcomes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlong.data.batches import Batch
from dlong.data.grouping import subject_of_rows
from dlong.data.pieces import IDS
from dlong.data.rows import Rows, in_time_order
from dlong.engine.partition import build_partition
from dlong.engine.row_runner import GIVEN
from dlong.formula.design import Design
from dlong.formula.evaluation import Evaluator
from dlong.models.nglmm.fitted import ProcessModel
from dlong.models.nglmm.processes import checked_times
from dlong.models.nglmm.visits import Visits
from dlong.numerics.arrays import Floats
from dlong.numerics.normal_mixture import chance_below, quantile

QUANTITIES = ("level", "slope", "process", "process-slope")
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "p_below")


class Request(NamedTuple):
    """What `ProcessFit.track` is asked for."""

    mode: str
    quantity: str
    level: float
    below: float | None


def track(design: Design, model: ProcessModel, request: Request, batch: Batch, observed: Batch) -> dict[str, Any]:
    """The ids, the times and the estimates, in the order of subjects and times."""
    rows, entry = in_time_order(batch.rows(design, grouped=True))[0], int(request.quantity.endswith("slope"))
    assert rows.ids is not None
    at, (mean, ZL) = checked_times(rows.times, len(rows), design, model.process), products(rows, design, model)
    series = Visits(rows.offsets, at, ZL, outcomes(rows, design) - mean, rows.ids)
    time, loadings = design.specification.time, ZL
    if request.quantity == "slope" and time in rows.columns:
        change = 1e-8 * (np.abs(at) + np.abs(at).max(initial=0.0)) + 1e-12  # just after the time, so past any step
        earlier, later = (
            products(replace(rows, columns=rows.columns | {time: at + k * change}), design, model) for k in (1, 2)
        )
        mean, loadings = ((after - before) / change for after, before in zip(later, earlier, strict=True))
    elif request.quantity != "level":
        mean, loadings = 0 * mean, 0 * ZL
    values = np.empty((4 + (request.below is not None), len(at)))
    for own, means, variances in series.mixtures(model, request.mode, loadings.T, entry):
        values[:, own] = _summarised(means + mean[own], variances, request)
    labels = {IDS: rows.ids.take(subject_of_rows(rows.offsets)), GIVEN + str(time): at}
    return labels | dict(zip(_COLUMNS, values, strict=False))


def _summarised(means: Floats, variances: Floats, request: Request) -> list[Floats]:
    deviations, tails = np.sqrt(variances), ((1 - request.level) / 2, (1 + request.level) / 2)
    values = [means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))]
    values += [quantile(means, deviations, chance) for chance in tails]
    return values if request.below is None else [*values, chance_below(means, deviations, request.below)]


def products(rows: Rows, design: Design, model: ProcessModel) -> tuple[Floats, Floats]:
    """Each row's mean, and its column of `Z L`."""
    partition = build_partition(rows, design.only("mean", "random"))
    offset = 0.0 if partition.offset is None else partition.offset
    return partition.product("mean", model.beta) + offset, partition.product("random", model.factor)


def outcomes(rows: Rows, design: Design) -> Floats:
    """NaN where a column that it needs is missing."""
    specification, out, seen = design.specification, np.full(len(rows), np.nan), np.ones(len(rows), bool)
    for name in specification.optional:
        seen &= ~np.isnan(column) if isinstance(column := rows.columns[name], np.ndarray) else True
    if specification.outcome is not None:
        columns = {name: column[seen] for name, column in rows.columns.items()}
        out[seen] = Evaluator(columns, int(seen.sum()), design.bases).numbers(specification.outcome)
    return out
