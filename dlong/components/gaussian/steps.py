"""The step that sums the equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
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
from dlong.numerics.linalg import square_root, symmetric, transposed
from dlong.numerics.products import mirrored
from dlong.numerics.tiles import NEIGHBOURS, Subjects

_RUN = 32  # subjects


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
    given = (np.array([vector], np.float64) for vector in (beta, tau, sigma, working_tau, working_sigma))
    sums = equations_of_many([partition], axes, blocks, *given)
    own = {name: value[0] if value.ndim > 1 else float(value[0]) for name, value in sums.items()}
    return Summary(screen.prominence(partition, **screening), **own)


@step("wiser-thinned-equations")
def thinned_equations(partition: Partition, stride: int, **given: Any) -> Summary:
    """`equations` of one subject in every `stride`. Runs of them are read at less cost, and lengths take turns."""
    starts, sizes, weights, weighted = partition.subjects
    places = np.arange(len(sizes))
    chosen = (places // _RUN + places // NEIGHBOURS) % stride == 0
    thinned = Subjects(starts[chosen], sizes[chosen], weights[chosen], weighted)
    return equations.function(replace(partition, subjects=thinned), **given)


def equations_of_many(
    partitions: Sequence[Partition],
    axes: dict[str, Floats],
    blocks: tuple[int, ...],
    beta: Floats,
    tau: Floats,
    sigma: Floats,
    working_tau: Floats,
    working_sigma: Floats,
) -> dict[str, Floats]:
    """`equations` for several partitions and points, along a first axis."""
    structure = Structure(tuple(blocks))
    count, p, w, k, q = len(partitions), beta.shape[1], tau.shape[1], len(structure), sum(blocks)
    if [axes[part].shape[1] for part in ("mean", "variance", "random")] != [
        p + 1,
        w,
        q,
    ] or working_tau.shape != tau.shape:
        raise ValueError("the parameters do not match the axes")
    changes, matrices = (tau - working_tau)[:, None], structure.matrix(sigma)
    points = [
        np.append(-beta, np.ones((count, 1)), axis=1)[:, None],
        working_tau[:, None],
        square_root(structure.matrix(working_sigma)),
        changes if changes.any() else changes[:, :0],
        matrices,
        sigma[:, None],
    ]
    shapes = [(p + w + k + 3,) * 2, (p + w,) * 2, (p + w,) * 2, ((p + w) * q, q), (q * q,) * 2, (q * q,) * 2, (q, q)]
    out = kernels.ScoreSums(*(np.zeros((count, *shape)) for shape in [*shapes, (w, w), (w, w), (w, k), (w, w)]))
    pairs, log_determinants, last = (structure.pairs, Structure((q,)).pairs), np.zeros(count), None
    for r, (partition, *point) in enumerate(zip(partitions, *map(np.ascontiguousarray, points), strict=True)):
        if last is None or partition.outcome is not last.outcome or partition.columns is not last.columns:
            columns = kernel_columns(partition, random=axes["random"], variance=axes["variance"], mean=axes["mean"])
        last, sums = partition, kernels.ScoreSums(*(own[r] for own in out))
        log_determinants[r] = kernels.equation_sums(
            columns, partition.subjects, kernels.Point._make([*point, *pairs]), sums
        )

    with np.errstate(all="ignore"):  # a trial point may overflow, and the estimator then rejects it
        terms, MPM = mirrored(out.terms), mirrored(out.MM - out.MUUM)
        score, (deviance, rho_e_rho, _) = terms[:, -1, :-3], terms[:, -1, -3:].T
        information = np.zeros((count, p + w + k, p + w + k))
        information[:, :p, :p] = MPM[:, :p, :p]
        WW, AA = symmetric(out.WW) + mirrored(out.WUUW), structure.pair_traces(mirrored(out.AA))
        information[:, p:, p:] = _bordered(WW, out.WGG, AA) / 2
        # The observed information is twice the average information, less the expected one, less `excess`.
        MGu = structure.traces(out.MGu.reshape(count, p + w, q, q))
        hessian = _bordered(MPM, MGu, symmetric(structure.pair_traces(out.Auu)))
        hessian[:, p:, p:] -= information[:, p:, p:]
        explained = rho_e_rho + np.sum(mirrored(out.uu) * matrices, axis=(1, 2))
        return {
            "score": score,
            "score_products": terms[:, :-3, :-3],
            "information": information,
            "hessian": hessian,
            "excess": symmetric(out.excess) / 2,
            "likelihood": (log_determinants + deviance) / 2,
            "loss": -explained / 4 - (score[:, p] + np.sum(score[:, p + w :] * sigma, axis=1)) / 2,
        }


def _bordered(first: Floats, border: Floats, last: Floats) -> Floats:
    """Symmetric matrices from their two blocks on the diagonal and the one above it."""
    rows = (first, border), (transposed(border), last)
    return np.concatenate([np.concatenate(row, axis=2) for row in rows], axis=1)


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
