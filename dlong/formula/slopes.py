"""The exact derivative of a checked expression with respect to one column."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dlong.formula import allowed
from dlong.formula.evaluation import Evaluator
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Call, Name, Node, Operation, Sum
from dlong.numerics.arrays import Floats

_DERIVATIVES: dict[str, Callable[..., Any]] = {
    "sqrt": lambda x: 0.5 / np.sqrt(x), "exp": np.exp, "expm1": np.exp, "log1p": lambda x: 1 / (1 + x),
    "log": lambda x, base=math.e: 1 / (x * math.log(base)),
    "log2": lambda x: 1 / (x * math.log(2)), "log10": lambda x: 1 / (x * math.log(10)),
    "sin": np.cos, "cos": lambda x: -np.sin(x), "tan": lambda x: np.cos(x) ** -2,
    "asin": lambda x: (1 - x**2) ** -0.5, "acos": lambda x: -((1 - x**2) ** -0.5), "atan": lambda x: 1 / (1 + x**2),
    "sinh": np.cosh, "cosh": np.sinh, "tanh": lambda x: np.cosh(x) ** -2, "asinh": lambda x: (1 + x**2) ** -0.5,
    "qlogis": lambda x: 1 / (x * (1 - x)), "plogis": lambda x: 0.25 * np.cosh(x / 2) ** -2,
    "as.numeric": np.ones_like, "I": np.ones_like,
}  # fmt: skip
_STEPS = ("sign", "floor", "ceiling", "trunc", "round", "factor", "relevel")


class Differentiator(Evaluator):
    """A step has the slope zero, and the corner of `abs`, `pmin` or `pmax` has the slope to its right."""

    def slope(self, node: Node, column: str) -> Floats:
        """In the shape of its `value`. It is not finite where the expression rises vertically."""
        with np.errstate(all="ignore"):
            return np.zeros(self._rows) + self._slope(node, column)

    def _slope(self, node: Node, column: str) -> Any:
        if column not in columns_of(node):
            return 0.0
        match node:
            case Name():
                return 1.0
            case Call():
                return self._of_call(node, column)
            case Sum(signs, operands):
                slopes = (self._slope(item, column) for item in operands)
                return sum(own if sign == "+" else -own for sign, own in zip(signs, slopes, strict=True))
            case Operation("(" | "+" | "-" as sign, (inside,)):
                return self._slope(inside, column) * (-1 if sign == "-" else 1)
            case Operation("*" | "/" | "^" | "**" | "%%" as operator, (left, right)):
                x, y = self._operand(left), self._operand(right)
                by_x, by_y = _partials(operator, x, y)
                return _chained(by_x, self._slope(left, column)) + _chained(by_y, self._slope(right, column))
        return 0.0

    def _of_call(self, call: Call, column: str) -> Any:
        name, (columns, constants) = allowed.function_name(call), allowed.bind(call)
        if name in _STEPS:
            return 0.0
        (x, *values), (dx, *slopes) = zip(
            *((self._operand(own), self._slope(own, column)) for own in columns.values()), strict=True
        )
        if name == "ifelse":
            return np.where(x, *slopes)
        if name in ("abs", "pmin", "pmax"):
            (y, dy), pick = (*values, *slopes) or (-x, -dx), np.minimum if name == "pmin" else np.maximum
            return np.where(x == y, pick(dx, dy), np.where(pick(x, y) == x, dx, dy))
        if name in allowed.SCANNED:
            return self._bases[str(call)].slope(x) * dx
        return _chained(_DERIVATIVES[name](x, **constants), dx)


def _partials(operator: str, x: Any, y: Any) -> tuple[Any, Any]:
    if operator == "*":
        return y, x
    if operator == "/":
        return 1 / y, -x / y**2
    return (1.0, -(x // y)) if operator == "%%" else (y * x ** (y - 1), x**y * np.log(x))


def _chained(outer: Any, inner: Any) -> Any:
    """What does not move adds nothing, even where the outer derivative is undefined."""
    return np.where(inner == 0, 0.0, outer * inner)
