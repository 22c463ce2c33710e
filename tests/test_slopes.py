"""The derivatives of expressions, against difference quotients."""

import numpy as np
import pytest

from dlong.formula import allowed
from dlong.formula.bases import Polynomials, Powers, Scaling, Splines
from dlong.formula.slopes import Differentiator
from dlong.formula.syntax import parse

BASES = {
    "scale(t)": Scaling(0.3, 2.0),
    "poly(t, 3)": Polynomials((0.4, 0.5, 0.6), (0.3, 0.2, 0.25), 50.0),
    "poly(log(t), 3, raw=TRUE)": Powers(3),
    "bs(t, df=5)": Splines((0.3, 0.5), (0.2, 0.7), 3, False, False),
    "ns(t, df=3)": Splines((0.3, 0.5), (0.2, 0.7), 3, False, True),
}
SEVERAL = ["pmin(t, x)", "pmax(t^2, 1 - t)", "ifelse(t > 0.5, log(t - 0.5), -t)", "log(t, base=3)", "abs(0.5 - t)"]
OPERATORS = ["I(t * x / (1 + t))", "I((t - 1)^2 + x^t)", "I((3 * t) %% x + t %/% x)", "I((t > x) * t)", "I(x)"]
SINGLE = [f"{name}(t)" for name in allowed.ELEMENTWISE if name not in ("pmin", "pmax", "ifelse")]


def evaluator(t):
    return Differentiator({"t": t, "x": np.full(len(t), 0.41)}, len(t), BASES)


@pytest.mark.parametrize("text", [*SINGLE, *SEVERAL, *OPERATORS, *BASES])
def test_a_slope_is_the_limit_of_difference_quotients(text):
    t, node = np.array([0.1, 0.35, 0.6, 0.9]), parse(text)
    quotients = (evaluator(t + 1e-6).value(node) - evaluator(t - 1e-6).value(node)) / 2e-6
    np.testing.assert_allclose(evaluator(t).slope(node, "t"), quotients, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("text", "slope"), [("pmax(t - 2, 0)", 1), ("pmin(t, 2)", 0), ("abs(2 - t)", 1)])
def test_a_corner_has_the_slope_to_its_right(text, slope):
    assert evaluator(np.array([2.0])).slope(parse(text), "t") == slope
