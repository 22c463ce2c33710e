"""Scenarios shaped like the kidney cohort of Asar, Bolin, Diggle and Wallin (2020, section 6.2).

`y` is the logarithm of eGFR, and `t` the years since the first visit. As there, 22,910 subjects have 392,870 rows, from
1 to 305 each, over at most ten years. The paper prints no estimates for this cohort, so the true values are ours.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from dlong.models.nglmm.fitted import ProcessModel
from dlong.models.nglmm.mixtures.laws import CHOICES, Options
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.numerics.arrays import Floats, Ints
from dlong.simulate.scenario import Scenario, linear

_FORMULA = "y ~ male + age + t + pmax(age + t - 56.5, 0) + (1 | id)"
_BETA = {"Intercept": 4.6, "male": 0.08, "age": -0.005, "t": -0.02, "pmax(age + t - 56.5, 0)": -0.008}
_TRUTH = {("mean", term): value for term, value in _BETA.items()}
_TRUTH |= {("random", "var(Intercept)"): 0.08, ("process", "var(driver)"): 0.003, ("residual", "var(Residual)"): 0.02}
_SHAPES = {"nu(effects)": 1.5, "nu(driver)": 0.5, "nu(noise)": 0.6}
_SHAPES |= {"mu(Intercept)": -0.15, "mu(driver)": -0.01, "mu(noise)": -0.04}
#: A tenth of the cohort, whose numbers of visits then repeat.
_SUBJECTS, _ROWS, _MOST_VISITS = 2_291, 39_287, 305
_DAYS = 365.25
_FINE = Mesh(0.1, 0.0, 4)


@dataclass(frozen=True, eq=False)
class ProcessScenario(Scenario):
    """A `Scenario` with a process in time, for `dlong.nglmm`. Its column `level` is the outcome without the noise.

    Attributes:
        options: The arguments to pass to `dlong.nglmm`, beside the formula and the data.

    Examples:
        >>> scenario = dlong.simulate.kidney_normal
        >>> fit = dlong.nglmm(scenario.formula, scenario(subjects=300), **scenario.options)
        >>> fit.n_subjects, fit.converged
        (300, True)
    """

    variance: str = field(repr=False)
    options: Mapping[str, Any]


def _visits() -> tuple[int, ...]:
    """Quantiles of a log-normal law, in an order that spreads them evenly."""
    quantiles = scipy.special.ndtri((np.arange(_SUBJECTS) + 0.5) / _SUBJECTS)
    counts = np.clip(np.floor(np.exp(2.465 + 0.9 * quantiles)), 1, _MOST_VISITS).astype(int)
    counts[-1] = _MOST_VISITS
    counts[counts.sum() - _ROWS - 1 : -1] += 1
    return tuple(counts[np.arange(_SUBJECTS) * 1416 % _SUBJECTS].tolist())


def _draw(
    truth: Mapping[tuple[str, str], float],
    options: Options,
    stream: np.random.Generator,
    subjects: int,
    visits: int | Ints,
) -> dict[str, Floats]:
    counts = np.broadcast_to(visits, subjects)
    offsets, owners = np.append(0, np.cumsum(counts)), np.repeat(np.arange(subjects), counts)
    male, age = stream.random(subjects) < 0.517, np.clip(stream.normal(65.4, 14.0, subjects), 13.7, 102.1)
    gaps = stream.gamma(0.7, size=len(owners))  # visits come in bursts, some on one day
    gaps[offsets[:-1]] = 0.0
    elapsed = (sums := np.cumsum(gaps)) - sums[offsets[:-1]][owners]
    spans = 10 * stream.beta(1 + np.log(counts), 2.5) / np.maximum(elapsed[offsets[1:] - 1], 1e-300)
    t = np.floor(_DAYS * elapsed * spans[owners]) / _DAYS
    columns = np.array([male[owners], age[owners], t, np.maximum(age[owners] + t - 56.5, 0)])

    factor = np.sqrt([[truth["random", "var(Intercept)"]]])
    model = ProcessModel.given(truth, _SHAPES.values(), factor, 1.0, options, _FINE).sampling(
        seed=int(stream.integers(2**62))
    )
    ZL, keys = np.full((1, len(t)), factor), np.arange(subjects, dtype=np.uint64)
    random, noise = model.sampler.simulate(model.cohort(offsets, t, ZL, np.zeros(len(t)), keys)[0]).T
    level = linear(model.beta, columns) + random
    return {"t": t, "male": columns[0], "age": columns[1], "y": level + noise, "level": level}


def _scenario(law: str) -> ProcessScenario:
    options = {"time": "t", "process": "irw", **dict.fromkeys(CHOICES, law)}
    truth = _TRUTH | {("shape", term): value for term, value in _SHAPES.items() if law != "normal"}
    draw = functools.partial(_draw, truth, options | {"skew": list(CHOICES) if law != "normal" else []})
    return ProcessScenario(f"kidney-{law}", _FORMULA, "~ 1", truth, _visits(), draw, options)


#: All three parts are NIG, and skewed downwards.
kidney_nig = _scenario("nig")
#: All three parts are normal.
kidney_normal = _scenario("normal")
