"""Formulas for a log variance: their axes, and what to say when the data hardly determines one."""

from __future__ import annotations

import numpy as np

from dlong.components import checks
from dlong.components.axes import Axes
from dlong.components.overview import Overview
from dlong.engine.partition import Partition
from dlong.engine.summary import Summary
from dlong.errors import listed
from dlong.formula.design import Design
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import inverse_root

_KINDS = {"variance": "within-subject", "between": "between-subject"}


def describe_part(partition: Partition, part: str, shift: Floats) -> Summary:
    """The columns' cross-products, and how many subjects each touches."""

    def subjects(column: Floats | None) -> int:
        if column is None or (present := column != 0).all():
            return len(partition.subjects.sizes)
        return int(np.count_nonzero(np.logical_or.reduceat(present, partition.offsets[:-1])))

    support = np.array([subjects(column) for column in partition.columns[part]])
    return Summary({f"{part}_gram": partition.gram(part, shift), f"{part}_support": support})


def orthonormal_axes(design: Design, part: str, centred: Axes, overview: Overview) -> Axes:
    """Axes whose columns are orthonormal over the rows, and begin with one. A redundant column is refused."""
    gram = overview.summary[f"{part}_gram"]
    checks.check_columns(design, part, gram, centred, overview.sample)
    whitener = inverse_root(gram / overview.sample.weighted_rows)
    whitener[0, 0] = 1.0  # as it is, but for rounding
    return centred.then(whitener)


def moved_by(directions: Floats, part: str, axes: Axes, overview: Overview) -> Bools:
    """Which of the user's coefficients change along these directions, which are columns on the axes."""
    sizes = np.abs(axes.matrix @ directions) * np.sqrt(np.diag(overview.summary[f"{part}_gram"]))[:, None]
    return (sizes > 0.01 * sizes.max(axis=0, initial=0.0)).any(axis=1)


def part_warnings(design: Design, part: str, overview: Overview, unbounded: Bools | None = None) -> list[str]:
    """Columns that rest on one subject, and coefficients with no finite estimate."""
    names, warnings = np.array(design.names(part)), []
    if len(singletons := names[overview.summary[f"{part}_support"] == 1]):
        warnings.append(
            f"In the {part} model, {listed(singletons)} is non-zero for a single subject only, so its estimate and "
            "its standard error mean little. Remove it, or merge its level with another."
        )
    if unbounded is not None and unbounded.any():
        warnings.append(
            f"The {_KINDS[part]} variance of some rows tends to zero, so the {part} coefficient of "
            f"{listed(names[unbounded])} has no finite estimate. The other estimates are those of that limit."
        )
    return warnings
