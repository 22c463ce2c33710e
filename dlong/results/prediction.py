"""A fitted model's predictions, random effects and simulated outcomes. `outputs` makes tables of the first two."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from dlong import arguments
from dlong.components import prediction as steps
from dlong.components.checks import outcome_name
from dlong.components.estimate import Estimate
from dlong.data.batches import Batch, among_missing, places_among
from dlong.data.ids import comparable
from dlong.data.pieces import Source
from dlong.data.rows import Rows
from dlong.data.sources import open_source
from dlong.declaration.model import Model
from dlong.engine.dask_runner import DaskRunner, dask_runner
from dlong.engine.partition import Partition, build_partition
from dlong.errors import DlongError, listed, warn
from dlong.formula.design import Design
from dlong.formula.values import as_categories
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.results import intervals, outputs
from dlong.results.intervals import Interval, Law
from dlong.results.outputs import Asked

_INTERVALS = ("confidence", "prediction")


@dataclass(frozen=True)
class Predictor:
    """A fitted model of the mean. Its `rows` have all that the design from `reads` needs."""

    KINDS: ClassVar[tuple[str, ...]] = ("population", "link")

    model: Model
    design: Design
    estimate: Estimate
    storage_options: Mapping[str, Any] | None

    @property
    def has_subjects(self) -> bool:
        """Whether it has effects for them."""
        return "subject" in self.KINDS

    @property
    def least_tasks(self) -> int:
        """Into how many tasks even a small table is cut, for the subjects' effects."""
        return 1

    def check(self, asked: Asked, has_observed: bool = False) -> None:
        """Refuse what the model cannot give."""
        if not self.has_subjects and (has_observed or asked.kind == "subject"):
            raise self._mean_alone()
        arguments.choice("kind", asked.kind, self.KINDS)
        if asked.interval is not None:
            arguments.choice("interval", asked.interval, _INTERVALS)
            self._check_interval(asked)

    def reads(self, asked: Asked) -> Design:
        """The design cut down to what the predicted rows need."""
        return self.design.only(*self.design.columns)

    def values(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> Floats:
        """A prediction for each row."""
        values = self._linear_predictor(rows, build_partition(rows, design))
        return values if asked.kind == "link" else self.model.outcome_family.mean(values)

    def interval(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> Interval:
        """The same with an interval, which is symmetric on the scale of the link."""
        partition, family = build_partition(rows, design), self.model.outcome_family
        found = intervals.combined(
            self.estimate, self._linear_predictor(rows, partition), self._slopes(rows, partition)
        )
        link = intervals.symmetric(found, asked.level)
        if asked.kind == "link" or family.variance is None:
            return link
        mean, low, high = map(family.mean, (link.estimate, link.conf_low, link.conf_high))
        return Interval(mean, family.variance(mean) * link.std_error, link.df, low, high)  # the link is canonical

    def is_beyond(self, rows: Rows, design: Design) -> Bools:
        """Which rows have a level, or a combination of levels, of which the fit says nothing."""
        factors, evaluator = filter(design.is_factor, design.specification.variables), rows.evaluator(design)
        codes = [np.zeros(len(rows), np.int64), *(as_categories(evaluator.value(node)).codes for node in factors)]
        _, firsts, cells = np.unique(codes, axis=1, return_index=True, return_inverse=True)
        is_beyond = np.ones(len(firsts), bool)
        for cell, first in enumerate(firsts):
            with contextlib.suppress(DlongError):
                design.materialise(rows.take(np.array([first])).evaluator(design))
                is_beyond[cell] = False
        return is_beyond[cells.ravel()]

    def simulate(self, data: Any, seed: int) -> pd.Series:
        """New outcomes for the rows of `data`."""
        raise self._mean_alone()

    def moments(self, table: pa.Table, outcome: pd.Series) -> tuple[pd.Series, Any]:
        """The fitted mean and variance of each row, all of which have an outcome."""
        fitted, variance = outputs.predict(self, table, Asked("population")), self.model.outcome_family.variance
        return fitted, variance(fitted) if variance else ((outcome - fitted) ** 2).mean()

    @cached_property
    def _beta(self) -> Floats:
        return self.estimate.values[self.estimate.positions("mean")]

    def _check_interval(self, asked: Asked) -> None:
        if asked.interval == "prediction":
            raise DlongError(
                f"`{self.model.name}` models the mean alone, and says nothing of how a new observation scatters about "
                'it. For the mean itself, give `interval="confidence"`.'
            )
        if np.isnan(np.diag(self.estimate.covariance)[self.estimate.positions("mean")]).any():
            raise _no_errors("the fixed effects")

    def _linear_predictor(self, rows: Rows, partition: Partition) -> Floats:
        values = partition.product("mean", self._beta)
        return values if partition.offset is None else values + partition.offset

    def _slopes(self, rows: Rows, partition: Partition) -> dict[str, Floats]:
        """The linear predictor's derivatives in each component's coefficients, (coefficients, rows)."""
        return {"mean": partition.dense("mean")}

    def _mean_alone(self) -> DlongError:
        return DlongError(
            f"`{self.model.name}` models the population's mean alone. It has no subject effects, and no distribution "
            "to draw from."
        )


class Given(NamedTuple):
    """The rows to predict, their subjects' observed rows if those count, and each row's subject among these.

    A subject that has none is one beyond the last.
    """

    rows: Partition
    observed: Partition | None
    owners: Ints


class Posterior(NamedTuple):
    """The means and covariances of the observed subjects' effects, and last those of a new subject."""

    means: Floats
    covariances: Floats


class MixedPredictor(Predictor):
    """The same with normal random effects and errors."""

    KINDS: ClassVar[tuple[str, ...]] = ("population", "subject", "variance")

    @property
    def effect_names(self) -> list[str]:
        """Those of a subject's effects."""
        return self.design.names("random")

    @cached_property
    def observed_design(self) -> Design:
        """What the rows need from which the subjects' effects are estimated."""
        return self.design.only(*self.design.columns, outcome=True, subject=True)

    def check(self, asked: Asked, has_observed: bool = False) -> None:
        super().check(asked, has_observed)
        if has_observed and not asked.is_of_subject:
            raise DlongError('`observed` is only for `kind="subject"`, which estimates effects from its outcomes.')

    def reads(self, asked: Asked) -> Design:
        parts = ["variance" if asked.is_variance else "mean"]
        parts += [*self._loadings] if asked.kind == "subject" or asked.interval == "prediction" else []
        parts += ["variance"] if asked.interval == "prediction" else []
        return self.design.only(*parts, subject=asked.is_of_subject)

    def values(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> Floats:
        if asked.kind == "population":
            return super().values(asked, design, rows, observed)
        if asked.kind == "variance":
            return self._noise(build_partition(rows, design)) * self._average_effects[-1]
        given = self._given(asked, design, rows, observed)
        if asked.kind == "subject":
            return self._linear_predictor(rows, given.rows) + self._own_part(given)
        return self._noise(given.rows) * self._scales(self._posterior(given).means)[given.owners]

    def interval(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> Interval:
        if asked.kind == "variance":
            return self._variance_interval(build_partition(rows, design), asked.level)
        if asked.kind == "population" and asked.interval == "confidence":
            return super().interval(asked, design, rows, observed)
        given, with_noise = self._given(asked, design, rows, observed), asked.interval == "prediction"
        slopes = given.rows.dense("mean") - (0.0 if given.observed is None else self._absorbed(given))
        fixed = intervals.combined(self.estimate, self._linear_predictor(rows, given.rows), {"mean": slopes})
        totals = (own._law(given, with_noise).total for own in self._neighbours)
        changes = _less_the_first(totals)
        return intervals.around(self.estimate, fixed, self._law(given, with_noise), changes, asked.level)

    def effects(self, batch: Batch) -> steps.SubjectEffects:
        """Those of the subjects that have a complete row."""
        return self._effects_of(self._observed(batch))

    def simulate(self, data: Any, seed: int) -> pd.Series:
        source, generator = open_source(data, self.storage_options), np.random.default_rng(seed)
        wanted = {"mean": self._beta, "variance": self._tau, **self._loadings}
        wanted = {part: values for part, values in wanted.items() if part in self.design.columns}
        with applying(source, self.design.only(*wanted, subject=True), "predicting", grouped=False) as runner:
            parts = runner.map(steps.row_values, coefficients=wanted)
        products = {part: np.concatenate([own.products[part] for own in parts], axis=-1) for part in wanted}
        subjects = joined_ids([own.ids for own in parts]).dictionary_encode()  # numbered as they first appear
        effects = self._draw_effects(generator, len(subjects.dictionary))[:, subjects.indices.to_numpy()]
        errors = np.exp(products.get("variance", self._tau[0]) / 2) * generator.standard_normal(len(subjects))
        Z = _random_columns(products)
        outcomes = products["mean"] + np.sum(Z * effects[: len(Z)], axis=0) + errors * np.sqrt(effects[-1])
        return by_row(outcomes, np.concatenate([own.kept for own in parts]), source, outcome_name(self.design))

    def moments(self, table: pa.Table, outcome: pd.Series) -> tuple[pd.Series, Any]:
        """Given each subject's effects."""
        spread = Asked("subject_variance" if "subject_variance" in self.KINDS else "variance")
        variance = outputs.predict(self, table, spread, table if spread.is_of_subject else None)
        return outputs.predict(self, table, Asked("subject"), table), variance

    # The model's parts

    @property
    def _average_effects(self) -> Floats:
        """The effects of a subject of whom nothing is known, and last the factor of its variance."""
        return np.append(np.zeros(len(self.effect_names)), 1.0)

    @property
    def _prior_covariance(self) -> Floats:
        """That of what `_effects_of` estimates."""
        return self.estimate.random_factor @ self.estimate.random_factor.T

    def _draw_effects(self, generator: np.random.Generator, subjects: int) -> Floats:
        """New subjects' effects and factors of their variance, in columns."""
        factor = self.estimate.random_factor
        return np.vstack([factor @ generator.standard_normal((len(factor), subjects)), np.ones(subjects)])

    @property
    def _loadings(self) -> dict[str, Floats]:
        """The coefficients whose products give Z."""
        return {"random": np.eye(len(self.estimate.random_factor))}

    @property
    def _tau(self) -> Floats:
        tau = self.estimate.values[self.estimate.positions("variance")]
        return tau if len(tau) else np.log(self.estimate.values[self.estimate.positions("residual")])

    def _effects_of(self, partition: Partition) -> steps.SubjectEffects:
        return steps.subject_effects(partition, self._beta, self._tau, self.estimate.random_factor)

    def _scales(self, means: Floats) -> Floats:
        """The factor of each subject's variance, from the means of its effects."""
        return np.ones(len(means))

    def _noise(self, partition: Partition) -> Floats:
        """The errors' variance, but for that factor."""
        if "variance" in partition.columns:
            return np.exp(partition.product("variance", self._tau))
        return np.full(partition.n_rows, np.exp(self._tau[0]))

    def _random_columns(self, partition: Partition) -> Floats:
        return _random_columns({part: partition.product(part, values) for part, values in self._loadings.items()})

    # A subject's own part

    def _observed(self, batch: Batch) -> Partition:
        return build_partition(batch.rows(self.observed_design, grouped=True), self.observed_design)

    def _given(self, asked: Asked, design: Design, rows: Rows, observed: Batch) -> Any:
        """What `_own_part`, `_law` and `_absorbed` take. It depends on no parameter."""
        if not asked.is_of_subject:
            return Given(build_partition(rows, design), None, np.zeros(len(rows), np.int64))
        known = self._observed(observed)
        return Given(build_partition(rows, design), known, places_among(rows.ids, known.ids))

    def _posterior(self, given: Given) -> Posterior:
        covariance = self._prior_covariance[None]
        prior = Posterior(self._average_effects[None, : covariance.shape[1]], covariance)
        if given.observed is None or not given.observed.n_rows:
            return prior
        return Posterior(*map(np.concatenate, zip(self._effects_of(given.observed)[1:], prior, strict=True)))

    def _own_part(self, given: Any) -> Floats:
        """The mean of `_law` alone."""
        Z = self._random_columns(given.rows)
        return np.sum(Z * self._posterior(given).means.T[: len(Z)].take(given.owners, axis=1), axis=0)

    def _law(self, given: Any, with_noise: bool) -> Law:
        return self._law_given(given, self._posterior(given), self._random_columns(given.rows), with_noise)

    def _law_given(self, given: Given, posterior: Posterior, Z: Floats, with_noise: bool) -> Law:
        q, owners = len(Z), given.owners
        mean = np.einsum("ar,ra->r", Z, posterior.means[owners, :q])
        variance = np.einsum("ar,rab,br->r", Z, posterior.covariances[:, :q, :q][owners], Z)
        noise = self._noise(given.rows) * self._scales(posterior.means)[owners] if with_noise else 0.0
        return Law(mean, np.maximum(variance, 0.0), noise)

    def _absorbed(self, given: Any) -> Floats:
        """How much of a change in each fixed effect a row's own part takes back: `z' Cov(b | y) Z' D^-1 X`."""
        known, (means, covariances), Z = given.observed, self._posterior(given), self._random_columns(given.rows)
        X, q = known.dense("mean"), len(Z)
        sums = np.array([known.subject_sums(column * X) for column in self._random_columns(known) / self._noise(known)])
        gains = np.einsum("sab,bps->aps", covariances[:-1, :q, :q] / self._scales(means)[:-1, None, None], sums)
        return np.einsum("ar,apr->pr", Z, np.pad(gains, [(0, 0), (0, 0), (0, 1)]).take(given.owners, axis=2))

    # Intervals

    def _check_interval(self, asked: Asked) -> None:
        if asked.kind == "subject_variance":
            raise DlongError(
                "A subject's own variance has no interval. `random_effects(data, covariance=True)` tells how uncertain "
                "each subject's scale is."
            )
        if asked.kind != "variance":
            super()._check_interval(asked._replace(interval="confidence"))
        elif asked.interval == "prediction":
            raise DlongError('A variance is never observed, so give `interval="confidence"` for it.')
        else:
            estimate, is_needed = self.estimate, self._level_slopes != 0
            is_needed[estimate.positions("residual") + estimate.positions("variance")] = True
            unknown = np.flatnonzero(is_needed & (estimate.at_boundary | np.isnan(np.diag(estimate.covariance))))
            if len(unknown):
                raise _no_errors(listed(estimate.parameters[k].term for k in unknown))

    def _nudged(self, step: Floats) -> Self:
        return replace(self, estimate=intervals.nudged(self.estimate, step))

    @cached_property
    def _neighbours(self) -> list[Self]:
        """The predictor itself, with the rounding that the others have; and those along `variance_steps`."""
        steps = intervals.variance_steps(self.estimate)
        return [self._nudged(step) for step in (np.zeros(steps.shape[1]), *steps)]

    @property
    def _level(self) -> float:
        """What the log of the mean variance has beside the variance model's terms."""
        return float(np.log(self._average_effects[-1]) + (0.0 if "variance" in self.design.columns else self._tau[0]))

    @cached_property
    def _level_slopes(self) -> Floats:
        """Its derivatives. A parameter on a boundary is taken to lie there."""
        estimate = self.estimate
        limits = np.where(estimate.positive, estimate.values, 1.0)
        sizes = intervals.STEP * np.fmin(np.sqrt(np.diag(estimate.covariance)), limits)
        slopes = np.zeros(len(sizes))
        for k in set(np.flatnonzero(~estimate.at_boundary & (sizes > 0))) - set(estimate.positions("mean")):
            step = sizes[k] * (np.arange(len(sizes)) == k)
            slopes[k] = (self._nudged(step)._level - self._nudged(-step)._level) / (2 * sizes[k])
        return slopes

    def _variance_interval(self, partition: Partition, level: float) -> Interval:
        """Symmetric on the log scale."""
        values = self._noise(partition) * self._average_effects[-1]
        slopes = {"variance": partition.dense("variance")} if "variance" in partition.columns else {}
        log = intervals.symmetric(intervals.combined(self.estimate, np.log(values), slopes, self._level_slopes), level)
        with np.errstate(over="ignore"):
            return Interval(values, values * log.std_error, log.df, np.exp(log.conf_low), np.exp(log.conf_high))


def _random_columns(products: Mapping[str, Floats]) -> Floats:
    """Z, from the products with `_loadings`."""
    return np.exp(products["between"][None] / 2) if "between" in products else products["random"]


def _less_the_first(values: Iterator[Floats]) -> Iterator[Floats]:
    first = next(values)
    yield from (own - first for own in values)


def _no_errors(needed: str) -> DlongError:
    return DlongError(f"The interval needs a standard error for {needed}, and this fit has none. Its `notes` say why.")


@contextlib.contextmanager
def applying(source: Source, design: Design, title: str, *, grouped: bool = True) -> Iterator[DaskRunner]:
    """A runner that applies a fit to data, and gives the warnings that a fit of that data would."""
    with dask_runner(source, design, title, grouped=grouped) as runner:
        yield runner
        warn(runner.notes)


def joined_ids(ids: Any) -> pa.Array:
    """Those of all partitions, in one type."""
    chunks = [chunk for part in comparable([part for part in ids if part]) for chunk in part.chunks]
    return pa.concat_arrays(chunks) if chunks else pa.array([], pa.int64())


def by_row(values: Floats, kept: Bools, source: Source, name: str) -> pd.Series:
    """The values of the rows that were kept, among NaN for the others."""
    warn(source.row_warnings())
    return pd.Series(among_missing(values, kept), source.index(), name=name)
