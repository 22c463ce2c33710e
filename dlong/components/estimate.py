"""What an estimator hands back: parameters and their covariance, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dlong.components.axes import Axes
from dlong.components.parameters import Parameter, positions_of
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import square_root, times


class Sample(NamedTuple):
    """The rows behind a fit. The last two tell whether two fits had the same outcome."""

    subjects: int
    rows: int
    dropped: int
    weighted_subjects: float
    weighted_rows: float
    outcome_mean: float
    outcome_deviation: float

    @property
    def copies(self) -> float:
        """The subjects as weights count them, but never fewer than there are."""
        return max(self.subjects, self.weighted_subjects)

    def has_outcome_of(self, other: Sample) -> bool:
        """Whether the outcomes have the same mean and deviation, as those of the same rows do."""
        return math.isclose(self.outcome_deviation, other.outcome_deviation, rel_tol=1e-6) and math.isclose(
            self.outcome_mean, other.outcome_mean, rel_tol=1e-12, abs_tol=1e-6 * self.outcome_deviation
        )

    @classmethod
    def of(cls, counts: Ints, totals: Floats, centre: float) -> Sample:
        """From the three counts, and the weighted subjects, rows, sum and squares of the outcome less a centre."""
        subjects, rows, total, squares = map(float, totals)
        deviation = max((squares - total**2 / rows) / rows, 0.0) ** 0.5
        return cls(int(counts[0]), int(counts[1]), int(counts[2]), subjects, rows, centre + total / rows, deviation)


class Degrees(Protocol):
    """A rule for the degrees of freedom of combinations of one component's coefficients, which are `rows`."""

    #: As in "Satterthwaite degrees of freedom".
    name: ClassVar[str]

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        """Those of each row's t test."""

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        """The factor of the F statistic of independent rows, and its denominator's degrees of freedom."""


@dataclass(frozen=True)
class Estimate:
    """One entry of `parameters`, `values` and `at_boundary` for each row of `tidy()`."""

    parameters: tuple[Parameter, ...]
    values: Floats
    covariance: Floats
    sample: Sample
    at_boundary: Bools = None  # type: ignore[assignment]  # where a normal approximation has no meaning; by default nowhere
    #: L, with L L' the random effects' covariance. By default it is taken from that matrix's entries, which are less
    #: precise.
    random_factor: Floats = None  # type: ignore[assignment]
    loglik: float | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Any = None  # the model's own, which its declaration saves
    history: tuple[tuple[int, float, float], ...] = ()  # round, criterion and step
    degrees: Mapping[str, Degrees] = field(default_factory=dict)  # by component; any other has z tests

    def __post_init__(self) -> None:
        if self.at_boundary is None:
            object.__setattr__(self, "at_boundary", np.zeros(len(self.values), bool))
        if self.random_factor is None:
            object.__setattr__(self, "random_factor", square_root(self._random_covariance()))
        for array in (self.values, self.covariance, self.at_boundary, self.random_factor):
            array.flags.writeable = False

    @property
    def labels(self) -> tuple[tuple[str, str], ...]:
        """Each parameter's component and term."""
        return tuple(own.label for own in self.parameters)

    @property
    def positive(self) -> Bools:
        """Which parameters are variances, rates or shapes, and so cannot be negative."""
        return np.array([own.is_positive for own in self.parameters], bool)

    def positions(self, component: str) -> list[int]:
        """Where a component's parameters are."""
        return positions_of(self.parameters, component)

    def coefficients(self, component: str) -> list[int]:
        """Where those of them are that a Wald test holds for."""
        return [k for k in self.positions(component) if self.parameters[k].is_testable]

    def _random_covariance(self) -> Floats:
        entries = {self.parameters[k].columns: self.values[k] for k in self.positions("random")}
        effects = [columns for columns in entries if len(columns) == 1]
        return np.reshape([entries.get(a | b, 0.0) for a in effects for b in effects], (len(effects), len(effects)))


def outcome_unit(mean: Axes) -> float:
    """One unit of the internal outcome, in the user's units."""
    return float(1 / mean.transform[-1, -1])


def mean_in_units(beta: Floats, mean: Axes) -> tuple[Floats, Floats]:
    """The user's mean coefficients, and their derivative with respect to the internal ones."""
    matrix = mean.matrix * outcome_unit(mean)
    return times(matrix[:-1, :-1], beta) - matrix[:-1, -1], matrix[:-1, :-1]


def random_in_units(entries: Floats, structure: Structure, random: Axes, unit: float) -> tuple[Floats, Floats, Floats]:
    """The user's covariance entries, their derivative with respect to the internal ones, and their factor."""
    matrix = random.matrix * unit
    factor = matrix @ square_root(structure.matrix(entries))
    return structure.vector(structure.masked(factor @ factor.T)), structure.congruence(matrix), factor


def singular_entries(structure: Structure, singular: Bools) -> Bools:
    """Which entries belong to the singular blocks."""
    return np.repeat(singular, structure.sizes, axis=-1)[..., structure.pairs[:, 0]]


def convergence_warnings(failure: str | None) -> list[str]:
    """What to tell the user if a search failed."""
    if failure is None:
        return []
    return [f"The fit did not converge: {failure}. Do not rely on its numbers; a simpler model may be identifiable."]
