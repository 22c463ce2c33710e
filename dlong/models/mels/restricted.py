"""REML for the model without a random scale, which is Gaussian.

Its criterion adds `log det S / 2`, where `S = X'V^-1 X` is the Hessian in beta. The likelihood is quadratic in beta, so
differences between its derivatives at `beta + k` and `beta - k` give those of `S k` exactly, however long k is.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong.engine.steps import Runner
from dlong.engine.summary import Summary
from dlong.models.mels import steps
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import inverse_root


class Restricted:
    """Stands in for a round of `steps.likelihood`.

    The Hessian needs `tr(S^-1 d2S)`, for which the previous round's S serves. The error vanishes with the step.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._root: Floats | None = None  # the columns k, whose outer products add up to the last inverse of S

    def __call__(self, **point: Any) -> Summary:
        p, w = len(point["beta"]), len(point["tau"])
        if self._root is None:
            self._root = inverse_root(self._runner.reduce(steps.likelihood, **point)["hessian"][:p, :p])
        shifts = np.pad(np.vstack([self._root.T, -self._root.T]), ((0, 0), (0, w)))
        sums = self._runner.reduce(steps.nearby, **point, shifts=shifts)
        hessian, (above, below) = sums["hessian"], np.split(sums["hessians"], 2)
        try:
            root = inverse_root(hessian[:p, :p])
        except np.linalg.LinAlgError:
            return Summary(sums, likelihood=np.inf)
        with np.errstate(all="ignore"):  # a trial point may overflow, and the search then rejects it
            slopes = root.T @ ((above - below)[:, :p, p:] / 2).T @ np.linalg.solve(self._root, root)
            score, hessian = sums["score"].copy(), hessian.copy()
            score[p:] -= np.einsum("kii->k", slopes) / 2
            curvature = np.sum(above + below - 2 * hessian, axis=0)[p:, p:]
            hessian[p:, p:] += (curvature - np.einsum("kij,lij->kl", slopes, slopes)) / 2
        self._root = root
        return Summary(sums, score=score, hessian=hessian, likelihood=sums["likelihood"] - np.log(np.diag(root)).sum())
