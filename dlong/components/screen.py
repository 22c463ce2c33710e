"""Whether a sandwich's correction can matter in a large sample, and for which subjects.

The measure is a subject's leverage in least squares, which no coding of the columns changes. The subjects of a cell
share a leverage of one, so a rare level shows as surely as an extreme covariate or a very long series does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dlong.components.axes import Axes
from dlong.components.contracts import Given, axes_of
from dlong.components.estimate import Sample
from dlong.data.buffers import pooled
from dlong.engine.partition import Partition
from dlong.engine.steps import Step
from dlong.engine.summary import Summary
from dlong.kinds import Kind, Kinds, maybe, named, numbers
from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.linalg import inverse_root
from dlong.numerics.row_kernels import padded, squared_lengths
from dlong.numerics.tiles import locate

#: With so many subjects for each coefficient, and in each cell, the correction is at most about 1% of a standard error.
FOR_A_COEFFICIENT, IN_A_CELL = 200, 100
#: In a large sample, a subject with a lower leverage is left as it is.
NEGLIGIBLE = 1e-3
#: A subject is prominent with so many times the mean leverage.
_PROMINENT = 4


class CrossProducts(NamedTuple):
    """Those of one part's columns over all rows, on the first of some axes."""

    gram: Floats
    axes: Axes

    @property
    def orthonormal(self) -> Floats:
        """Packed axes on which they are the identity."""
        count = len(self.gram)
        return np.vstack([self.axes.shift[:count], self.axes.transform[:count, :count] @ inverse_root(self.gram)])


@dataclass
class Screen:
    """It rides on one of a fit's own rounds, if the sample is large.

    Attributes:
        correction: The option.
        axes: Each part's orthonormal ones. A sample in which every subject is corrected has none.
        usual: The leverage up to which a subject does not stand out.
        least_cell: About the fewest subjects in a cell, once that round has shown it.
    """

    correction: str
    axes: dict[str, Floats]
    usual: float
    least_cell: float | None = None

    @classmethod
    def of(cls, correction: str, sample: Sample, parts: Mapping[str, CrossProducts]) -> Screen:
        mean_leverage = max(len(own.gram) for own in parts.values()) / sample.copies
        is_large = correction == "auto" and FOR_A_COEFFICIENT * mean_leverage <= 1
        axes = {part: own.orthonormal for part, own in parts.items()} if is_large else {}
        return cls(correction, axes, _PROMINENT * mean_leverage)

    def reduce(self, reduce: Callable[..., Summary], step: Step, **parameters: Any) -> Summary:
        """A round of a step that adds `prominence` to its sums."""
        if not self.axes or self.least_cell is not None:
            return reduce(step, **parameters)
        summary = reduce(step, **parameters, screens=self.axes, usual=self.usual)
        self.least_cell = 1 / summary["prominence"] if summary["prominence"] else math.inf
        return summary

    def is_passed(self, in_a_cell: float = IN_A_CELL) -> bool:
        """Whether the correction cannot matter."""
        return (self.least_cell or 0) >= in_a_cell


def prominence(partition: Partition, screens: Mapping[str, Floats] | None = None, usual: float = 0.0) -> Summary:
    """The sum of the squared leverages above `usual`. A cell of m subjects adds about 1 / m."""
    if not screens:
        return Summary()
    weights = partition.subject_weights()
    own = _leverages(partition, screens) * np.minimum(weights, 1.0)
    return Summary(prominence=float(np.maximum(weights, 1.0) @ np.where(own > usual, own**2, 0.0)))


def influential(partition: Partition, screens: Mapping[str, Floats]) -> Ints:
    """The subjects whose leverage is not negligible; without screens, all."""
    chosen: Bools = partition.subject_weights() > 0
    return np.flatnonzero(chosen & (_leverages(partition, screens) > NEGLIGIBLE) if screens else chosen)


def _leverages(partition: Partition, screens: Mapping[str, Floats]) -> Floats:
    """Each subject's greatest in any part."""
    rows = partition.n_rows
    found, squares = np.zeros(len(partition.offsets) - 1), pooled(padded(rows))
    for part, axes in screens.items():
        columns = locate(partition.columns[part], rows, axes[0], np.eye(axes.shape[1]))
        squared_lengths(columns, np.array(axes[1:], np.float64, order="C"), squares)
        found = np.maximum(found, partition.subject_sums(squares[:rows]))
    return found


def screens_kind(**columns: int) -> Kind:
    """For parts of so many columns."""
    return named({part: maybe(axes_of(count)) for part, count in columns.items()})


def takes(given: Given, **columns: int) -> Kinds:
    """What `Screen.reduce` adds to a step's parameters."""
    return {"screens": screens_kind(**columns), "usual": numbers()} if "usual" in given else {}


def gives(given: Given) -> Kinds:
    """And `prominence` to its reply."""
    return {"prominence": numbers()} if "usual" in given and given["screens"] else {}
