"""WiSER's part in resampling."""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dlong.components.estimate import singular_entries
from dlong.components.gaussian.equations import Equations, EquationValues, Parameters
from dlong.components.overview import Overview
from dlong.engine.local import LocalRunner
from dlong.engine.partition import Partition
from dlong.engine.steps import Runner
from dlong.models.wiser import starts
from dlong.models.wiser.batches import Batches
from dlong.models.wiser.collapse import collapsed
from dlong.models.wiser.fit import set_up
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import is_definite
from dlong.numerics.newton import ROUGH, Evaluation, minimise
from dlong.resampling.gaussian import GaussianRefitter
from dlong.resampling.refits import Refits, Truth, normal_draws

_BATCH_ROWS = 2_000_000  # of all replicates that are held at once


class WiserRefitter(GaussianRefitter):
    """A batch of replicates advances together. Each reads the subset's rows, once or twice as a rule."""

    @staticmethod
    def check(model: Any, runner: Runner, means: Mapping[str, float]) -> None:
        set_up(runner, means)

    @staticmethod
    def cautions(model: Any) -> tuple[str, ...]:
        text = (
            "One reweighting does not forget a start from so few subjects as a subset's, so the intervals may be far "
            "too wide. Leave out `reweightings`, or use `bootstrap`."
        )
        return (text,) if model.reweightings == 1 else ()

    def refit_all(self, partitions: Iterable[Partition], near: Floats) -> Refits:
        """Whatever the batch leaves unsolved goes to `refit`."""
        if self.subset.model.reweightings is not None:
            return super().refit_all(partitions, near)
        values, edges, failures = [], np.zeros(len(near), np.int64), Counter[str]()
        partitions, count = iter(partitions), max(_BATCH_ROWS // self.subset.partition.n_rows, 1)
        while batch := list(itertools.islice(partitions, count)):
            found, at_boundary, solved = self._batches.solve(batch, self._internal(near))
            edges += at_boundary[solved].sum(axis=0)
            if not solved.all():
                rest = super().refit_all(itertools.compress(batch, ~solved), near)
                found[~solved], edges, failures = rest.values, edges + rest.boundary_counts, failures + rest.failures
            values.append(found)
        return Refits(np.concatenate(values), edges, failures)

    def refit(self, partition: Partition, near: Floats) -> tuple[Floats, Bools]:
        """Newton's method on the subset's axes. Whatever is not plain sailing is left to the ordinary fit.

        So is a fixed number of reweightings, of which the start is a part.
        """
        if self.subset.model.reweightings is not None:
            return super().refit(partition, near)
        equations = replace(self._set_up[1], runner=LocalRunner(partition, self.subset.design))
        start = self._internal(near)

        def evaluate(trial: Floats) -> Evaluation[EquationValues] | None:
            sums = equations.at(start.replaced(trial))
            return sums.quasi_likelihood() if sums.finite and is_definite(sums.summary["information"], 1e-9) else None

        weights = partition.subject_weights()
        rows = float(weights @ np.diff(partition.offsets))
        with contextlib.suppress(np.linalg.LinAlgError):
            solution = minimise(evaluate, start.vector, equations.structure, weights.sum(), ROUGH)
            if not solution.failure and not collapsed(solution.last.detail, rows).size:
                singular = singular_entries(equations.structure, solution.singular)
                values = equations.in_units(start.replaced(solution.point))[0]
                return values, np.pad(singular, (len(values) - len(singular), 0))
        return super().refit(partition, near)

    def _internal(self, values: Floats) -> Parameters:
        overview, equations = self._set_up
        constant = starts.constant_variance(overview, len(self.subset.design.columns["variance"]))
        return starts.given(dict(zip(self.own.labels, values, strict=True)), constant, equations)

    @cached_property
    def _batches(self) -> Batches:
        return Batches(self.subset.partition, self._set_up[1], self._internal(self.own.values))

    @cached_property
    def _set_up(self) -> tuple[Overview, Equations]:
        return set_up(LocalRunner(self.subset.partition, self.subset.design), self.subset.means)

    def draw(self, partition: Partition, truth: Truth, stream: np.random.Generator) -> Floats:
        """Normal effects and errors."""
        beta, tau = (truth.values[self.own.positions(part)] for part in ("mean", "variance"))
        effects, errors = normal_draws(partition, len(truth.random_factor), stream)
        mean, deviations = partition.product("mean", beta), np.exp(partition.product("variance", tau) / 2)
        return mean + np.sum(partition.product("random", truth.cholesky) * effects, axis=0) + deviations * errors
