"""With many subjects, a few of them lead the search to where one exact step ends it.

Nothing here decides an estimate. The full search has its own rule for stopping, and starts afresh if it is misled.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from dlong.components.estimate import Sample
from dlong.components.gaussian.equations import Equations, EquationValues, Parameters
from dlong.components.gaussian.steps import thinned_equations
from dlong.engine.steps import SamplingRunner
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import inverse_root, symmetric
from dlong.numerics.newton import Evaluation, first_step, minimise

#: From how many subjects on this pays, and how many the first search takes.
_MANY, _FEW = 50_000, 10_000
#: The shares of the subjects for that search's last step, and for the third derivatives.
_LAST_SHARE, _BEND_SHARE = 0.12, 0.05
#: For that search: the pull's share of the information, its accuracy in standard errors, and its most trials.
_PULL, _ROUGH, _MOST_TRIALS = 1e-4, 1.0, 12
#: The least gain in the log-likelihood for each parameter, by which the few clearly beat the start.
_CLEAR = 3.0
#: The greatest factor between the Hessian and the information near the optimum.
_BEND = 4.0
_SMALL_CORRECTION = 0.1  # of the step that it corrects


@dataclass(frozen=True)
class Sampled:
    """The equations on shares of the subjects."""

    equations: Equations
    sample: Sample
    origin: Parameters

    def start(self) -> Parameters | None:
        """The variances that fit a share of the subjects, unless they are few, or the origin is about as good."""
        if self.sample.subjects < _MANY or not isinstance(self.equations.runner, SamplingRunner):
            return None
        share, variances, values = min(_FEW / self.sample.subjects, _LAST_SHARE), self._variances, list[float]()

        def evaluate(trial: Floats) -> Evaluation[None] | None:
            if len(values) == _MOST_TRIALS:
                raise np.linalg.LinAlgError("the search takes too long")
            values.append(here.value if (here := self._pulled(trial, share)) else np.nan)
            return here

        with contextlib.suppress(np.linalg.LinAlgError):
            found = minimise(evaluate, variances, structure := self.equations.structure, rough=_ROUGH)
            gain = (values[0] - found.value) * self.sample.subjects / self.sample.weighted_subjects
            if not (found.failure or found.singular.any()) and gain > _CLEAR * len(variances):
                here = self._pulled(found.point, _LAST_SHARE) if share < _LAST_SHARE else None
                return self.origin.replaced(first_step(found.point, here, structure) if here else found.point)
        return None

    def refined(self, point: Floats, here: Evaluation[EquationValues], step: Floats) -> Floats:
        """Newton's step on all subjects, and what a share of them shows that it misses by the third derivatives."""
        with contextlib.suppress(np.linalg.LinAlgError):
            before, after = (self._sums(own, _BEND_SHARE) for own in (point, point + step))
            if before.finite and after.finite:
                own = before.quasi_likelihood()
                missed = -after.summary["score"] - own.gradient - own.hessian @ step
                missed *= np.trace(here.detail.tau_information) / np.trace(before.tau_information)
                there = replace(here, gradient=here.gradient + here.hessian @ step + missed)
                more = first_step(point + step, there, self.equations.structure) - point - step
                if more @ here.information @ more < _SMALL_CORRECTION**2 * step @ here.information @ step:
                    return step + more
        return step

    @property
    def _variances(self) -> Floats:
        return np.concatenate([self.origin.tau, self.origin.sigma])

    def _sums(self, vector: Floats, share: float) -> EquationValues:
        equations, point = self.equations, self.origin.replaced(vector)
        assert isinstance(equations.runner, SamplingRunner)
        request = {"axes": equations.axes, "blocks": equations.structure.sizes, **point._asdict()}
        request |= {"working_tau": point.tau, "working_sigma": point.sigma}
        summary = equations.runner.sample(thinned_equations, share, **request)
        return EquationValues(summary, len(point.beta), len(point.tau), equations.runner.reduce)

    def _pulled(self, variances: Floats, share: float) -> Evaluation[None] | None:
        """In tau and sigma. A slight pull to the origin holds what the few cannot tell, as a rare level's variance."""
        if not (sums := self._sums(variances, share)).finite:
            return None
        own, away = slice(sums.p, None), variances - self._variances
        pull = np.diag(_PULL * share * self.sample.weighted_rows * (np.arange(len(variances)) < sums.w))
        for name in ("information", "hessian"):
            sums.summary[name][own, own] += pull
        here = sums.quasi_likelihood()
        value, gradient = here.value + away @ pull @ away / 2, here.gradient[own] + pull @ away
        return Evaluation(float(value), gradient, here.hessian[own, own], here.information[own, own], None)


def is_near(sums: EquationValues) -> bool:
    """Whether all subjects agree with the few that the optimum is near. An outlier that those lacked can belie them."""
    if not sums.finite:
        return False
    root = inverse_root((here := sums.quasi_likelihood()).information)
    ratios = np.linalg.eigvalsh(symmetric(root.T @ here.hessian @ root))
    return bool(ratios[0] > 1 / _BEND and ratios[-1] < _BEND)
