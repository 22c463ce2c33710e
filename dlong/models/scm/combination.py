"""Joining the blocks in one step: penalised least squares on their whitened moments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.models.scm.stacking import Stacked
from dlong.numerics.arrays import Floats

#: The penalties that a criterion chooses from. With a fixed list, rounding cannot move the choice a little.
_PENALTIES = np.append(0.0, 10 ** (np.arange(-200, 81) / 10))


class Joined(NamedTuple):
    """`phi = K b`, the covariance of its error, `trace(K T)`, and what the weights take from phi."""

    values: Floats
    covariance: Floats
    edf: float
    bias: Floats


class Combination:
    """Minimises `|b - T phi|^2 + N penalty |D phi|^2`, for moments b with the covariance V.

    In the coordinates that make both terms diagonal, a penalty only shrinks each one, so any size of it is exact.
    """

    def __init__(self, stacked: Stacked, D: Floats, unpenalised: int) -> None:
        b, T, V, chi_square, subjects, bias = stacked
        Q, R = np.linalg.qr(T)
        axes = np.linalg.inv(R)
        _, singular, vectors = np.linalg.svd(np.linalg.qr(D @ axes, mode="r"))
        self._roughness = np.zeros(len(R))
        self._roughness[: len(R) - unpenalised] = subjects * singular[: len(R) - unpenalised] ** 2
        Q, self._axes = Q @ vectors.T, axes @ vectors.T
        self._estimates, self._covariance, self._subjects = Q.T @ b, Q.T @ V @ Q, subjects
        self._chi_square = chi_square + float(np.sum((b - Q @ self._estimates) ** 2))
        self._bias = np.zeros(len(R)) if bias is None else Q.T @ bias
        self._noise: Floats = np.diag(self._covariance) if bias is None else np.ones(len(R))

    def at(self, penalty: float, unpenalised: Floats | None = None) -> Joined:
        """The fit under one penalty. To `K V K'` it adds the squared bias of curves as rough as the penalty expects.

        `unpenalised` is the covariance of phi without a penalty, if that is not the one that V gives.
        """
        spread = self._covariance
        if unpenalised is not None:
            spread = np.linalg.solve(self._axes, np.linalg.solve(self._axes, unpenalised).T)
        kept = self._kept(np.array(penalty))
        gain = self._axes * kept
        covariance = gain @ spread @ gain.T + gain * (1 - kept) * self._noise @ self._axes.T
        return Joined(gain @ self._estimates, covariance, float(kept.sum()), gain @ self._bias)

    def choose(self, criterion: str) -> float:
        """The penalty with the least `Q + 2 edf`, or the least `Q / (1 - edf / N)^2`."""
        kept = self._kept(_PENALTIES[:, None])
        edf, chi_square = kept.sum(axis=1), self._chi_square + (1 - kept) ** 2 @ self._estimates**2
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.maximum(1 - edf / self._subjects, 0.0)
            scores = (
                chi_square + 2 * kept @ self._noise
                if criterion == "aic"
                else np.where(left > 0, chi_square / left**2, np.inf)
            )
        return float(_PENALTIES[np.argmin(scores)])

    def _kept(self, penalties: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return 1 / (1 + penalties * self._roughness)
