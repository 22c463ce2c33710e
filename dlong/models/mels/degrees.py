"""The location-scale model's t tests, and the correction of its sandwich."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from dlong.components.estimate import Degrees, Estimate, mean_in_units
from dlong.components.screen import Screen
from dlong.engine.steps import Runner
from dlong.engine.summary import all_finite
from dlong.inference.degrees import Constant, Lowered, Satterthwaite
from dlong.inference.sandwich import corrected
from dlong.models.mels import steps
from dlong.models.mels.likelihood import Derivatives
from dlong.models.mels.setting import Setting
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, inverse_root, is_definite, square_root, symmetric

#: Beyond so many subjects, and so many for each coefficient, Satterthwaite's round would change no test that matters.
_MANY, _FOR_A_COEFFICIENT = 500, 25
_STEP = 0.01  # standard errors


def with_constant_degrees(found: Estimate, setting: Setting) -> Estimate:
    """For the components that have no rule yet: the subjects, less the coefficients that only they can tell."""
    space, within = setting.space, setting.overview.summary["within"][:-1, :-1]
    root = inverse_root(setting.overview.gram[:-1, :-1])
    counts = {
        "mean": int(np.sum(np.linalg.eigvalsh(root.T @ within @ root) < 1e-8)),
        "variance": len(space.variance.shift),
    }
    counts |= {"between": len(found.coefficients("between")), "scale": len(found.coefficients("scale")) + 1}
    degrees: dict[str, Degrees] = {
        name: Constant(np.array(max(found.sample.copies - count, 1.0)))
        for name, count in counts.items()
        if found.coefficients(name)
    }
    return replace(found, degrees=degrees | dict(found.degrees))


def with_satterthwaite(
    found: Estimate, runner: Runner, setting: Setting, last: Derivatives, covariance: Floats, reml: bool
) -> Estimate:
    """One round, in which beta and tau move a little. `covariance` is that of the step's own parameters.

    Third derivatives are symmetric, so the change in the Hessian's rows for the variances tells how the information
    about beta and tau changes with those.
    """
    space, (beta, tau, _), hessian = setting.space, setting.space.slices, last.summary["hessian"]
    is_large = found.sample.copies > max(_MANY, _FOR_A_COEFFICIENT * tau.stop) and not reml
    if is_large or not all(
        is_definite(own[part, part], 1e-13) for own in (hessian, covariance) for part in (beta, tau)
    ):
        return found
    roots = [inverse_root(hessian[part, part]) for part in (beta, tau)]
    sums = runner.reduce(steps.nearby, **last.request, shifts=_STEP * block_diagonal(*roots).T)
    if not all_finite(sums):
        return found
    changes = (sums["hessian"] - sums["hessians"])[:, :, beta.stop :] / _STEP
    changes = changes @ square_root(covariance[beta.stop :, beta.stop :])
    slopes = [symmetric(root.T @ changes[part, part].T) for root, part in zip(roots, (beta, tau), strict=True)]
    # Maximum likelihood lacks the term `log det / 2` of that information, which would move the variances by this.
    missed = sum(np.einsum("kii->k", own) for own in slopes) / 2
    units, degrees = (mean_in_units(np.zeros(beta.stop), space.mean)[1], space.variance.matrix), dict[str, Degrees]()
    for name, part, unit, own in zip(("mean", "variance"), (beta, tau), units, slopes, strict=True):
        gain = unit @ np.linalg.cholesky(covariance[part, part][::-1, ::-1])[::-1, ::-1]
        own = gain @ own @ gain.T
        degrees[name] = Lowered(own, np.tensordot(missed, own, 1)) if space.scale else Satterthwaite(own)
    return replace(found, degrees=degrees)


def with_corrected_sandwich(
    plain: Estimate, runner: Runner, setting: Setting, last: Derivatives, slope: Floats, bread: Floats, screen: Screen
) -> Estimate:
    """Leverage is taken in beta, tau and alpha, whose `slope` this is. `bread` is for the whole of the step's score."""
    space, hessian = setting.space, last.summary["hessian"]
    information = block_diagonal(hessian[: space.free, : space.free], np.eye(len(hessian) - space.free))
    ask = functools.partial(runner.reduce, steps.leverages, **last.request)
    # The intercept of `between` rests on Sigma, so only the mean and the variance get their degrees of freedom here.
    is_tested = [own.component in ("mean", "variance") for own in plain.parameters]
    slope = np.pad(slope * np.array(is_tested)[:, None], ((0, 0), (0, len(hessian) - space.free)))
    return corrected(plain, runner.design, screen, slope, information, ask, bread)
