"""WiSER's steps."""

from __future__ import annotations

import numpy as np

from dlong.components.contracts import (
    DERIVATIVES,
    EQUATIONS,
    STARTING,
    Contract,
    Given,
    Sizes,
)
from dlong.components.gaussian.steps import point_takes, residuals
from dlong.components.variance import describe_part
from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.engine.summary import Summary, stacked
from dlong.formula.design import Design
from dlong.kinds import Kinds, either, numbers, whole
from dlong.models.lmm.steps import describe, overview_gives, project, projection
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure

NEGLIGIBLE = 1e-5
TRIALS_A_ROUND = 3


@step("wiser-overview", with_margins=True, finds_ends=True)
def overview(
    partition: Partition, mean_axes: Floats, random_axes: Floats, centre: float, variance_shift: Floats
) -> Summary:
    """The mixed model's overview, with the variance columns' cross-products and how many subjects each touches."""
    own = describe_part(partition, "variance", variance_shift)
    return describe(project(partition, mean_axes, random_axes, centre)) + own


def _variance_products(partition: Partition, axes: Floats, factors: Floats) -> Floats:
    """`W' diag(factors) W` with the subjects' weights. Its first column is `W' factors`."""
    return axes[1:].T @ partition.gram("variance", axes[0], factors) @ axes[1:]


@step("wiser-least-squares")
def least_squares(
    partition: Partition, axes: dict[str, Floats], blocks: tuple[int, ...], beta: Floats, floor: float
) -> Summary:
    """The normal equations of the paper's start: for Sigma off the diagonal of `r r'`, and for tau from `log r^2`."""
    structure, weights = Structure(tuple(blocks)), partition.row_weights()
    r, Z = (
        residuals(partition, axes["mean"], beta),
        partition.product("random", axes["random"][1:], axes["random"][0]),
    )
    subject_weights = weights[partition.offsets[:-1]]
    ZZ = np.array([partition.subject_sums(a * b) for a in Z for b in Z])
    Zr = partition.subject_sums(Z * r)
    diagonals = np.array([Z[a] * Z[b] * (1 if a == b else 2) for a, b in structure.pairs])
    return Summary(
        normal=structure.pair_traces((ZZ * subject_weights) @ ZZ.T) - (diagonals * weights) @ diagonals.T,
        right=structure.traces((Zr * subject_weights) @ Zr.T) - diagonals @ (weights * r**2),
        log_squares=_variance_products(partition, axes["variance"], np.log(np.maximum(r**2, floor)))[:, 0],
    )


@step("wiser-diagonal-losses")
def diagonal_loss(
    partition: Partition, axes: dict[str, Floats], beta: Floats, taus: Floats, sigma_factor: Floats, floor: float
) -> Summary:
    """For each row of `taus`, the sum of `(r^2 - z'Sigma z - exp(w'tau))^2`, with its Gauss-Newton equations.

    It also counts the rows whose variance is below `floor` and negligible beside that of the random effects.
    """
    random, variance, found = axes["random"], axes["variance"], []
    with np.errstate(all="ignore"):
        between = np.sum(partition.product("random", random[1:] @ sigma_factor, random[0]) ** 2, axis=0)
        left = residuals(partition, axes["mean"], beta) ** 2 - between
        for tau in taus:
            within = np.exp(partition.product("variance", variance[1:] @ tau, variance[0]))
            found.append(
                {
                    "loss": partition.row_weights() @ (left - within) ** 2,
                    "negligible": np.count_nonzero(within < np.minimum(floor, NEGLIGIBLE * between)),
                    "right": _variance_products(partition, variance, within * (left - within))[:, 0],
                    "normal": _variance_products(partition, variance, within**2),
                }
            )
    return stacked(found)


def _least_squares_gives(design: Design, given: Given) -> Kinds:
    _, _, k, w = Sizes.of(design)
    return {"normal": numbers(k, k), "right": numbers(k), "log_squares": numbers(w)}


def _diagonal_gives(design: Design, given: Given) -> Kinds:
    n, w = given["taus"].shape
    return {"loss": numbers(n), "negligible": whole(n), "right": numbers(n, w), "normal": numbers(n, w, w)}


def _diagonal_takes(design: Design, given: Given) -> Kinds:
    w = Sizes.of(design).w
    taus = either(numbers(1, w), numbers(TRIALS_A_ROUND, w))
    return {**point_takes("sigma_factor", "floor")(design, given), "taus": taus}


_WORDS = {
    "normal": DERIVATIVES,
    **dict.fromkeys(["right", "log_squares"], EQUATIONS),
    "negligible": "the number of rows whose modelled variance is nearly zero",
}
CONTRACTS = (
    Contract(
        overview,
        STARTING,
        lambda design, given: {**projection(design, given), "variance_shift": numbers(Sizes.of(design).w)},
        overview_gives,
    ),
    Contract(least_squares, "find a start", point_takes("blocks", "floor"), _least_squares_gives, _WORDS),
    Contract(diagonal_loss, "improve the start", _diagonal_takes, _diagonal_gives, _WORDS),
)
