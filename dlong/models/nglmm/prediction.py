"""Predictions from a fit with a process."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dlong.components.checks import outcome_name
from dlong.components.prediction import SubjectEffects
from dlong.data.batches import Batch
from dlong.data.ids import comparable
from dlong.data.rows import Rows
from dlong.data.sources import open_source
from dlong.engine.executor import task_bytes
from dlong.engine.partition import Partition, build_partition
from dlong.engine.steps import ROWS, step
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models.nglmm import tracking
from dlong.models.nglmm.fitted import ProcessModel
from dlong.models.nglmm.mixtures.steps import TASKS
from dlong.models.nglmm.processes import checked_times
from dlong.models.nglmm.visits import Visits
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.results.intervals import Law
from dlong.results.outputs import Asked
from dlong.results.prediction import MixedPredictor, applying, by_row, joined_ids


class _Series(NamedTuple):
    """Rows in the order of subjects and times. `order` has their places among those that were given."""

    ids: pa.Array  # one for each subject
    offsets: Ints
    order: Ints
    times: Floats

    def visits(self, ZL: Floats, residuals: Floats) -> Visits:
        """With these values of the rows as they were given."""
        loadings = np.ascontiguousarray(ZL[:, self.order])
        return Visits(self.offsets, self.times, loadings, residuals[self.order], pa.chunked_array([self.ids]))

    def as_given(self, values: Floats) -> Floats:
        """From this order, along the last axis."""
        out = np.empty_like(values)
        out[..., self.order] = values
        return out


class _Given(NamedTuple):
    """The rows to predict, their subjects' observed rows if those count, and both together in that order."""

    rows: Partition
    observed: Partition | None
    series: _Series


class ProcessPredictor(MixedPredictor):
    """A subject's prediction includes its process, smoothed to the row's time."""

    @cached_property
    def fitted(self) -> ProcessModel:
        """The estimate, as the filter and the sampler take it. It is made on the driver, which knows the budget."""
        model = ProcessModel.of(self.estimate, self.model.options)
        return model if model.is_gaussian else model.sampling(memory=task_bytes())

    @property
    def least_tasks(self) -> int:
        return 1 if self.fitted.is_gaussian else TASKS

    @cached_property
    def observed_design(self) -> Design:
        return self._timed(self.design.only(*self.design.columns, outcome=True, subject=True))

    def reads(self, asked: Asked) -> Design:
        design = super().reads(asked)
        return self._timed(design) if asked.is_of_subject or asked.interval == "prediction" else design

    def effects(self, batch: Batch) -> SubjectEffects:
        rows, factor = batch.rows(self.observed_design), self.estimate.random_factor
        known, series = build_partition(rows, self.observed_design), _sorted([rows.ids], self._times(rows))
        visits = series.visits(known.product("random", factor), self._residuals(known))
        effects, spread = visits.effects(self.fitted)
        return SubjectEffects(visits.ids, effects @ factor.T, factor @ spread @ factor.T)

    def simulate(self, data: Any, seed: int) -> pd.Series:
        source = open_source(data, self.storage_options)
        with applying(source, self.reads(Asked("subject")), "predicting", grouped=False) as runner:
            ids, parts, kept = zip(*runner.map(_row_values, model=self.fitted), strict=True)
        times, means, *ZL = np.hstack(parts)
        series = _sorted(list(ids), times)
        drawn = series.visits(np.array(ZL), np.full(len(times), np.nan)).simulate(self.fitted, seed)
        return by_row(means + series.as_given(drawn), np.concatenate(kept), source, outcome_name(self.design))

    @property
    def _tau(self) -> Floats:
        return np.log([self.fitted.noise_variance])

    def _check_interval(self, asked: Asked) -> None:
        super()._check_interval(asked)
        if not self.fitted.is_gaussian and (asked.is_of_subject or asked.interval == "prediction"):
            raise DlongError(
                "A part of this model is not normal, so a t interval would have the wrong tails. `track` gives "
                "intervals for a subject's level from the sampler, and `simulate` draws new subjects' observations."
            )

    def _timed(self, design: Design) -> Design:
        return replace(design, specification=replace(design.specification, time=self.design.specification.time))

    def _times(self, rows: Rows) -> Floats:
        return checked_times(rows.times, len(rows), self.design, self.fitted.process)

    def _residuals(self, partition: Partition) -> Floats:
        return partition.outcome - partition.product("mean", self._beta)  # type: ignore[operator]

    def _given(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> _Given:
        if not asked.is_of_subject:  # each row is a new subject's
            each = np.arange(len(rows))
            series = _Series(pa.array(each), rows.offsets, each, self._times(rows))
            return _Given(build_partition(rows, design), None, series)
        known = observed.rows(self.observed_design)
        series = _sorted([rows.ids, known.ids], np.append(self._times(rows), self._times(known)))
        return _Given(build_partition(rows, design), build_partition(known, self.observed_design), series)

    def _own_part(self, given: _Given) -> Floats:
        return self._law(given, with_noise=False).mean

    def _law(self, given: _Given, with_noise: bool) -> Law:
        residuals = np.zeros(0) if given.observed is None else self._residuals(given.observed)
        return Law(*self._smoothed(given, residuals), self.fitted.noise_variance * with_noise)

    def _absorbed(self, given: _Given) -> Floats:
        """The smoother is linear in the residuals, so it is applied to each column in their place."""
        assert given.observed is not None
        columns = [self._smoothed(given, column)[0] for column in given.observed.dense("mean")]
        return np.reshape(columns, (len(columns), given.rows.n_rows))

    def _smoothed(self, given: _Given, residuals: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the subject's own part at the rows to predict."""
        (rows, observed, series), factor = given, self.estimate.random_factor
        ZL = np.hstack([own.product("random", factor) for own in (rows, observed) if own is not None])
        visits = series.visits(ZL, np.append(np.full(rows.n_rows, np.nan), residuals))
        found = np.empty((2, len(series.times)))
        for own, means, variances in visits.mixtures(self.fitted, "smooth", visits.ZL.T, 0) if rows.n_rows else ():
            found[:, own] = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
        mean, variance = series.as_given(found)[:, : rows.n_rows]
        return mean, variance


@step("nglmm-row-values", ROWS, with_design=True)
def _row_values(rows: Rows, design: Design, model: ProcessModel) -> tuple[pa.ChunkedArray | None, Floats, Bools]:
    """The ids; each row's time, mean and `Z L`, in a column; and which rows these are."""
    times = checked_times(rows.times, len(rows), design, model.process)
    return rows.ids, np.vstack([times, *tracking.products(rows, design, model)]), rows.used


def _sorted(ids: list[Any], times: Floats) -> _Series:
    subjects = joined_ids(comparable(ids)).dictionary_encode()
    codes = subjects.indices.to_numpy()
    order = np.lexsort([times, codes])
    offsets = np.append(0, np.cumsum(np.bincount(codes))).astype(np.int64)
    return _Series(subjects.dictionary, offsets, order, times[order])
