"""The sandwich covariance of the root of estimating equations, and its correction for few subjects.

The sandwich holds whatever the true covariance is. But a fit follows the subjects that it rests on, so their residuals
are too small, and the plain sandwich with them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlong.components.axes import Axes
from dlong.components.estimate import Degrees, Estimate, Sample
from dlong.engine.summary import Summary, all_finite
from dlong.errors import listed
from dlong.formula.design import Column, Design
from dlong.inference import linear
from dlong.inference.anchors import anchors_of
from dlong.inference.degrees import Constant, EffectiveSubjects
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import inverse, inverse_root, is_definite, pseudo_inverse, symmetric

#: With so many subjects for each coefficient, and in each cell, the correction is about 0.5% of a standard error.
_FOR_A_COEFFICIENT, _IN_A_CELL = 200, 100
#: With fewer degrees of freedom, simulated tests no longer keep their level.
_TOO_FEW = 2.5


class CrossProducts(NamedTuple):
    """Those of one part's columns over all rows, on some axes. An outcome among the axes is ignored."""

    gram: Floats
    axes: Axes


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """`bread` takes a change in the equations to one in the estimate, and `meat` sums the subjects' squared scores."""
    return symmetric(bread @ meat @ bread.T)


def sandwich_of(sums: Mapping[str, Floats]) -> Floats:
    """The same from a round's `information` and `score_products`."""
    return sandwich(pseudo_inverse(sums["information"]), sums["score_products"])


def sandwich_warnings(sample: Sample, coefficients: int) -> list[str]:
    """What to tell the user if the subjects are too few for a sandwich to mean anything."""
    if sample.subjects > coefficients:
        return []
    return [
        f"Sandwich standard errors need many more subjects than coefficients, and here {sample.subjects} subjects "
        f"stand against {coefficients}. Some standard errors will be far too small."
    ]


def corrected(
    plain: Estimate,
    design: Design,
    correction: str,
    parts: Mapping[str, CrossProducts],
    slope: Floats,
    information: Floats,
    ask: Callable[..., Summary],
    bread: Floats | None = None,
) -> Estimate:
    """An estimate with the plain sandwich, corrected for leverage and with t tests.

    `slope` is the derivative of the user's parameters in those of the equations. `ask` is one round of a step that
    takes `leverage.takes` and gives `leverage_sums`. `bread` is the plain sandwich's, if that is no plain inverse.
    """
    if correction == "none":
        return plain
    screens = {} if correction == "always" else screens_for(design, plain, parts)
    if screens is None or not is_definite(information, 1e-13):
        return with_constant_degrees(plain)
    influence = slope @ (whitener := inverse_root(information))
    anchors = anchors_of(design, plain)
    sums = ask(whitener=whitener, anchors=directions_of(anchors, plain, influence), screens=screens)
    if not all_finite(sums):
        return with_constant_degrees(plain)
    response = influence if bread is None else np.linalg.solve(whitener, bread.T).T
    covariance = plain.covariance + sandwich(response, sums["added_products"])
    return with_effective_subjects(replace(plain, covariance=covariance), anchors, influence, sums, bool(screens))


def screens_for(design: Design, plain: Estimate, parts: Mapping[str, CrossProducts]) -> dict[str, Floats] | None:
    """Whom the correction is for: None if it cannot matter, or else what `leverage.influential` takes."""
    sample = plain.sample
    if sample.copies < _FOR_A_COEFFICIENT * max(len(design.columns[part]) for part in parts):
        return {}
    screens, least = {}, np.inf
    for part, (gram, axes) in parts.items():
        count = len(design.columns[part])
        gram, matrix = gram[:count, :count], axes.matrix[:count, :count]
        screens[part] = np.vstack([axes.shift[:count], axes.transform[:count, :count] @ inverse_root(gram)])
        rows = least_cell(design, design.columns[part], gram, matrix, sample)
        least = min(least, rows * sample.copies / sample.weighted_rows)
    return screens if least < _IN_A_CELL else None


def least_cell(design: Design, columns: Sequence[Column], gram: Floats, matrix: Floats, sample: Sample) -> float:
    """About the fewest rows behind a coefficient of a factor, or of a column of zeros and ones.

    Such a coefficient is a difference of cells' means, so its variance over the outcome's sums one over their rows.
    """
    back = np.linalg.inv(matrix)
    products, chosen = back.T @ gram @ back, np.array([bool(c.factors) and design.is_indicator(c) for c in columns])
    for j in (j for j, column in enumerate(columns) if not column.factors):
        chosen |= np.isclose(products[j], np.diag(products), rtol=1e-7, atol=0) & (np.arange(len(columns)) != j)
    diluted = [math.prod(own.levels**2 for own in column.contrasts) for column in columns]  # at most, by an average
    return float(
        1 / (diluted * np.diag(matrix @ inverse(gram) @ matrix.T))[chosen].max(initial=1 / sample.weighted_rows)
    )


def directions_of(anchors: Mapping[str, Floats], estimate: Estimate, influence: Floats) -> Floats:
    """All components' anchors as unit rows in the whitened equations, whose `influence` on the parameters this is."""
    rows = np.vstack([own @ influence[estimate.coefficients(name)] for name, own in anchors.items()])
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def with_constant_degrees(estimate: Estimate) -> Estimate:
    """With t tests on the subjects less the coefficients, for a sample in which no subject stands out."""
    degrees: dict[str, Degrees] = {
        name: Constant(np.array(max(estimate.sample.copies - len(own), 1.0)))
        for name in dict.fromkeys(own.component for own in estimate.parameters if own.is_fixed)
        if (own := estimate.coefficients(name))
    }
    return replace(estimate, degrees=degrees)


def with_effective_subjects(
    estimate: Estimate, anchors: Mapping[str, Floats], influence: Floats, sums: Mapping[str, Floats], is_screened: bool
) -> Estimate:
    """With t tests from the `leverage` and the `concentrations` in `sums`, and a warning where they are too few.

    If the sums leave out the subjects of negligible leverage, those are taken to be alike.
    """
    rest = is_screened / estimate.sample.copies
    less_one = estimate.sample.copies / (estimate.sample.copies - 1)  # so that N equal subjects give N - 1
    leverage, degrees = less_one * (sums["leverage"] + rest * np.eye(influence.shape[1])), dict[str, Degrees]()
    each = np.split(less_one * (sums["concentrations"] + rest), np.cumsum([len(own) for own in anchors.values()])[:-1])
    for (name, own), concentrations in zip(anchors.items(), each, strict=True):
        rows = influence[estimate.coefficients(name)]
        if (known := np.linalg.norm(own @ rows, axis=1) > 0).any():
            degrees[name] = EffectiveSubjects(
                rows @ rows.T, sandwich(rows, leverage), own[known], concentrations[known]
            )
    estimate = replace(estimate, degrees=degrees)
    return replace(estimate, warnings=(*estimate.warnings, *few_subjects_warnings(estimate)))


def few_subjects_warnings(estimate: Estimate) -> list[str]:
    """The coefficients whose tests not even the correction can mend."""
    df = linear.degrees_of(estimate, np.eye(len(estimate.values)))
    if not len(chosen := np.flatnonzero((df < _TOO_FEW) & ~estimate.at_boundary)):
        return []
    found = (estimate.parameters[k] for k in chosen)
    names = [own.term if own.component == "mean" else " ".join(own.label) for own in found]
    return [
        f"The design is too small for sandwich standard errors of {listed(names)}: each rests on only one or two "
        "subjects, in effect, so its test and interval are not reliable. Merge rare levels or remove terms, or use a "
        "model's own standard errors, as `lmm` has them."
    ]
