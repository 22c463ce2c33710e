"""WiSER's part in resampling."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlong.engine.partition import Partition
from dlong.engine.steps import Runner
from dlong.formula.design import Design
from dlong.models.estimate import Estimate, labels_of
from dlong.models.refits import Refitter, Truth
from dlong.models.wiser.fit import fit
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import cholesky


class WiserRefitter(Refitter):
    """Each replicate is an ordinary fit."""

    @staticmethod
    def fit(runner: Runner, means: Mapping[str, float], options: Mapping[str, Any]) -> Estimate:
        start = options["start"]
        if isinstance(start, list):
            start = {(component, term): value for component, term, value in start}
        return fit(runner, means, reweightings=options["reweightings"], start=start)

    @staticmethod
    def labels(design: Design) -> tuple[tuple[str, str], ...]:
        return labels_of(design, "mean", "variance", "random")

    def options_near(self, values: Floats) -> Mapping[str, Any]:
        """With a fixed number of reweightings, the start is part of the estimator and must stay."""
        options = self.subset.options
        if options["reweightings"] is not None:
            return options
        return {**options, "start": [[*label, value] for label, value in zip(self.own.labels, values, strict=True)]}

    def draw(self, partition: Partition, truth: Truth, stream: np.random.Generator) -> Floats:
        """Normal effects and errors. The errors go to the rows in an order that the design fixes."""
        beta, tau = (truth.values[self.own.positions(part)] for part in ("mean", "variance"))
        subjects = np.repeat(np.arange(len(partition.offsets) - 1), np.diff(partition.offsets))
        covariance = truth.random_factor @ truth.random_factor.T
        loadings = partition.product("random", cholesky(covariance, 1e-12 * np.diag(covariance)))
        mean, deviations = partition.product("mean", beta), np.exp(partition.product("variance", tau) / 2)
        effects, errors = stream.standard_normal((len(loadings), subjects[-1] + 1)), np.empty(len(subjects))
        mixture = sum(
            partition.product(part, np.sin(np.arange(1, len(c) + 1))) for part, c in partition.columns.items()
        )
        errors[np.lexsort([np.asarray(mixture), subjects])] = stream.standard_normal(len(subjects))
        return mean + np.sum(loadings * effects[:, subjects], axis=0) + deviations * errors
