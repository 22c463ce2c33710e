"""The paper's model check: the quantiles of each predicted part, in the data and in data simulated from the fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dlong.data.rows import Rows, in_time_order
from dlong.data.sampling import Subsets
from dlong.engine.steps import ROWS, SubsetRunner, step
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models.nglmm.fitted import ProcessModel
from dlong.models.nglmm.processes import checked_times
from dlong.models.nglmm.tracking import outcomes, products
from dlong.numerics.arrays import Floats

#: From the least value to the greatest, evenly on the normal scale.
_QUANTILES = np.linspace(-1, 1, 41)
#: Data and simulations get the same few draws, so Monte Carlo error costs power but no validity.
_DRAWS = 40


class Envelope(NamedTuple):
    """For one part. The band holds the whole curve with the stated chance."""

    probability: Floats
    observed: Floats
    expected: Floats
    low: Floats
    high: Floats
    p_value: float


def check(
    runner: SubsetRunner, model: ProcessModel, simulations: int, subjects: int, level: float, seed: int
) -> list[Envelope | None]:
    """For each random effect, the driver and the noise; None for a part that is always zero."""
    if not (population := runner.reduce(count)["subjects"]):
        raise DlongError("No row of the data has all of the model's values, so there is nothing to check.")
    model = model.sampling(memory=runner.task_bytes, draws=1 if model.is_gaussian else _DRAWS)
    subset = Subsets(seed, (0,), min(subjects, population), population)
    found = runner.resample(quantiles, subset, simulations + 1, model=model, seed=seed)
    curves = np.stack([found[str(k)] for k in range(simulations + 1)], axis=1)
    return [
        _envelope(chances, own, level) if np.ptp(own) else None
        for chances, own in zip(found["chances"], curves, strict=True)
    ]


def _envelope(chances: Floats, curves: Floats, level: float) -> Envelope:
    """The first curve is the data's. All are treated alike, so its rank in distance from the median is a p-value."""
    lower, median, upper = np.quantile(curves, [0.1, 0.5, 0.9], axis=0)
    down, up = (np.maximum(side, 1e-9 * np.ptp(curves)) for side in (median - lower, upper - median))
    distances = np.maximum((curves - median) / up, (median - curves) / down).max(axis=1)
    reach = np.sort(distances)[int(np.ceil(level * len(curves) - 1e-9)) - 1]
    return Envelope(
        chances,
        curves[0],
        median,
        median - reach * down,
        median + reach * up,
        float(np.mean(distances >= distances[0])),
    )


@step("nglmm-count", ROWS)
def count(rows: Rows) -> Summary:
    """The subjects."""
    return Summary(subjects=len(rows.offsets) - 1)


@step("nglmm-quantiles", ROWS, with_design=True)
def quantiles(rows: Rows, design: Design, model: ProcessModel, seed: int, subset: int, batch: int) -> Summary:
    """(parts, quantiles), named by the batch. The first has the data, and each other a simulation."""
    rows, sampler = in_time_order(rows)[0], model.sampler._replace(seed=seed * 2**20 + batch)
    times, (mean, ZL), keys = (
        checked_times(rows.times, len(rows), design, model.process),
        products(rows, design, model),
        np.arange(len(rows.offsets) - 1, dtype=np.uint64),
    )
    cohort, _ = model.cohort(rows.offsets, times, ZL, outcomes(rows, design) - mean, keys)
    if batch:
        cohort = cohort._replace(y=sampler.simulate(cohort).sum(axis=1) / sampler.unit).untied()[0]
    found = sampler.parts(cohort)
    parts = [*model.factor @ found.effects.T, found.driver if len(found.driver) else np.zeros(1), found.noise]
    chances = np.array([scipy.special.ndtr(-scipy.special.ndtri(0.5 / len(part)) * _QUANTILES) for part in parts])
    values = np.array([np.quantile(part, own, method="hazen") for part, own in zip(parts, chances, strict=True)])
    return Summary({str(batch): values}, **({} if batch else {"chances": chances}))
