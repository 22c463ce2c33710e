"""Moving a subset's replicates from one centre to another, such as from its own fit to that of all subjects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dlong.formula.design import Design
from dlong.models.estimate import SCALE_VARIANCE
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse_root, unit_diagonal


def recentre(values: Floats, old: Floats, new: Floats, design: Design, labels: Sequence[tuple[str, str]]) -> Floats:
    """Replicates (any number, parameters) with the same errors around `new` as they had around `old`.

    The residual variance keeps its ratio. The random effects' covariance keeps its difference, and is then held to
    be positive semi-definite: near zero, a subset's ratios say nothing of those of all subjects.
    """
    random, residual = (
        np.flatnonzero([component == part for component, _ in labels]) for part in ("random", "residual")
    )
    moved, structure = values + (new - old), Structure(design.block_sizes("random"))
    moved[:, residual] = values[:, residual] * new[residual] / old[residual]
    if SCALE_VARIANCE in labels:
        moved[:, -1] = np.maximum(moved[:, -1], 0.0)
    if len(random) and len(fitted := np.flatnonzero(np.isfinite(values[:, random]).all(axis=1))):
        entries = np.ix_(fitted, random)
        scale = structure.matrix(new[random] + values[entries].mean(axis=0))
        moved[entries] = _nearest(moved[entries], scale, structure)
    return moved


def _nearest(entries: Floats, scale: Floats, structure: Structure) -> Floats:
    """The nearest covariance matrices on axes that whiten `scale`, so that units play no part."""
    unit, deviations = unit_diagonal(scale)
    whitener = inverse_root(unit + 1e-12 * np.eye(len(unit))) / deviations[:, None]
    nearest, moved = structure.nearest(entries @ structure.congruence(whitener.T).T)
    back = nearest @ structure.congruence(np.linalg.inv(whitener.T)).T
    entries = np.where(moved[:, None], back, entries)
    entries[:, : len(unit)] = np.maximum(entries[:, : len(unit)], 0.0)
    return entries
