"""The bag of little bootstraps (Zhou, Zhou and Zhou, Algorithm 1), around the full fit or the subsets' own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dlong.components.aliasing import may_have_empty_cells
from dlong.components.estimate import Estimate, Sample
from dlong.components.overview import outcome_centre
from dlong.components.parameters import fixed_among
from dlong.declaration.model import Model
from dlong.engine.margins import keep_margins
from dlong.engine.steps import SiteRunner, SubsetRunner
from dlong.errors import DlongError, listed
from dlong.formula.design import Design
from dlong.resampling import spread, steps
from dlong.resampling.across_sites import SiteDraws, pooled_sample
from dlong.resampling.cautions import causes, cautions
from dlong.resampling.draws import Draws
from dlong.resampling.plan import Plan, Replicates

_LEVEL = 0.95
_LEAST_SIZE, _SUBJECTS_A_PARAMETER = 200, 10


def fit(runner: SubsetRunner, means: Mapping[str, float], model: Model, plan: Plan) -> tuple[Estimate, Replicates]:
    """An estimate whose covariance is that of its replicates, and those."""
    if plan.center == "full":
        full = model.fit(runner, means)
        sample = full.sample
    elif isinstance(runner, SiteRunner):
        if may_have_empty_cells(runner.design):
            model.refitter.check(model, runner, means)
        full, sample = None, pooled_sample(runner)
    else:
        centre = outcome_centre(runner.design, means)
        census = runner.reduce(steps.census, centre=centre)
        full, sample = None, Sample.of(census["counts"], census["totals"], centre)
        keep_margins(runner, census, sample.weighted_rows)
    size = _subset_size(plan, sample, len(model.parameters(runner.design)))

    kind = SiteDraws if isinstance(runner, SiteRunner) else Draws
    draws = kind(runner, model, means, plan, size, sample, full)
    try:
        draws.add(plan.subsets)
    except DlongError:
        if full is None and kind is Draws and may_have_empty_cells(runner.design):
            model.refitter.check(model, runner, means)  # which tells whether a cell is empty in all the data
        raise
    while plan.tolerance and spread.unsettled(draws.values) > plan.tolerance and len(draws.values) < plan.max_subsets:
        draws.add(min(plan.subsets, plan.max_subsets - len(draws.values)))
    if np.isnan(spread.spread(draws.values, _LEVEL).width).all():
        raise DlongError(f"Too few replicates could be fitted to give any interval. {causes(draws.failures)}")

    estimate = full or _average(draws, sample, runner.design)
    size = draws.size
    own = model.refitter.cautions(model) if size < sample.subjects and draws.makeups else ()
    warnings = (*estimate.warnings, *own, *cautions(draws, plan, size, sample))
    estimate = replace(estimate, covariance=spread.covariance(draws.values), warnings=warnings)
    return estimate, Replicates(plan, size, draws.values, dict(draws.failures.most_common()), tuple(draws.sites))


def _subset_size(plan: Plan, sample: Sample, parameters: int) -> int:
    if round(sample.weighted_subjects) < 2 <= sample.subjects or sample.weighted_subjects > 2**53:
        raise DlongError(
            f"The weights add up to {sample.weighted_subjects:.3g}. They count copies of subjects, and that many "
            "cannot be resampled."
        )
    if plan.method == "bootstrap":
        return sample.subjects
    if plan.subset_size is None:
        return min(max(round(sample.subjects**0.6), _LEAST_SIZE, _SUBJECTS_A_PARAMETER * parameters), sample.subjects)
    if plan.subset_size > sample.subjects:
        raise DlongError(f"`subset_size` is {plan.subset_size:,}, but there are only {sample.subjects:,} subjects.")
    return plan.subset_size


def _average(draws: Draws, sample: Sample, design: Design) -> Estimate:
    """The paper's estimate: the mean of the replicates."""
    values = spread.spread(draws.values, _LEVEL).mean
    if np.isnan(values).any():
        lost = listed(own.term for own, value in zip(draws.parameters, values, strict=True) if np.isnan(value))
        raise DlongError(f'No subset gives an estimate of {lost}. Raise `subset_size`, or use `center="full"`.')
    estimate = Estimate(draws.parameters, values, np.zeros(0), sample, ~fixed_among(draws.parameters) & (values == 0))
    standardised = np.eye(len(design.columns.get("random", ())))
    return estimate if estimate.positions("random") else replace(estimate, random_factor=standardised)
