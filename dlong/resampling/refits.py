"""Fitting one subset of the subjects again and again: what resampling asks of an estimator."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.parameters import fixed_among
from dlong.data.grouping import subject_of_rows
from dlong.engine.local import LocalRunner
from dlong.engine.partition import Partition
from dlong.engine.steps import Runner
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.numerics.arrays import Bools, Floats, Ints

NOT_CONVERGED = "The fit did not converge"


class Subset(NamedTuple):
    """Some subjects, whose weights add up to those of all subjects, and the model to fit to them."""

    partition: Partition
    design: Design
    means: Mapping[str, float]
    model: Any

    @property
    def copies(self) -> int:
        """How many subjects a replicate stands for."""
        return round(self.partition.subject_weights().sum())


class Truth(NamedTuple):
    """The parameters to simulate from, as in an `Estimate`."""

    values: Floats
    random_factor: Floats

    @property
    def cholesky(self) -> Floats:
        """The factor that is the same whatever the axes were."""
        upper = np.linalg.qr(self.random_factor.T).R
        return upper.T * np.copysign(1.0, np.diag(upper))


class Refits(NamedTuple):
    """`values` has a row for each replicate, which is NaN if it failed, and a column for each parameter."""

    values: Floats
    boundary_counts: Ints  # how many lie on a boundary that a replicate of the full size might not have reached
    failures: Counter[str]
    shrunk: float = 1.0  # the factor that took their errors from the subset's size to the full one


class Refitter:
    """How a model is resampled. As it stands, it runs the model's own fit on each replicate.

    A subclass adds parametric resampling with `draw`, and `blb` in a study with `moves`. The rest is for speed.
    """

    def __init__(self, subset: Subset) -> None:
        """Fit the subset as it is. Raises `DlongError` if the model cannot be estimated from it."""
        self.subset = subset
        self.own: Estimate = subset.model.fit(LocalRunner(subset.partition, subset.design), subset.means)

    @staticmethod
    def check(model: Any, runner: Runner, means: Mapping[str, float]) -> None:
        """Raise what the model's fit would if it cannot be estimated."""
        model.fit(runner, means)

    @staticmethod
    def without_scores(model: Any) -> str | None:
        """The method's name if it solves no equations that are sums over subjects, so that `moves` cannot serve."""
        return f"`{model.name}`"

    @staticmethod
    def moves(
        model: Any, runner: Runner, means: Mapping[str, float], full: Estimate, ask: Callable[..., Summary]
    ) -> Floats:
        """How far one Newton step takes each replicate from the fit to all sites. `ask` runs a step that draws them."""
        raise TypeError(f"{model.name} has no scores")

    @staticmethod
    def batch_size(design: Design, subjects: int) -> int:
        """How many replicates of a subset make one task."""
        return 25

    @staticmethod
    def cautions(model: Any) -> tuple[str, ...]:
        """Warnings about options that do not suit subsets."""
        return ()

    def refit(self, partition: Partition, near: Floats) -> tuple[Floats, Bools]:
        """One replicate's values, which are expected `near` these, and which of them lie on a boundary."""
        _, design, means, model = self.subset
        estimate: Estimate = model.fit(LocalRunner(partition, design), means)
        if not estimate.converged:
            raise DlongError(NOT_CONVERGED)
        if (estimate.at_boundary & fixed_among(estimate.parameters) & ~self.own.at_boundary).any():
            raise DlongError("A coefficient had no finite estimate")
        return estimate.values, estimate.at_boundary

    def draw(self, partition: Partition, truth: Truth, stream: np.random.Generator) -> Floats:
        """New outcomes, less the offset."""
        raise DlongError("This model cannot simulate outcomes. Leave out `parametric`.")

    def reweighted(self, weights: Floats) -> Refits:
        """A fit for each row of `weights`, which has a column for each subject."""
        refits = self.refit_all(map(self.subset.partition.reweighted, weights), self.own.values)
        return refits._replace(boundary_counts=0 * refits.boundary_counts)

    def simulated(self, truth: Truth, stream: np.random.Generator, count: int) -> Refits:
        """Fits to new outcomes. Those of the subset's own size have their errors scaled to the full size."""
        weights, copies = self.subset.partition.subject_weights(), self.subset.copies
        size = min(len(weights), copies)
        partition = self.subset.partition.take(np.repeat(np.arange(len(weights)), apportion(weights, size)))
        outcomes = (replace(partition, outcome=self.draw(partition, truth, stream)) for _ in range(count))
        values, boundary_counts, failures, _ = self.refit_all(outcomes, truth.values)
        if size == copies:
            return Refits(values, 0 * boundary_counts, failures)
        shrunk = math.sqrt(size / copies)
        return Refits(truth.values + shrunk * (values - truth.values), boundary_counts, failures, shrunk)

    def refit_all(self, partitions: Iterable[Partition], near: Floats) -> Refits:
        """`refit` for each of a batch."""
        found, failures = [], Counter[str]()
        for partition in partitions:
            try:
                found.append(self.refit(partition, near))
            except DlongError as error:
                failures[cause_of(error)] += 1
                found.append((np.full(len(near), np.nan), np.zeros(len(near), bool)))
        return Refits(np.array([values for values, _ in found]), np.sum([edge for _, edge in found], axis=0), failures)


def normal_draws(partition: Partition, count: int, stream: np.random.Generator) -> tuple[Floats, Floats]:
    """For each row, `count` standard normal effects of its subject, and an error in an order that the design fixes."""
    subjects = subject_of_rows(partition.offsets)
    effects, errors = stream.standard_normal((count, subjects[-1] + 1)), np.empty(len(subjects))
    mixture = sum(partition.product(part, np.sin(np.arange(1, len(c) + 1))) for part, c in partition.columns.items())
    errors[np.lexsort([np.asarray(mixture), subjects])] = stream.standard_normal(len(subjects))
    return effects[:, subjects], errors


def apportion(weights: Floats, total: int) -> Ints:
    """Whole numbers that add up to `total`, each within one of its weight's share."""
    return np.diff(np.floor(np.cumsum(weights) * (total / weights.sum()) + 0.499), prepend=0).astype(np.int64)


def cause_of(error: DlongError) -> str:
    """The first sentence of an error. The rest is a remedy for a fit to all subjects."""
    return str(error).split(". ")[0].removesuffix(".")
