"""Linear combinations of an estimate's parameters, with their t and F tests. Every table and test rests on these.

A matrix has a row for each combination, and a column for each parameter. Infinite degrees of freedom make a t test a
z test, and an F test a chi-square test.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dlong import arguments
from dlong.components.estimate import Degrees, Estimate
from dlong.errors import listed
from dlong.inference.degrees import EffectiveSubjects
from dlong.numerics import student
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import cholesky, diagonal, inverse, unit_diagonal

#: With fewer degrees of freedom, a sandwich's tests no longer keep their level.
TOO_FEW = 2.5


class Combinations(NamedTuple):
    """Estimates, their standard errors and their degrees of freedom."""

    values: Floats
    errors: Floats
    df: Floats

    def margins(self, level: float) -> Floats:
        """Half the width of each confidence interval."""
        return critical_values(self.df, level) * self.errors


class JointTest(NamedTuple):
    """Wald's statistic for `num_df` combinations. Times `scale / num_df`, it has the F distribution."""

    wald: float
    num_df: int
    den_df: float
    scale: float

    @property
    def statistic(self) -> float:
        """F."""
        return self.scale * self.wald / self.num_df if self.num_df else math.nan

    @property
    def p_value(self) -> float:
        """The chance of a larger one."""
        if math.isinf(self.den_df):
            return float(scipy.special.chdtrc(self.num_df, self.num_df * self.statistic))
        return float(scipy.special.fdtrc(self.num_df, self.den_df, self.statistic))


def combine(estimate: Estimate, matrix: Floats) -> Combinations:
    """Each row's. A row that needs a parameter without a standard error has none itself."""
    unknown = estimate.at_boundary | np.isnan(np.diag(estimate.covariance))
    variances = np.sum(matrix @ np.nan_to_num(estimate.covariance) * matrix, axis=1)
    errors = np.where(matrix[:, unknown].any(axis=1), np.nan, np.sqrt(np.abs(variances)))
    return Combinations(matrix @ estimate.values, errors, degrees_of(estimate, matrix))


def degrees_of(estimate: Estimate, matrix: Floats) -> Floats:
    """Each row's degrees of freedom. One that spans several components has the fewest of theirs."""
    df = np.full(len(matrix), np.inf)
    for rule, rows, covariance in _by_component(estimate, matrix):
        used = rows.any(axis=1)
        df[used] = np.fmin(df[used], rule.single(rows[used], covariance))
    return df


def joint_test(estimate: Estimate, matrix: Floats, targets: Floats | float = 0.0) -> JointTest:
    """The test that all rows equal their targets. They must be independent, and have standard errors."""
    distance, found = matrix @ estimate.values - targets, [(1.0, math.inf)]
    wald = float(distance @ inverse(matrix @ np.nan_to_num(estimate.covariance) @ matrix.T) @ distance)
    for rule, rows, covariance in _by_component(estimate, matrix):
        independent = diagonal(cholesky(unit_diagonal(rows @ covariance @ rows.T)[0], np.full(len(rows), 1e-13))) > 0
        found += [rule.joint(rows[independent], covariance)] if independent.any() else []
    scale, df = min(found, key=lambda own: own[1])
    return JointTest(wald, len(matrix), df, scale)


def few_subjects_notes(estimate: Estimate, found: Combinations, labels: Sequence[str], what: str) -> list[str]:
    """Of the combinations, with these labels, for which a sandwich has too few subjects."""
    few = [labels[k] for k in np.flatnonzero((found.df < TOO_FEW) & np.isfinite(found.errors)).tolist()]
    if not (few and any(isinstance(rule, EffectiveSubjects) for rule in estimate.degrees.values())):
        return []
    return [
        f"The {what} {listed(few, 4)} rests on one or two subjects, in effect, so its test and interval are not "
        "reliable."
    ]


def critical_values(df: Floats | float, level: float) -> Floats:
    """How many standard errors an interval reaches to each side."""
    return student.quantile(df, (1 + arguments.probability("level", level)) / 2)


def p_values(statistics: Floats, df: Floats | float) -> Floats:
    """Two-sided, of t statistics."""
    return 2 * student.tail(df, statistics)


def _by_component(estimate: Estimate, matrix: Floats) -> Iterator[tuple[Degrees, Floats, Floats]]:
    """Each rule that the matrix needs, with its columns and their covariance."""
    for component, rule in estimate.degrees.items():
        own = estimate.coefficients(component)
        if matrix[:, own].any():
            yield rule, matrix[:, own], np.nan_to_num(estimate.covariance[np.ix_(own, own)])
