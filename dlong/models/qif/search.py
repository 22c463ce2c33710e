"""One block's way to the root of `S'C^+ g`, a step in each round.

Scoring under independence comes first, since its criterion is concave. Then the plain iteration
`theta += (S'C^+ S)^-1 S'C^+ g` would converge linearly at best, because C and S move with theta. So Newton's method
solves `C w = g` and `S'w = 0` together, damped so that it ends only where the plain iteration, if slowed, would.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dlong.engine.summary import all_finite
from dlong.models.qif.problem import Problem
from dlong.models.qif.weighting import NULL_SHARE, DegenerateMomentsError, Weighting, weigh, without_thin
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.linalg import inverse, inverse_root, symmetric

#: The search ends when the plain step is shorter than this many standard errors.
TOLERANCE = 1e-5
#: Or when it is shorter than this, and rounding keeps it from shrinking.
_ROUNDING = 1e-3
#: Under separation the scores of all subjects point one way, which makes the scoring step at least one robust
#: standard error long. A shorter step proves that there is a finite estimate.
_FINITE = 0.9
#: Rounding can hide that. But each step then also leaves 1/e of the least information, until it has all but vanished.
_FADING, _VANISHED = 0.5, 1e-9
_LEAST_REACH, _MOST_REACH = 5.0, 200.0
#: Under a curved link, nearly redundant moments turn with the coefficients. They add only noise, and can keep a
#: search from settling, which then goes on with the next of these shares. Several blocks begin with the second.
_NULL_SHARES = (NULL_SHARE, 1e-4, 1e-2)
#: What `without_thin` takes for a small share: at first, and if the search does not settle.
_SMALL = (0.03, np.inf)
#: Leverages count all directions but those of rounding.
_LEVERAGE_SHARE = 1e-10
#: How many steps in a row may fail to halve the distance: while a share is left, and with the last one.
_PATIENCE, _LAST_PATIENCE = 4, 25


class SeparationError(ArithmeticError):
    """The coefficients run to infinity along `direction`."""

    def __init__(self, direction: Floats) -> None:
        super().__init__(direction)
        self.direction = direction


class Linearised(NamedTuple):
    """Whitened moments near the last point, which are `remainder + target - slope @ theta`."""

    target: Floats  # S times the block's estimate
    remainder: Floats  # what no coefficients can take away
    slope: Floats
    reach: Floats  # an orthonormal basis of the slope's columns
    weighting: Weighting  # of all the block's moments, with zeros for those of redundant columns
    theta: Floats  # the point
    information: Floats  # the first moments' slope there
    feedback: Floats  # from a step under fixed weights to one in which they follow theta; zero for redundant columns


class Search:
    """The state of one block. Only the coefficients in `free` move; the others' columns are redundant there.

    Attributes:
        theta, dual: Where the next round is to evaluate the block.
        distance: The last plain step, in standard errors.
        converged: Whether `linearised` was formed at the root.
        abandoned: Whether no root was found, so that the search stays at the estimate under independence.
        paused: The sums at which scoring ended. The search waits there for `resume`.
    """

    def __init__(self, score: Floats, slope: Floats, free: Ints, problem: Problem) -> None:
        """Start from the normal equations of the first round."""
        m, self._linear = len(score), problem.family == "gaussian"
        self._free, self._moments = free, np.concatenate([free + k * m for k in range(problem.bases)])
        self._first_axes = inverse_root(slope[np.ix_(free, free)])
        self.theta: Floats = np.zeros(m)
        self.dual: Floats = np.zeros(problem.bases * m)
        self.theta[free] = self._first_axes @ (self._first_axes.T @ score[free])
        self.distance, self.converged, self.abandoned = np.inf, False, False
        self.linearised: Linearised | None = None
        self.paused: Mapping[str, Floats] | None = None

        self._step: Floats = self.theta[free]
        self._scoring, self._ascent, self._least = not self._linear, np.inf, 0.0
        self._shares = list(_NULL_SHARES[:1] if self._linear else _NULL_SHARES[problem.blocks > 1 :])
        self._anchor: Floats = self.theta
        self._weighed = False
        self._projections: list[Floats] = []
        self._damping, self._reach, self._best, self._stalls = 0.0, _LEAST_REACH, np.inf, 0

    @property
    def settled(self) -> bool:
        """Whether `linearised` is final."""
        return self.converged or (self.abandoned and self.linearised is not None)

    def advance(self, sums: Mapping[str, Floats]) -> None:
        """Move on, given the block's sums at `theta` and `dual`."""
        if not all_finite(sums):
            self._retreat(0.25)
        elif not self._projections:
            if self.paused is None and not (self._scoring and self._score(*self._own(sums, self._free))):
                self.paused = sums
        else:
            try:
                self._iterate(sums)
            except (DegenerateMomentsError, np.linalg.LinAlgError):
                if not self._projections[1:] and (self._linear or not self._weighed or self.abandoned):
                    raise
                self._start_again()

    def whitener(self) -> Floats:
        """Of all moments where the search is paused, with zero rows for the missing ones of each basis."""
        own, root = self._paused_root(), np.zeros((len(self.dual),) * 2)
        root[np.ix_(self._rows(own), self._moments)] = own
        return root

    def under_independence(self) -> tuple[Floats, Floats]:
        """The free coefficients of GEE under independence and their sandwich, a scoring step from where it paused."""
        assert self.paused is not None
        score, slope, spread = self._own(self.paused, self._free)
        bread = inverse(slope)
        return self._anchor[self._free] + bread @ score, bread @ spread @ bread

    def resume(self, trimmed: Floats | None) -> None:
        """Go on without any thin directions, given the `trimmed` spread under `whitener` if that was taken."""
        assert self.paused is not None
        self._anchor, self._projections = self.theta.copy(), [np.eye(len(self._moments))]
        if trimmed is not None and len(root := self._paused_root()) > len(self._free):
            spread, rows = self._own(self.paused, self._moments)[2], self._rows(root)
            first, second = (without_thin(root, spread, trimmed[np.ix_(rows, rows)], small) for small in _SMALL)
            self._projections = [first] if np.array_equal(first, second) else [first, second]
        self.advance(self.paused)

    def _rows(self, root: Floats) -> Ints:
        free, m = len(self._free), len(self.theta)
        return np.r_[:free, m : m + len(root) - free]

    def _paused_root(self) -> Floats:
        assert self.paused is not None
        _, slope, spread = self._own(self.paused, self._moments)
        return weigh(spread, slope, _LEVERAGE_SHARE, final=False).root

    def _own(self, sums: Mapping[str, Floats], moments: Ints) -> tuple[Floats, Floats, Floats]:
        return (
            sums["score"][moments],
            sums["slope"][np.ix_(moments, self._free)],
            sums["spread"][np.ix_(moments, moments)],
        )

    def _iterate(self, sums: Mapping[str, Floats]) -> None:
        free, (score, slope, spread) = self._free, self._own(sums, self._moments)
        kept = self._projections[0]
        own, rank = weigh(kept @ spread @ kept.T, kept @ slope, self._shares[0])
        own = own @ kept
        root = np.zeros((len(own), len(self.dual)))
        root[:, self._moments] = own
        residual, T = own @ score, root @ sums["slope"]
        Q, R = np.linalg.qr(T[:, free])
        axes, plain = np.linalg.inv(R), Q.T @ residual
        response, jacobian, feedback = Q, np.eye(len(free)), np.zeros((len(self.theta),) * 2)
        if self.dual.any():
            response = root @ sums["response"][:, free] @ axes
            jacobian = Q.T @ response - axes.T @ sums["curvature"][np.ix_(free, free)] @ axes
        feedback[np.ix_(free, free)] = axes @ np.linalg.lstsq(jacobian, R, None)[0]
        point = self.theta.copy(), sums["slope"][: len(self.theta)], feedback
        self.linearised = Linearised(
            T @ self.theta + Q @ plain, residual - Q @ plain, T, Q, Weighting(root, rank), *point
        )
        self._weighed = True
        if self.abandoned:
            return
        earlier, self.distance = self.distance, float(np.linalg.norm(plain))
        self.converged = self.distance < TOLERANCE or earlier <= self.distance < _ROUNDING
        if self.converged:
            return
        self._best, self._stalls = (
            (self.distance, 0) if self.distance < self._best / 2 else (self._best, self._stalls + 1)
        )
        if self._stalls > (_PATIENCE if self._shares[1:] or self._projections[1:] else _LAST_PATIENCE):
            self._start_again()
            return
        last = R @ self._step
        onward = bool(earlier < np.inf and plain @ last > 0.9 * self.distance * np.linalg.norm(last))
        step = self._damped(jacobian, plain, self.distance > earlier, onward)
        if len(self._moments) > len(free):
            self.dual = root.T @ (residual - response @ step)
        self._move(axes @ step)

    def _start_again(self) -> None:
        """Go back to where scoring ended, with fewer moments if that is still possible."""
        self.theta, self.dual, self.linearised = self._anchor.copy(), 0 * self.dual, None
        self.distance, self._damping, self._best, self._stalls = np.inf, 0.0, np.inf, 0
        if self._projections[1:]:
            del self._projections[0]
        else:
            self._shares, self.abandoned = self._shares[1:] or self._shares, not self._shares[1:]

    def _damped(self, jacobian: Floats, plain: Floats, worse: bool, onward: bool) -> Floats:
        """An implicit step along the flow of plain steps, which is Newton's as long as that brings the root nearer.

        It is at most `_reach` plain steps long, which grows while these keep pointing `onward`.
        """
        self._damping = max(2 * self._damping, 0.5) if worse and not onward else self._damping / 4
        self._reach = min(2 * self._reach, _MOST_REACH) if onward else _LEAST_REACH
        rate = np.linalg.eigvals(jacobian).real.min()
        damping = max(self._damping, 1 / self._reach - (rate if rate > 0 else 2 * rate))
        return np.linalg.solve(jacobian + damping * np.eye(len(plain)), plain)

    def _score(self, score: Floats, information: Floats, spread: Floats) -> bool:
        """A scoring step under independence, unless none is needed any more."""
        if (slope := float(score @ self._step)) < -self._ascent:
            self._retreat(max(self._ascent / (self._ascent - slope), 0.25))
            return True
        values, vectors = np.linalg.eigh(symmetric(self._first_axes.T @ information @ self._first_axes))
        axes = self._first_axes @ vectors
        if values[0] < _VANISHED:
            raise SeparationError(axes[:, 0])
        step = axes @ (axes.T @ score / values)
        try:
            self._scoring = bool(np.linalg.norm(weigh(spread, information).root @ score) > _FINITE)
        except DegenerateMomentsError:  # which separation also brings about, and then the steps stay long
            self._scoring = bool(np.linalg.norm(axes.T @ score / values) > 1e-4)
        self._scoring, self._least = self._scoring or values[0] < _FADING * self._least, values[0]
        if self._scoring:
            self._ascent = float(score @ step)
            self._move(step)
        return self._scoring

    def _move(self, step: Floats) -> None:
        self._step = step
        self.theta[self._free] += step

    def _retreat(self, fraction: float) -> None:
        """Take only this much of the last step."""
        self.theta[self._free] -= (1 - fraction) * self._step
        self._step, self._ascent = fraction * self._step, fraction * self._ascent
