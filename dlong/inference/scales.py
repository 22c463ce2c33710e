"""The way back from a linear predictor to the response: through the link, and any function of the outcome."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from dlong.components.parameters import HEADINGS
from dlong.declaration.model import Fitted
from dlong.formula import allowed
from dlong.formula.bases import Scaling
from dlong.formula.design import Design
from dlong.formula.evaluation import Evaluator
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Call, Node, Operation, Sum, label
from dlong.numerics.arrays import Floats

#: Each inverse's value, and its first and second derivative.
_INVERSES: dict[str, Callable[[Floats], tuple[Any, Any, Any]]] = {
    "linear": lambda x: (x, 1.0, 0.0),
    "log": lambda x: (np.exp(x),) * 3,
    "logit": lambda x: (p := scipy.special.expit(x), slope := p * scipy.special.expit(-x), slope * (1 - 2 * p)),
    "sqrt": lambda x: (np.maximum(x, 0) ** 2, 2 * np.maximum(x, 0), 2.0 * (x > 0)),
    "asin": lambda x: (np.sin(inside := np.clip(x, -np.pi / 2, np.pi / 2)), np.cos(inside), -np.sin(inside)),
    "asinh": lambda x: (np.sinh(x), np.cosh(x), np.sinh(x)),
}
_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class Step(NamedTuple):
    """`inverse(factor * x) + shift`, which gives the `result`."""

    function: str
    result: str
    factor: float = 1.0
    shift: float = 0.0


class Scale(NamedTuple):
    """The `steps` lead from the linear predictor, which is the `link` in words, to the response."""

    link: str
    steps: tuple[Step, ...] = ()

    @property
    def response(self) -> str:
        """In words."""
        return self.steps[-1].result if self.steps else self.link

    def back(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The responses, with their first and second derivatives."""
        first, second = np.ones_like(values), np.zeros_like(values)
        with np.errstate(over="ignore", invalid="ignore"):
            for function, _, factor, shift in self.steps:
                values, slope, curvature = _INVERSES[function](factor * values)
                second = curvature * (factor * first) ** 2 + slope * factor * second
                values, first = values + shift, slope * factor * first
        return values, first, second

    def ratios(self) -> Scale | None:
        """The scale on which a difference is a ratio, if there is one."""
        factor = 1.0
        for step in self.steps:
            factor *= step.factor
            if step.function != "linear":
                what = f"1 + {step.result}" if step.shift else step.result
                kind = {"log": f"ratios of {what}", "logit": "odds ratios"}.get(step.function)
                return Scale(self.link, (Step("log", kind, factor),)) if kind else None
        return None


def scale_of(fitted: Fitted, part: str) -> Scale:
    """A part's. Arithmetic on the outcome is undone only along with a function, such as `log(y + 1)`."""
    if part != "mean":
        name = HEADINGS[part].removeprefix("Log ")
        return Scale(f"the log {name}", (Step("log", f"the {name}"),))
    outcome, link = fitted.design.specification.responses[0], fitted.model.outcome_family.link.name
    name = f"`{label(outcome)}`"
    if link != "identity":
        response = f"the {'probability' if link == 'logit' else 'mean'} of {name}"
        return Scale(f"the {'log odds' if link == 'logit' else f'{link} mean'} of {name}", (Step(link, response),))
    steps, has_function = [], False
    while undone := _undo(fitted.design, outcome):
        has_function |= isinstance(outcome, Call) and allowed.function_name(outcome) != "I"
        outcome, function, factor, shift = undone
        steps.append(Step(function, f"`{label(outcome)}`", factor, shift))
    return Scale(name, tuple(steps) if has_function else ())


def _undo(design: Design, node: Node) -> tuple[Node, str, float, float] | None:
    """What stands inside, and the `Step` that leads there."""
    match node:
        case Call():
            name, (columns, constants) = allowed.function_name(node), allowed.bind(node)
            if name in _BASES:
                return columns["x"], "log", math.log(constants.get("base", _BASES[name])), -1.0 * (name == "log1p")
            if isinstance(basis := design.bases.get(str(node)), Scaling):
                return columns["x"], "linear", basis.spread, basis.centre
            if (function := {"I": "linear", "qlogis": "logit"}.get(name, name)) in _INVERSES:
                return columns["x"], function, 1.0, 0.0
        case Operation("(" | "+" | "-" as sign, (inside,)):
            return inside, "linear", -1.0 if sign == "-" else 1.0, 0.0
        case Operation("*", (inside, other)) if not columns_of(other):
            return inside, "linear", 1 / _number(other), 0.0
        case Operation("*", (other, inside)) if not columns_of(other):
            return inside, "linear", 1 / _number(other), 0.0
        case Operation("/", (inside, other)) if not columns_of(other):
            return inside, "linear", _number(other), 0.0
        case Sum(signs, operands) if sum(bool(columns_of(own)) for own in operands) == 1:
            signed = [(1.0 if sign == "+" else -1.0, own) for sign, own in zip(signs, operands, strict=True)]
            factor, inside = next(item for item in signed if columns_of(item[1]))
            return inside, "linear", factor, -factor * sum(s * _number(own) for s, own in signed if own is not inside)
    return None


def _number(node: Node) -> float:
    return float(Evaluator({}, 1, {}).numbers(node)[0])
