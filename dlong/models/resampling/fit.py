"""The bag of little bootstraps (Zhou, Zhou and Zhou, Algorithm 1), around the full fit or the subsets' own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlong.engine.steps import SubsetRunner
from dlong.errors import DlongError, listed
from dlong.formula.design import Design
from dlong.models.catalogue import MODELS
from dlong.models.estimate import Estimate, Sample
from dlong.models.overview import outcome_centre
from dlong.models.resampling import spread, steps, support
from dlong.models.resampling.draws import Draws
from dlong.models.resampling.plan import Plan, Replicates
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import square_root

_LEVEL = 0.95
_LEAST_SIZE, _SUBJECTS_A_PARAMETER = 200, 10
#: A centre that errs by this many standard errors takes a point off the coverage of a 95% interval.
_TRUSTED_CENTRE = 0.3


def fit(
    runner: SubsetRunner, means: Mapping[str, float], model: str, options: Mapping[str, Any], plan: Plan
) -> tuple[Estimate, Replicates]:
    """An estimate whose covariance is that of its replicates, and those."""
    if plan.center == "full":
        full = MODELS[model].fit(runner, means, options)
        sample = full.sample
    else:
        centre = outcome_centre(runner.design, means)
        census = runner.reduce(steps.census, centre=centre)
        full, sample = None, Sample.of(census["counts"], census["totals"], centre)
    size = _subset_size(plan, sample, len(MODELS[model].labels(runner.design)))

    draws = Draws(runner, {"model": model, "options": options, "means": means}, plan, size, sample, full)
    draws.add(plan.subsets)
    while plan.tolerance and _unsettled(draws.values) > plan.tolerance and len(draws.values) < plan.max_subsets:
        draws.add(min(plan.subsets, plan.max_subsets - len(draws.values)))
    if np.isnan(spread.spread(draws.values, _LEVEL).width).all():
        raise DlongError(f"Too few replicates could be fitted to give any interval. {_causes(draws.failures)}")

    estimate = full or _average(draws, sample, runner.design)
    warnings = (*estimate.warnings, *_warnings(draws, plan, size, sample.subjects))
    estimate = replace(estimate, covariance=spread.covariance(draws.values), warnings=warnings)
    return estimate, Replicates(plan, size, draws.values, dict(draws.failures.most_common()))


def _subset_size(plan: Plan, sample: Sample, parameters: int) -> int:
    if round(sample.weighted_subjects) < 2 <= sample.subjects:
        raise DlongError(
            f"The weights add up to {sample.weighted_subjects:.3g}. They count copies of subjects, so that leaves "
            "nothing to resample."
        )
    if plan.method == "bootstrap":
        return sample.subjects
    if plan.subset_size is None:
        return min(max(round(sample.subjects**0.6), _LEAST_SIZE, _SUBJECTS_A_PARAMETER * parameters), sample.subjects)
    if plan.subset_size > sample.subjects:
        raise DlongError(f"`subset_size` is {plan.subset_size:,}, but there are only {sample.subjects:,} subjects.")
    return plan.subset_size


def _unsettled(values: Floats) -> float:
    """The greatest Monte Carlo error of an interval's width, as a share of it. One that is unknown is infinite."""
    widths, errors = spread.spread(values, _LEVEL).width, spread.monte_carlo_error(values, _LEVEL).width
    return float(np.max(np.nan_to_num(errors[widths > 0] / widths[widths > 0], nan=np.inf), initial=0.0))


def _average(draws: Draws, sample: Sample, design: Design) -> Estimate:
    """The paper's estimate: the mean of the replicates."""
    values = spread.spread(draws.values, _LEVEL).mean
    if np.isnan(values).any():
        lost = listed(term for (_, term), value in zip(draws.labels, values, strict=True) if np.isnan(value))
        raise DlongError(f'No subset gives an estimate of {lost}. Raise `subset_size`, or use `center="full"`.')
    structure, random = Structure(design.block_sizes("random")), np.array([c == "random" for c, _ in draws.labels])
    factor = square_root(structure.matrix(values[random]))
    return Estimate(draws.labels, values, np.zeros(0), random & (values == 0), factor, sample, None, True, ())


def _warnings(draws: Draws, plan: Plan, size: int, population: int) -> Iterator[str]:
    subsets = len(draws.values)
    if failed := draws.failures.total():
        total = subsets * plan.replicates
        yield f"{failed:,} of the {total:,} replicates failed, and are left out. {_causes(draws.failures)}"
    if (worst := draws.unresolved.max()) > subsets / 2:
        terms = listed(term for (_, term), n in zip(draws.labels, draws.unresolved, strict=True) if n > subsets / 2)
        sequel = "have no intervals" if worst == subsets else "have intervals from the other subsets alone"
        yield (
            f"{worst} of the {subsets} subsets are too small to keep {terms} off the boundary, so these {sequel}. "
            "Raise `subset_size`, or use `bootstrap`."
        )
    if size < population and draws.support:
        what, count = min(draws.support.items(), key=lambda item: item[1])
        if count < min(support.SCARCE, size) * subsets:
            yield support.scarce_warning(what, count / subsets, population, size)
    if plan.tolerance and (error := _unsettled(draws.values)) > plan.tolerance:
        yield (
            f"After {subsets} subsets the Monte Carlo error of a width is still {error:.1%} of it, above the "
            "`tolerance`. Raise `max_subsets`, `subset_size` or `replicates`."
        )
    off = math.sqrt((population - size) / (subsets * size))
    if plan.center == "subsets" and off > _TRUSTED_CENTRE:
        coverage = math.erf(1.96 / math.sqrt(2 * (1 + off**2)))
        yield (
            f"The estimates rest on {subsets} subsets of {size:,} among {population:,} subjects, which moves them by "
            f"about {off:.2g} standard errors. So a 95% interval covers only about {coverage:.0%} of the time. "
            'Use `center="full"`.'
        )


def _causes(failures: Mapping[str, int]) -> str:
    commonest = sorted(failures.items(), key=lambda item: -item[1])[:3]
    return " ".join(f"{cause} ({count:,})." for cause, count in commonest)
