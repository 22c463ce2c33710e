"""The sandwich covariance of the root of estimating equations, and its correction for few subjects.

The sandwich holds whatever the true covariance is. But a fit follows the subjects that it rests on, so their residuals
are too small, and the plain sandwich with them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dlong.components.estimate import Degrees, Estimate, Sample
from dlong.components.parameters import CURVES
from dlong.components.screen import Screen
from dlong.engine.summary import Summary, all_finite
from dlong.errors import listed
from dlong.formula.bases import Splines
from dlong.formula.design import Design
from dlong.inference import linear
from dlong.inference.anchors import Anchors
from dlong.inference.degrees import Constant, EffectiveSubjects
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import inverse_root, is_definite, pseudo_inverse, symmetric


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
    screen: Screen,
    slope: Floats,
    information: Floats,
    ask: Callable[..., Summary],
    bread: Floats | None = None,
) -> Estimate:
    """An estimate with the plain sandwich, corrected for leverage and with t tests.

    `slope` is the derivative of the user's parameters in those of the equations. `ask` is one round of a step that
    takes `leverage.takes` and gives `leverage_sums`. `bread` is the plain sandwich's, if that is no plain inverse.
    """
    if screen.correction == "none":
        return plain
    if screen.is_passed() or not is_definite(information, 1e-13):
        return with_constant_degrees(plain)
    influence = slope @ (whitener := inverse_root(information))
    anchors = Anchors.of(design, plain)
    sums = ask(whitener=whitener, **anchors.request(plain, influence), screens=screen.axes)
    if not all_finite(sums):
        return with_constant_degrees(plain)
    response = influence if bread is None else np.linalg.solve(whitener, bread.T).T
    covariance = plain.covariance + sandwich(response, sums["added_products"])
    return with_rules(
        replace(plain, covariance=covariance), design, anchors.rules(plain, influence, sums, bool(screen.axes))
    )


def with_constant_degrees(estimate: Estimate) -> Estimate:
    """With t tests on the subjects less the coefficients, for a sample in which no subject stands out."""
    degrees: dict[str, Degrees] = {
        name: Constant(np.array(max(estimate.sample.copies - len(own), 1.0)))
        for name in dict.fromkeys(own.component for own in estimate.parameters if own.is_fixed)
        if (own := estimate.coefficients(name))
    }
    return replace(estimate, degrees=degrees)


def with_rules(estimate: Estimate, design: Design, rules: Mapping[str, EffectiveSubjects]) -> Estimate:
    """With these t tests, and a warning of the coefficients or marginal means that not even the correction can mend."""
    names, has_thin_cell = [], False
    for name, rule in rules.items():
        own = estimate.coefficients(name)
        are_few = rule.single(rule.anchors, estimate.covariance[np.ix_(own, own)]) < linear.TOO_FEW
        are_few &= ~rule.anchors[:, estimate.at_boundary[own]].any(axis=1)
        are_few[: len(own)] &= _are_read(design, name)
        found = (estimate.parameters[k] for k, is_few in zip(own, are_few, strict=False) if is_few)
        names += [parameter.term if name == "mean" else " ".join(parameter.label) for parameter in found]
        has_thin_cell |= bool(are_few.any())
    warning = (
        f"The design is too small for sandwich standard errors of {listed(names) or 'some marginal means or slopes'}: "
        "each rests on only one or two subjects, in effect, so its test and interval are not reliable. Merge rare "
        "levels or remove terms, or use a model's own standard errors, as `lmm` has them."
    )
    return replace(estimate, degrees=rules, warnings=(*estimate.warnings, *[warning] * has_thin_cell))


def _are_read(design: Design, part: str) -> Bools | bool:
    """Which coefficients anyone reads alone. A spline's are not, nor the intercept, which then lies at its very end."""
    if part == CURVES or part not in design.columns:
        return True
    columns = design.columns[part]
    is_spline = [any(isinstance(design.bases.get(str(node)), Splines) for node, _ in own.factors) for own in columns]
    return np.array(
        [not (own or (any(is_spline) and not column.factors)) for own, column in zip(is_spline, columns, strict=True)]
    )
