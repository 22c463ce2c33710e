"""What a fit's coefficients are, in words: differences on some scale, or ratios once they are exponentiated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dlong import arguments
from dlong.components.parameters import CURVES
from dlong.declaration.model import Fitted
from dlong.formula import allowed
from dlong.formula.syntax import Call, label
from dlong.inference.tables import ratio_components

NOTE = "Among ratios, an intercept is the reference value itself, and an interaction is a ratio of ratios."
_VARIANCES = {"between": "Between-subject variance: ratios", "variance": "Within-subject variance: ratios"}
#: By link: the scale of the coefficients, and what their exponentials are.
_LINKS = {"logit": ("log odds", "odds ratios"), "log": ("log rate", "rate ratios")}
#: By the outcome's outermost function.
_FUNCTIONS = {
    **dict.fromkeys(["log", "log2", "log10"], "ratios of geometric means"),
    "log1p": "ratios of geometric means of 1 + the outcome",
    "qlogis": "odds ratios",
}


def titles(fitted: Fitted, exponentiate: Any) -> dict[str, str]:
    """The components that the argument `exponentiate` stands for, each with a title that says what its ratios are."""
    return {
        component: _title(fitted, component) or f"{component.capitalize()}: exponentials of the coefficients"
        for component in ratio_components(fitted, exponentiate)
    }


def side_by_side(fits: Sequence[Fitted], exponentiate: Any) -> list[dict[str, str]]:
    """The `titles` of each fit of one table. A fit that lacks a component, or any logarithm, stays as it is."""
    parts = [
        list(
            dict.fromkeys(own.component for own in fit.estimate.parameters if own.is_fixed and own.component != CURVES)
        )
        for fit in fits
    ]
    if isinstance(exponentiate, str | list | tuple):
        known = list(dict.fromkeys(name for own in parts for name in own))
        names = [exponentiate] if isinstance(exponentiate, str) else exponentiate
        named = [arguments.choice("exponentiate", name, known) for name in names]
        chosen = [[name for name in own if name in named] for own in parts]
    elif arguments.flag("exponentiate", exponentiate):
        shown = [[name for name in own if _title(fit, name)] for fit, own in zip(fits, parts, strict=True)]
        chosen = shown if any(shown) else parts
    else:
        chosen = [[] for _ in fits]
    return [titles(fit, own) for fit, own in zip(fits, chosen, strict=True)]


def differences(fitted: Fitted) -> str:
    """What the mean's coefficients are as they stand."""
    link, outcome = fitted.model.outcome_family.link.name, label(fitted.design.specification.responses[0])
    if link == "identity":
        return f"differences in {outcome}"
    return f"differences in the {_LINKS[link][0] if link in _LINKS else link} of {outcome}"


def _title(fitted: Fitted, component: str) -> str | None:
    """None unless the model shows that the component is a logarithm."""
    if component != "mean":
        return _VARIANCES.get(component)
    link, outcome = fitted.model.outcome_family.link.name, fitted.design.specification.outcome
    if link != "identity":
        return f"Mean: {_LINKS[link][1]}" if link in _LINKS else None
    kind = _FUNCTIONS.get(allowed.function_name(outcome)) if isinstance(outcome, Call) else None
    return kind and f"Mean: {kind}"
