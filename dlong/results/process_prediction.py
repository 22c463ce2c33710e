"""Predictions in the rows' own order from a fit with a process. They hold the rows in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dlong.data.columns import comparable
from dlong.data.pieces import Source
from dlong.data.sources import open_source
from dlong.engine.dask_runner import dask_runner
from dlong.models.nglmm import kernels, tracking
from dlong.models.nglmm.processes import DRIVER, KAPPA
from dlong.models.prediction import SubjectEffects
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.results.prediction import Predictor, by_row, joined_ids


class _Series(NamedTuple):
    """Rows in the order of subjects and times. `order` has their places among those that were given."""

    ids: pa.Array  # one for each subject
    offsets: Ints
    order: Ints
    values: Floats  # the time, the mean, the residual, and Z L


@dataclass(frozen=True)
class ProcessPredictor(Predictor):
    """A subject's prediction includes its process, smoothed to the row's time."""

    process: str

    @property
    def model(self) -> tracking.Model:
        """A noise of zero becomes a tiny one, since the filter divides by it."""
        values, sample = (
            dict(zip(self.estimate.labels, self.estimate.values.tolist(), strict=True)),
            self.estimate.sample,
        )
        noise = max(self.estimate.values[-1], 1e-13 * sample.outcome_deviation**2)
        own = values.get(DRIVER, 0.0), values.get(KAPPA, 1.0), float(noise)
        return tracking.Model(self.process, self._beta, self.estimate.random_factor, *own)

    @property
    def _tau(self) -> Floats:
        return np.log([self.model.noise])

    def predict(self, data: Any, kind: str, observed: Any) -> pd.Series:
        if kind != "subject":
            return super().predict(data, kind, observed)
        source = open_source(data, self.storage_options)
        ids, values, kept = self._read(source, outcome=False)
        known = self._read(source if observed is None else open_source(observed, self.storage_options), outcome=True)
        series = _sorted([ids, known[0]], np.hstack([values, known[1]]))
        levels = series.values[1] + self._posterior(series).of(series.values[3:].T, 0)[0]
        return by_row(levels[np.argsort(series.order)][: len(ids)], kept, source, self._outcome)

    def simulate(self, data: Any, seed: int) -> pd.Series:
        source, generator = open_source(data, self.storage_options), np.random.default_rng(seed)
        ids, values, kept = self._read(source, outcome=False)
        series, errors = _sorted([ids], values), np.empty(len(ids))
        kernels.draw(self.model.filter, series.values[0], series.offsets, generator.standard_normal(len(ids)), errors)
        ZL = series.values[3:]
        effects = np.repeat(generator.standard_normal((len(ZL), len(series.ids))), np.diff(series.offsets), axis=1)
        outcomes = series.values[1] + np.sum(ZL * effects, axis=0) + errors
        return by_row(outcomes[np.argsort(series.order)], kept, source, self._outcome)

    def _effects(self, source: Source) -> SubjectEffects:
        ids, values, _ = self._read(source, outcome=True)
        series, factor = _sorted([ids], values), self.estimate.random_factor
        effects, spread, _ = self._posterior(series)
        firsts = series.offsets[:-1]
        return SubjectEffects(series.ids, effects[firsts] @ factor.T, factor @ spread[firsts] @ factor.T)

    def _posterior(self, series: _Series) -> tracking.Posterior:
        return tracking.posterior(
            self.model, series.values[0], series.offsets, series.values[3:], series.values[2], "smooth"
        )

    def _read(self, source: Source, outcome: bool) -> tuple[pa.Array, Floats, Bools]:
        if outcome:
            self._require_outcome(source)
        own = self.design.specification.only(self.design.columns, outcome=outcome, subject=True)
        design = replace(self.design, specification=replace(own, time=self.design.specification.time))
        with dask_runner(source, design, "predicting", grouped=False) as runner:
            ids, values, kept = zip(*runner.map(tracking.row_values, model=self.model), strict=True)
        return joined_ids(ids), np.hstack(values), np.concatenate(kept)


def _sorted(ids: list[pa.Array], values: Floats) -> _Series:
    subjects = joined_ids(comparable([pa.chunked_array([own]) for own in ids])).dictionary_encode()
    codes = subjects.indices.to_numpy()
    order = np.lexsort([values[0], codes])
    offsets = np.append(0, np.cumsum(np.bincount(codes))).astype(np.int64)
    return _Series(subjects.dictionary, offsets, order, np.ascontiguousarray(values[:, order]))
