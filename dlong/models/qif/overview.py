"""The first round: check that each block can be estimated, choose axes, and find the starting equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlong.components import checks
from dlong.components.axes import Axes
from dlong.components.estimate import Sample
from dlong.components.overview import is_accurate, outcome_centre, rough_whitener
from dlong.data.times import check_clocks
from dlong.engine.margins import keep_margins
from dlong.engine.scan import no_rows_error
from dlong.engine.steps import Runner
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.models.qif import steps
from dlong.models.qif.options import MAX_MOMENTS
from dlong.models.qif.problem import Problem
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.linalg import block_diagonal, cholesky, diagonal, unit_diagonal

_REDUNDANT = 1e-10  # the share of its sum of squares that a block's other columns leave of a column
_RANGES = {"binomial": "lie between 0 and 1", "poisson": "not be negative"}


@dataclass(frozen=True)
class Overview:
    """What the first round shows. On `axes` the columns are orthonormal, and a Gaussian outcome has variance one."""

    problem: Problem  # with the data's clock
    summary: Summary
    sample: Sample
    axes: Axes
    scores: Floats  # each block's normal equations
    slopes: Floats
    free: list[Ints]  # each block's coefficients whose columns are not redundant in it

    @property
    def request(self) -> dict[str, Any]:
        """The parameters that all later rounds share."""
        return {**_blocks(self.problem), "family": self.problem.family, "axes": self.axes.packed}


def take_overview(runner: Runner, problem: Problem, means: Mapping[str, float], edges_given: bool) -> Overview:
    """One round, or two if the columns are nearly collinear."""
    design, linear = runner.design, problem.family == "gaussian"
    _check_size(problem)
    # A shifted column stays within the model only if the intercept is at least as free as its coefficient.
    fixed_intercept = any(not column.factors for column in design.columns["mean"])
    columns = [c._replace(block=fixed_intercept and k < problem.varying) for k, c in enumerate(design.predictor)]
    centre = outcome_centre(design, means) if linear else 0.0
    axes = Axes.centred(columns, means, centre)

    def describe(axes: Axes) -> Summary:
        return runner.reduce(steps.start, **_blocks(problem), family=problem.family, axes=axes.packed, centre=centre)

    summary = describe(axes)
    sample = _check_sample(summary, centre, problem)
    keep_margins(runner, summary, sample.weighted_rows)
    if problem.varying:
        problem = _check_times(summary, problem, edges_given)
    gram = summary["gram"]
    checks.check_columns(design, "mean", gram, axes, sample)
    transform = rough_whitener(gram / sample.weighted_rows)
    unit = sample.outcome_deviation if linear else 1.0
    axes = axes.then(block_diagonal(transform, np.array([[1 / unit]])))
    if is_accurate(gram, "mean"):
        change = problem.in_blocks(transform)
        scores, slopes = summary["score"] @ change / unit, change.T @ summary["slope"] @ change
    else:
        again = describe(axes)
        scores, slopes = again["score"], again["slope"]
    free = [_free_coefficients(runner, problem, block, slope) for block, slope in enumerate(slopes)]
    return Overview(problem, summary, sample, axes, scores, slopes, free)


def _blocks(problem: Problem) -> dict[str, Any]:
    return {"edges": np.array(problem.edges), "degree": problem.degree}


def _check_size(problem: Problem) -> None:
    if (moments := problem.blocks * problem.bases * len(problem.owners)) > MAX_MOMENTS:
        raise DlongError(
            f"The model has {moments:,} moments in all its blocks, and the limit is {MAX_MOMENTS:,}. Use fewer "
            "blocks, a lower degree or fewer terms."
        )


def _check_sample(summary: Summary, centre: float, problem: Problem) -> Sample:
    design, (subjects, rows, dropped) = problem.design, summary["counts"]
    if rows == 0:
        raise no_rows_error(design, int(dropped))
    if subjects == 1:
        raise DlongError(f"The data has only one subject in `{design.specification.subject}`. This model needs many.")
    if wrong := summary.get("out_of_range"):
        example = f", as in `I({design.specification.outcome} == 2)`" * (problem.family == "binomial")
        raise DlongError(
            f"The outcome of the {problem.family} family must {_RANGES[problem.family]}, but "
            f"`{checks.outcome_name(design)}` is out of that range in {wrong:,} of {rows:,} rows. Recode it{example}"
            ", mark those values as missing, or choose another family."
        )
    checks.check_finite(*(summary[name] for name in ("totals", "gram")))
    sample = Sample.of(summary["counts"], summary["totals"], centre)
    checks.check_outcome_varies(sample, summary["totals"][-1], design)
    return sample


def _check_times(summary: Summary, problem: Problem, edges_given: bool) -> Problem:
    """Refuse rows that lie in no block, and blocks that hold no row."""
    time, clocks = f"`{problem.design.specification.time}`", sorted(summary["clocks"])
    for clock in clocks:
        check_clocks(time, clock, *(("`blocks`", problem.clock) if edges_given else ("elsewhere it", clocks[0])))
    problem, (early, late) = replace(problem, clock=clocks[0]), summary["outside"]
    if early or late:
        raise DlongError(
            f"The blocks cover {problem.span(0, -1)}, but {early:,} rows lie before that and {late:,} after. Widen "
            "the outer edges, or remove those rows."
        )
    if len(empty := np.flatnonzero(summary["present"] == 0)):
        raise DlongError(
            f"There is an empty block: no row lies in {problem.block_name(int(empty[0]))}. Use fewer `blocks`, or "
            "give edges that follow the data."
        )
    return problem


def _free_coefficients(runner: Runner, problem: Problem, block: int, slope: Floats) -> Ints:
    """A constant column may be redundant in a block, since other blocks can tell its effect. A varying one not."""
    independent = _independent(slope)
    if not len(lost := problem.owners[~independent]) or (lost[0] >= problem.varying and problem.blocks > 1):
        return np.flatnonzero(independent)
    if problem.varying:
        times = _independent(runner.reduce(steps.time_products, **_blocks(problem))["products"][block]).sum()
        if times <= problem.degree:
            raise DlongError(
                f"There are too few distinct times in {problem.block_name(block)}: it has {times}, not counting "
                f"any that nearly coincide, and degree {problem.degree} needs {problem.degree + 1}. Use fewer "
                "`blocks` or a lower `degree`."
            )
    name = problem.design.predictor[lost[0]].name
    if lost[0] >= problem.varying:
        raise redundant_constant_error(name)
    raise DlongError(
        f"The curve of `{name}` cannot be estimated{problem.place(block)}: there it is zero, or follows the time or "
        "the terms before it, at all times but a few. Use fewer `blocks`, or give it a constant coefficient."
    )


def redundant_constant_error(name: str) -> DlongError:
    """The refusal of a constant coefficient that the curves leave no room for."""
    return DlongError(
        f"The mean model cannot be estimated: `{name}` is a combination of the terms before it and of any curves, "
        "as the time itself would be. Remove it from the formula."
    )


def _independent(gram: Floats) -> Any:
    return diagonal(cholesky(unit_diagonal(gram)[0], np.full(len(gram), _REDUNDANT))) > 0
