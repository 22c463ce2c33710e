"""The step that sums the equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlong.components import screen
from dlong.components.axes import kernel_columns
from dlong.components.contracts import (
    DERIVATIVES,
    Contract,
    Given,
    Sizes,
    axes_of,
)
from dlong.components.gaussian import kernels
from dlong.components.leverage import screened_parts
from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kinds, named, numbers, one_of
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import square_root, symmetric
from dlong.numerics.products import mirrored


@step("wiser-equations")
def equations(
    partition: Partition,
    axes: dict[str, Floats],
    blocks: tuple[int, ...],
    beta: Floats,
    tau: Floats,
    sigma: Floats,
    working_tau: Floats,
    working_sigma: Floats,
    **screening: Any,
) -> Summary:
    """The estimating equations at (beta, tau, sigma) under a working covariance, and all that goes with them.

    The first column of W must be one. Scores are minus the gradients of half the paper's two losses. Where the
    working covariance is the modelled one they are the Gaussian scores, and `likelihood` and `hessian` apply.
    """
    structure = Structure(tuple(blocks))
    p, w, k, q = len(beta), len(tau), len(structure), sum(blocks)
    if [axes[part].shape[1] for part in ("mean", "variance", "random")] != [p + 1, w, q] or len(working_tau) != w:
        raise ValueError("the parameters do not match the axes")
    point = kernels.Point(
        residual=np.array([np.append(-beta, 1.0)]),
        working_tau=np.array([working_tau], np.float64),
        working_factor=np.ascontiguousarray(square_root(structure.matrix(working_sigma))),
        tau_change=np.array([tau - working_tau], np.float64),
        sigma=structure.matrix(sigma),
        sigma_entries=np.array([sigma], np.float64),
        pairs=structure.pairs,
        all_pairs=Structure((q,)).pairs,
    )
    shapes = [(p + w + k + 3,) * 2, (p + w,) * 2, (p + w,) * 2, ((p + w) * q, q), (q * q,) * 2, (q * q,) * 2, (q, q)]
    out = kernels.ScoreSums(*map(np.zeros, [*shapes, (w, w), (w, w), (w, k), (w, w)]))
    columns = kernel_columns(partition, random=axes["random"], variance=axes["variance"], mean=axes["mean"])
    log_determinant = kernels.equation_sums(columns, partition.subjects, point, out)

    with np.errstate(all="ignore"):  # a trial point may overflow, and the estimator then rejects it
        terms, MPM = mirrored(out.terms), mirrored(out.MM - out.MUUM)
        score, (deviance, rho_e_rho, _) = terms[-1, :-3], terms[-1, -3:]
        information = np.zeros((p + w + k,) * 2)
        information[:p, :p] = MPM[:p, :p]
        information[p:, p:] = (
            np.block(
                [
                    [symmetric(out.WW) + mirrored(out.WUUW), out.WGG],
                    [out.WGG.T, structure.pair_traces(mirrored(out.AA))],
                ]
            )
            / 2
        )
        # The observed information is twice the average information, less the expected one, less `excess`.
        MGu = structure.traces(out.MGu.reshape(p + w, q, q))
        hessian = np.block([[MPM, MGu], [MGu.T, symmetric(structure.pair_traces(out.Auu))]])
        hessian[p:, p:] -= information[p:, p:]
        explained = rho_e_rho + np.sum(mirrored(out.uu) * point.sigma)
        return Summary(
            screen.prominence(partition, **screening),
            score=score,
            score_products=terms[:-3, :-3],
            information=information,
            hessian=hessian,
            excess=symmetric(out.excess) / 2,
            likelihood=float(log_determinant + deviance) / 2,
            loss=float(-explained / 4 - (score[p] + score[p + w :] @ sigma) / 2),
        )


def residuals(partition: Partition, axes: Floats, beta: Floats) -> Floats:
    """`y - X beta` on packed axes."""
    shift, coefficients = axes[0], axes[1:] @ np.append(-beta, 1.0)
    outcome = np.subtract(partition.outcome, shift[-1], dtype=float)  # type: ignore[arg-type]
    return outcome * coefficients[-1] + partition.product("mean", coefficients[:-1], shift[:-1])


POINT = ("blocks", "tau", "sigma")


def point_takes(*names: str) -> Callable[[Design, Given], Kinds]:
    """The axes, beta, and these parameters."""

    def takes(design: Design, given: Given) -> Kinds:
        c, q, k, w = Sizes.of(design)
        kinds = {
            "axes": named({"mean": axes_of(c), "random": axes_of(q), "variance": axes_of(w)}),
            "blocks": one_of(list(design.block_sizes("random"))),
            "beta": numbers(c - 1),
            "tau": numbers(w),
            "sigma": numbers(k),
            "floor": numbers(),
            "working_tau": numbers(w),
            "working_sigma": numbers(k),
            "sigma_factor": numbers(q, q),
        }
        return {name: kinds[name] for name in ("axes", "beta", *names)}

    return takes


def _equations_takes(design: Design, given: Given) -> Kinds:
    own = point_takes(*POINT, "working_tau", "working_sigma")(design, given)
    return {**own, **screen.takes(given, **screened_parts(design))}


def _equations_gives(design: Design, given: Given) -> Kinds:
    n, w = Sizes.of(design).parameters, Sizes.of(design).w
    kinds = dict.fromkeys(("score_products", "information", "hessian"), numbers(n, n))
    return {
        "score": numbers(n),
        **kinds,
        "excess": numbers(w, w),
        "likelihood": numbers(),
        "loss": numbers(),
        **screen.gives(given),
    }


CONTRACT = Contract(
    equations,
    "evaluate the estimating equations",
    _equations_takes,
    _equations_gives,
    {"excess": DERIVATIVES},
)
