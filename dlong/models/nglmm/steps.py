"""The steps of the exact Gaussian likelihood. Once the filter has whitened its rows, it is the mixed model's."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlong.components.contracts import (
    EVALUATING,
    STARTING,
    Contract,
    Given,
    Sizes,
)
from dlong.data.rows import Rows, in_time_order
from dlong.data.times import Times
from dlong.engine.partition import Partition, build_partition
from dlong.engine.steps import ROWS, View, step
from dlong.engine.summary import Summary, stacked
from dlong.formula.design import Design
from dlong.kinds import Kinds, either, numbers, one_of
from dlong.models.lmm import steps as lmm
from dlong.models.nglmm import kernels
from dlong.models.nglmm.processes import KINDS, checked_times
from dlong.numerics.arrays import Floats

#: The most points that one round evaluates.
MAX_POINTS = 20
PROCESS = {"process": one_of(*KINDS)}


class Timed(NamedTuple):
    """The design, with each subject's rows in time order."""

    partition: Partition
    times: Times | None

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return self.partition.nbytes + 8 * self.partition.n_rows


def _build(rows: Rows, design: Design) -> Timed:
    rows, _ = in_time_order(rows)
    return Timed(build_partition(rows, design), rows.times)


TIMED = View("timed", ROWS, _build, uses=("design",))


@step("nglmm-overview", TIMED, with_design=True, with_margins=True)
def overview(
    timed: Timed, design: Design, process: str, mean_axes: Floats, random_axes: Floats, centre: float
) -> Summary:
    """The mixed model's overview, and weighted sums: of the times, and of one and the logarithm for each gap."""
    partition = timed.partition
    times = checked_times(timed.times, partition.n_rows, design, process)
    gaps, weights = np.diff(times, prepend=0.0), partition.row_weights()
    gaps[partition.offsets[:-1]] = 0.0
    spacing = np.array([weights @ times, weights @ (gaps > 0), weights[gaps > 0] @ np.log(gaps[gaps > 0])])
    return lmm.describe(lmm.project(partition, mean_axes, random_axes, centre)) + Summary(spacing=spacing)


@step("nglmm-criterion", TIMED, with_design=True)
def criterion(
    timed: Timed, design: Design, process: str, points: Floats, mean_axes: Floats, random_axes: Floats, **given: Floats
) -> Summary:
    """The mixed model's sums for each of the `points`, which are rows of the driver's variance, kappa and the noise."""
    partition = timed.partition
    times = checked_times(timed.times, partition.n_rows, design, process)
    columns, q = (*partition.columns["random"], *partition.columns["mean"], partition.outcome), random_axes.shape[1]
    values, white = np.empty((2, len(columns), partition.n_rows))
    for out, column, shift in zip(values, columns, np.append(random_axes[0], mean_axes[0]), strict=True):
        np.subtract(1.0 if column is None else column, shift, out=out, dtype=float)
    whitened = replace(partition, columns={"random": tuple(white[:q]), "mean": tuple(white[q:-1])}, outcome=white[-1])
    axes = [np.vstack([0 * packed[0], packed[1:]]) for packed in (mean_axes, random_axes)]
    offsets, logs, found = partition.offsets.astype(np.int64), np.empty(len(partition.offsets) - 1), []
    for point in points.tolist():
        kernels.whiten(kernels.Process(KINDS[process], *point), times, offsets, values, white, logs)
        with np.errstate(all="ignore"):  # a trial point may overflow, and the estimator then rejects it
            projections = lmm.project(whitened, axes[0], axes[1], 0.0)
            own = Summary(within=projections.within, log_determinant=float(partition.subject_weights() @ logs))
            found.append(lmm.criterion.function(projections, **given) + own)
    return stacked(found)


def _takes(design: Design, given: Given) -> Kinds:
    kinds = {name: kind for name, kind in lmm.criterion_takes(design, given).items() if name != "centre"}
    return kinds | PROCESS | {"points": either(*(numbers(count, 3) for count in range(1, MAX_POINTS + 1)))}


def _gives(design: Design, given: Given) -> Kinds:
    kinds = {**lmm.criterion_gives(design, given), "within": numbers(*[Sizes.of(design).c] * 2)}
    return {name: numbers(len(given["points"]), *kind.shape or ()) for name, kind in kinds.items()}


CONTRACTS = (
    Contract(
        overview,
        STARTING,
        lambda design, given: {**lmm.projection(design, given), **PROCESS},
        lambda design, given: {**lmm.overview_gives(design, given), "spacing": numbers(3)},
        {"spacing": "the sum of the times, and the number of gaps between rows with the sum of their logarithms"},
    ),
    Contract(criterion, EVALUATING, _takes, _gives),
)
