"""The sandwich covariance of the root of estimating equations, and its correction for few subjects.

The sandwich holds whatever the true covariance is. But a fit follows the subjects that it rests on, so their residuals
are too small, and the plain sandwich with them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlong.components.estimate import Degrees, Estimate, Sample
from dlong.components.screen import Screen
from dlong.engine.summary import Summary, all_finite
from dlong.errors import listed
from dlong.formula.design import Design
from dlong.inference import linear
from dlong.inference.anchors import anchors_of, terms_of
from dlong.inference.degrees import Constant, EffectiveSubjects, Leverage
from dlong.numerics.arrays import Floats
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
    anchors, terms = anchors_of(design, plain), terms_of(design)
    bases = [np.linalg.qr((rows @ influence[plain.coefficients(name)]).T).Q.T for name, rows in terms]
    directions = {"anchors": directions_of(anchors, plain, influence), "terms": _padded(bases, len(whitener))}
    sums = ask(whitener=whitener, **directions, screens=screen.axes)
    if not all_finite(sums):
        return with_constant_degrees(plain)
    response = influence if bread is None else np.linalg.solve(whitener, bread.T).T
    covariance = plain.covariance + sandwich(response, sums["added_products"])
    found = with_effective_subjects(replace(plain, covariance=covariance), anchors, influence, sums, bool(screen.axes))
    degrees = dict(found.degrees)
    for name, rule in found.degrees.items():
        own = [k for k, (component, _) in enumerate(terms) if component == name]
        counts = np.array([len(terms[k][1]) for k in own])
        moments = sums["term_concentrations"][own] + bool(screen.axes) * counts * (counts + 1) / plain.sample.copies
        rows = _padded([terms[k][1] for k in own], len(found.coefficients(name)))
        degrees[name] = Leverage(**vars(rule), terms=rows, term_concentrations=moments * _less_one(plain.sample))
    return replace(found, degrees=degrees)


def _padded(matrices: Sequence[Floats], columns: int) -> Floats:
    """As one array, with rows of zeros below the shorter ones."""
    out = np.zeros((len(matrices), max(map(len, matrices), default=1), columns))
    for own, matrix in zip(out, matrices, strict=True):
        own[: len(matrix)] = matrix
    return out


def _less_one(sample: Sample) -> float:
    """The factor of the squared shares with which N equal subjects have N - 1 degrees of freedom."""
    return sample.copies / (sample.copies - 1)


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
    less_one = _less_one(estimate.sample)
    leverage, degrees = less_one * (sums["leverage"] + rest * np.eye(influence.shape[1])), dict[str, Degrees]()
    each = np.split(less_one * (sums["concentrations"] + rest), np.cumsum([len(own) for own in anchors.values()])[:-1])
    for (name, own), concentrations in zip(anchors.items(), each, strict=True):
        rows = influence[estimate.coefficients(name)]
        if (own @ rows).any(axis=1).all():
            degrees[name] = EffectiveSubjects(rows @ rows.T, sandwich(rows, leverage), own, concentrations)
    estimate = replace(estimate, degrees=degrees)
    return replace(estimate, warnings=(*estimate.warnings, *_few_subjects_warnings(estimate, anchors)))


def _few_subjects_warnings(estimate: Estimate, anchors: Mapping[str, Floats]) -> list[str]:
    """The coefficients, or else the marginal means, whose tests not even the correction can mend."""
    names, has_thin_cell = [], False
    for name, rule in estimate.degrees.items():
        own = estimate.coefficients(name)
        are_few = rule.single(anchors[name], estimate.covariance[np.ix_(own, own)]) < linear.TOO_FEW
        are_few &= ~anchors[name][:, estimate.at_boundary[own]].any(axis=1)
        found = (estimate.parameters[k] for k, is_few in zip(own, are_few, strict=False) if is_few)
        names += [parameter.term if name == "mean" else " ".join(parameter.label) for parameter in found]
        has_thin_cell |= bool(are_few.any())
    return [
        f"The design is too small for sandwich standard errors of {listed(names) or 'some marginal means or slopes'}: "
        "each rests on only one or two subjects, in effect, so its test and interval are not reliable. Merge rare "
        "levels or remove terms, or use a model's own standard errors, as `lmm` has them."
    ] * has_thin_cell
