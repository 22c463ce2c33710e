"""Starting values for WiSER."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from dlong.components import estimate
from dlong.components.gaussian.equations import Equations, Parameters
from dlong.components.overview import Overview
from dlong.components.parameters import parameters_of
from dlong.errors import DlongError, listed, suggestion
from dlong.models.wiser import steps
from dlong.numerics.arrays import Floats
from dlong.numerics.cone import Cone
from dlong.numerics.linalg import pseudo_inverse, square_root, unit_diagonal

_GAUSS_NEWTON_STEPS = 5
_MAX_HALVINGS = 30
#: In the log variance. After a step as short as the second, further ones would only cost rounds.
_LONG_STEP, _LAST_STEP = 0.5, 1e-4


def constant_variance(overview: Overview, count: int) -> Parameters:
    """The mixed model's own start, with `count` variance coefficients. It costs no round."""
    return Parameters(overview.beta, np.eye(count)[0] * np.log(overview.residual_variance), overview.theta)


def least_squares(overview: Overview, equations: Equations) -> Parameters:
    """The start of the paper's section 4, followed by the Gauss-Newton steps for tau that WiSER.jl takes."""
    runner, axes, beta, structure = equations.runner, equations.axes, overview.beta, equations.structure
    floor = 1e-16 * overview.residual_variance  # the logarithm of a zero residual must stay finite
    sums = runner.reduce(steps.least_squares, axes=axes, blocks=structure.sizes, beta=beta, floor=floor)
    # Off the diagonal, a variance may be undetermined, as that of a visit's own effect is. It then starts at zero.
    normal = sums["normal"] + 1e-12 * np.trace(sums["normal"]) * np.eye(len(structure))
    sigma = Cone(np.zeros(len(structure)), -sums["right"], normal, structure).scoring.target
    tau = sums["log_squares"] / overview.sample.weighted_rows  # the variance columns are orthonormal

    least = steps.NEGLIGIBLE * overview.residual_variance

    def losses(*taus: Floats) -> list[dict[str, Floats]]:
        given = {"axes": axes, "beta": beta, "sigma_factor": square_root(structure.matrix(sigma)), "floor": least}
        sums = runner.reduce(steps.diagonal_loss, taus=np.array(taus), **given)
        return [{name: values[k] for name, values in sums.items()} | {"tau": tau} for k, tau in enumerate(taus)]

    def trials(step: Floats) -> Iterator[dict[str, Floats]]:
        """The step, and it halved again and again. A long one is likely to need that, so a round tries several."""
        count = steps.TRIALS_A_ROUND if np.abs(step).max() > _LONG_STEP else 1
        for first in range(0, _MAX_HALVINGS, count):
            yield from losses(*(here["tau"] + step / 2**k for k in range(first, first + count)))

    def is_better(trial: Mapping[str, Floats]) -> bool:
        # Where r^2 falls short of z'Sigma z, the loss would drive the variance to zero and the weights to infinity.
        return bool(trial["loss"] <= here["loss"] * (1 + 1e-12) and trial["negligible"] <= here["negligible"])

    (here,) = losses(tau)
    for _ in range(_GAUSS_NEWTON_STEPS):
        step = pseudo_inverse(here["normal"]) @ here["right"]
        if np.abs(step).max() < _LAST_STEP:
            return Parameters(beta, here["tau"] + step, sigma)
        here = next(filter(is_better, trials(step)), here)
    return Parameters(beta, here["tau"], sigma)


def given(values: Mapping[tuple[str, str], float], default: Parameters, equations: Equations) -> Parameters:
    """The user's start on the internal axes. A component that it leaves out keeps the default."""
    assert equations.variance is not None
    design, structure = equations.runner.design, equations.structure
    labels = {part: tuple(own.label for own in parameters_of(design, part)) for part in ("mean", "variance", "random")}
    _check_names(values, labels)
    chosen = {
        part: np.array([values[key] for key in keys]) for part, keys in labels.items() if keys and keys[0] in values
    }
    unit = estimate.outcome_unit(equations.mean)
    beta, tau, sigma = default
    if "mean" in chosen:
        origin, slope = estimate.mean_in_units(0 * beta, equations.mean)
        beta = np.linalg.solve(slope, chosen["mean"] - origin)
    if "variance" in chosen:
        tau = np.linalg.solve(equations.variance.matrix, chosen["variance"] - np.eye(len(tau))[0] * 2 * np.log(unit))
    if "random" in chosen:
        matrix = structure.matrix(chosen["random"])
        if np.linalg.eigvalsh(unit_diagonal(matrix)[0])[0] < -1e-8:
            raise DlongError("The `random` part of `start` is no covariance matrix: it has a negative eigenvalue.")
        factor = np.linalg.solve(equations.random.matrix * unit, square_root(matrix))
        sigma = structure.vector(factor @ factor.T)
    return Parameters(beta, tau, sigma)


def _check_names(values: Mapping[tuple[str, str], float], labels: Mapping[str, tuple[tuple[str, str], ...]]) -> None:
    """Refuse a start that names what the model lacks, or gives only some of a component."""
    for component, term in values:
        if (component, term) not in labels.get(component, ()):
            known = [name for _, name in labels[component]] if component in labels else list(labels)
            wrong = term if component in labels else component
            raise DlongError(f"`start` names `{wrong}`, which this model lacks. {suggestion(wrong, known)}")
    for component, keys in labels.items():
        missing = [term for _, term in keys if (component, term) not in values]
        if 0 < len(missing) < len(keys):
            raise DlongError(f"The `{component}` part of `start` lacks {listed(missing)}. Give all of a part, or none.")
