"""Steps that give a fitted mixed model's values for rows and for subjects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.numerics.arrays import Bools, Floats


class RowValues(NamedTuple):
    """Each part's columns times its coefficients, for the rows that have every value needed."""

    products: dict[str, Floats]
    ids: pa.ChunkedArray | None
    kept: Bools


class SubjectEffects(NamedTuple):
    """The conditional mean (subjects, q) and covariance (subjects, q, q) of each subject's random effects."""

    ids: pa.ChunkedArray
    means: Floats
    covariances: Floats


@step("dlong-row-values")
def row_values(partition: Partition, coefficients: dict[str, Floats]) -> RowValues:
    """Linear predictors. That of the mean includes the offset."""
    products = {part: partition.product(part, values) for part, values in coefficients.items()}
    if partition.offset is not None:
        products["mean"] += partition.offset
    kept = np.ones(partition.n_rows, bool) if partition.kept is None else partition.kept
    return RowValues(products, partition.ids, kept)


def subject_effects(partition: Partition, beta: Floats, tau: Floats, factor: Floats) -> SubjectEffects:
    """Best linear predictions: `L M^-1 L'Z' D^-1 r` with covariance `L M^-1 L'`, for `M = I + L'Z' D^-1 Z L`."""
    log_variance = partition.product("variance", tau) if "variance" in partition.columns else tau[0]
    inverse_roots = np.exp(-log_variance / 2)
    residuals = (partition.outcome - partition.product("mean", beta)) * inverse_roots  # type: ignore[operator]
    ZL = partition.product("random", factor) * inverse_roots
    M = np.eye(len(factor)) + np.array([partition.subject_sums(column * ZL) for column in ZL]).T
    spread = factor @ np.linalg.inv(M)
    means = spread @ partition.subject_sums(ZL * residuals).T[:, :, None]
    return SubjectEffects(partition.ids, means[:, :, 0], spread @ factor.T)
