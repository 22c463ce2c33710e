"""The step that corrects the equations' sandwich. It forms each subject's own terms, which the kernel only sums."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dlong.components import leverage, screen
from dlong.components.contracts import Contract, Given, Sizes
from dlong.components.gaussian.steps import POINT, point_takes
from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kinds
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import square_root, transposed


@step("wiser-leverages")
def leverages(
    partition: Partition,
    axes: Mapping[str, Floats],
    blocks: tuple[int, ...],
    beta: Floats,
    tau: Floats,
    sigma: Floats,
    working_tau: Floats,
    working_sigma: Floats,
    whitener: Floats,
    anchors: Floats,
    terms: Floats,
    screens: Mapping[str, Floats],
) -> Summary:
    """`leverage_sums` of the equations at a point, under a working covariance."""
    structure, found = (
        Structure(tuple(blocks)),
        leverage.no_leverage(anchors, terms),
    )
    columns = {"variance": (None,), **partition.columns, "mean": (*partition.columns["mean"], partition.outcome)}
    factor, weights = square_root(structure.matrix(working_sigma)), partition.subject_weights()
    subjects = screen.influential(partition, screens)
    with np.errstate(all="ignore"):
        for own, rows, real in leverage.padded(partition.offsets, subjects, len(whitener)):
            Xy, Z, W = (leverage.on_axes(columns[n], axes[n], rows, rows.shape) for n in ("mean", "random", "variance"))
            roots, e = (np.exp(-W @ working_tau / 2) * real)[..., None], (np.exp(W @ (tau - working_tau)) * real)
            X, r = Xy[..., :-1] * roots, Xy @ np.append(-beta, 1.0)[:, None] * roots
            scores, information = _terms(X, r, Z * roots, W * e[..., None], factor, sigma, structure)
            shares = whitener.T @ information @ whitener
            found += leverage.leverage_sums(scores @ whitener, shares, weights[own], anchors, terms)
    return found


def _terms(
    X: Floats, r: Floats, Z: Floats, We: Floats, factor: Floats, sigma: Floats, structure: Structure
) -> tuple[Floats, Floats]:
    """Each subject's score and information, from arrays (subjects, rows, columns) in the letters of `kernels`.

    The first column of `We` is e, and padding is zero in all.
    """
    (m, n, p), w, q, t = X.shape, We.shape[2], len(factor), transposed
    ZL = Z @ factor
    U = ZL @ t(np.linalg.inv(np.linalg.cholesky(np.eye(q) + t(ZL) @ ZL)))
    rho, G, XU = r - U @ (t(U) @ r), Z - U @ (t(U) @ Z), t(X) @ U
    u, A = t(Z) @ rho, t(Z) @ G
    UU, GG = (U[..., None] * U[..., None, :]).reshape(m, n, q * q), structure.traces(G[..., None] * G[..., None, :])
    WUU, WGG, own = t(We) @ UU, t(We) @ GG, 1 - 2 * np.sum(U**2, axis=2, keepdims=True)
    excess = rho**2 - own * We[..., :1] - UU @ t(WUU[:, :1]) - GG @ sigma[:, None]
    traces = structure.traces(u @ t(u) - A @ structure.matrix(sigma) @ A) - WGG[:, 0]
    scores = np.hstack([(t(X) @ rho)[..., 0], (t(We) @ excess)[..., 0] / 2, traces / 2])

    information, tau, entries = np.zeros((m, *[scores.shape[1]] * 2)), slice(p, p + w), slice(p + w, None)
    information[:, :p, :p] = t(X) @ X - XU @ t(XU)
    information[:, tau, tau] = (t(We * own) @ We + WUU @ t(WUU)) / 2
    information[:, tau, entries], information[:, entries, tau] = WGG / 2, t(WGG) / 2
    information[:, entries, entries] = structure.pair_traces(A.reshape(m, -1, 1) * A.reshape(m, 1, -1)) / 2
    return scores, information


def _takes(design: Design, given: Given) -> Kinds:
    own = point_takes(*POINT, "working_tau", "working_sigma")(design, given)
    return {**own, **leverage.takes(design, Sizes.of(design).parameters)}


CONTRACT = Contract(leverages, leverage.PURPOSE, _takes, leverage.gives, leverage.WORDS)
