"""Moving a subset's replicates from around its own fit to around that of all subjects."""

from __future__ import annotations

import numpy as np

from dlong.models.estimate import Estimate
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse_root, unit_diagonal


def recentre(values: Floats, own: Floats, full: Estimate, structure: Structure) -> Floats:
    """Replicates (any number, parameters) with the same errors around `full` as they had around `own`.

    The residual variance keeps its ratio. The random effects' covariance keeps its difference, and is then held to
    be positive semi-definite: near zero, a subset's ratios say nothing of those of all subjects.
    """
    moved, random, residual = values + (full.values - own), full.positions("random"), full.positions("residual")
    moved[:, residual] = values[:, residual] * (full.values / np.where(own, own, 1.0))[residual]
    if (fitted := np.isfinite(values[:, random]).all(axis=1)).any():
        scale = full.values[random] + values[fitted][:, random].mean(axis=0)
        entries = np.ix_(np.flatnonzero(fitted), np.array(random))
        moved[entries] = _nearest(moved[entries], structure.matrix(scale), structure)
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
