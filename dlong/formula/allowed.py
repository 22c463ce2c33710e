"""The list of what a formula may compute. `check` holds an expression to it before any row is read.

Everything here works row by row, or with constants that a scan of the whole table fixes. So no value can depend
on which rows share a partition.
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dlong.errors import DlongError, listed
from dlong.formula.elsewhere import instead_of
from dlong.formula.syntax import UNITS, Call, Coding, Literal, Name, Node, Operation, Sum, children, walk

MAX_DEGREE = 20
MAX_SPLINES = 200

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs, "sign": np.sign, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1, "log2": np.log2,
    "log10": np.log10, "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh,
    "floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc, "as.numeric": np.positive,
    "qlogis": lambda x: np.log(x / (1 - x)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "round": lambda x, digits=0: np.round(x, digits),
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
}  # fmt: skip
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "*": np.multiply, "/": np.divide, "^": np.power, "**": np.power, "%%": np.mod, "%/%": np.floor_divide,
    "&": np.logical_and, "|": np.logical_or,
}  # fmt: skip
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
}  # fmt: skip
SCANNED = ("scale", "center", "poly", "bs", "ns")
SEVERAL_COLUMNS = ("poly", "bs", "ns")

# Each function's parameters, in order. `column` takes any expression; the other kinds take a constant.
_PARAMETERS: dict[str, dict[str, str]] = {name: {"x": "column"} for name in [*ELEMENTWISE, "I", "center"]} | {
    "log": {"x": "column", "base": "number"},
    "round": {"x": "column", "digits": "count"},
    "pmin": {"x": "column", "y": "column"},
    "pmax": {"x": "column", "y": "column"},
    "ifelse": {"test": "column", "yes": "column", "no": "column"},
    "factor": {"x": "column", "levels": "levels", "ordered": "truth"},
    "relevel": {"x": "column", "ref": "level"},
    "scale": {"x": "column", "center": "truth or number", "scale": "truth or number"},
    "poly": {"x": "column", "degree": "count", "raw": "truth"},
    "bs": {"x": "column", "df": "count", "knots": "numbers", "degree": "count", "intercept": "truth",
           "Boundary.knots": "numbers"},
    "ns": {"x": "column", "df": "count", "knots": "numbers", "intercept": "truth", "Boundary.knots": "numbers"},
}  # fmt: skip
_ALIASES = {
    "C": "factor", "as.factor": "factor", "ceil": "ceiling", "minimum": "pmin", "maximum": "pmax",
    "where": "ifelse", "logit": "qlogis", "standardize": "scale", "include_intercept": "intercept",
}  # fmt: skip
_WHOLE_COLUMN = {
    "lag", "lead", "shift", "diff", "cumsum", "cumprod", "cummax", "cummin", "mean", "median", "sd", "std", "var",
    "min", "max", "sum", "rank", "quantile", "ave", "rev", "sort", "length", "len", "rolling",
}  # fmt: skip
_KIND_EXAMPLES = {
    "number": "a number", "count": "a whole number", "truth": "TRUE or FALSE", "level": "one level",
    "truth or number": "TRUE, FALSE or a number", "numbers": "numbers, such as c(1, 5)",
    "levels": 'distinct levels, such as c("a", "b")',
}  # fmt: skip


def function_name(call: Call) -> str:
    """The name under which a call is listed: `np.log` is `log`, and `C` is `factor`."""
    name = call.function.removeprefix("np.").removeprefix("numpy.")
    return _ALIASES.get(name, name)


def bind(call: Call) -> tuple[dict[str, Node], dict[str, Any]]:
    """A call's arguments by parameter: the expressions, and the values of the constants."""
    parameters = _parameters(call)
    if function_name(call) == "factor" and any(map(_is_contrast, children(call)[1:])):
        factor = children(call)[0]
        raise DlongError(
            f"`{call}` chooses contrasts that dlong lacks, or in a way that it does not read. Write `C({factor}, sum)` "
            f'or `C({factor}, poly)`, or to choose a reference level `relevel({factor}, ref="...")`. '
            "For others, add their columns to the data, or take `contrast` of `emmeans`."
        )
    arguments = [node for node in call.arguments if not isinstance(node, Coding)]
    keywords = [(key, node) for key, node in call.keywords if not isinstance(node, Coding)]
    given = {_ALIASES.get(key, key): value for key, value in keywords}
    unnamed = [name for name in parameters if name not in given]
    is_repeated = len(given) < len(keywords) or len(children(call)) > len(arguments) + len(keywords) + 1
    if is_repeated or len(arguments) > len(unnamed) or given.keys() - parameters.keys():
        remedy = " Leave out `labels`, or rename the levels in the data." * ("labels" in given)
        raise DlongError(f"The arguments of `{call}` do not fit: it takes {listed(parameters)}, each once.{remedy}")
    given |= dict(zip(unnamed, arguments, strict=False))
    if missing := [name for name, kind in parameters.items() if kind in ("column", "level") and name not in given]:
        raise DlongError(f"`{call}` lacks the argument {listed(missing)}.")
    columns = {name: given[name] for name, kind in parameters.items() if kind == "column"}
    return columns, {
        name: constant(node, parameters[name], f"`{name}` in `{call}`")
        for name, node in given.items()
        if name not in columns
    }


def coding_of(node: Node) -> str | None:
    """The contrasts that a variable chooses, if it does."""
    return next((str(own.value) for own in children(node) if isinstance(own, Coding)), None)


def constant(node: Node, kind: str, place: str) -> Any:
    """The value of an argument that must be written out in the formula."""
    items = node.arguments if isinstance(node, Call) and node.function == "c" and not node.keywords else (node,)
    values = [_literal(item) for item in items]
    numbers = all(isinstance(value, float) and math.isfinite(value) for value in values)
    if kind == "numbers" and numbers:
        return tuple(values)
    if kind == "levels" and values and None not in values and len(set(values)) == len(values):
        return tuple(values)
    if len(values) == 1 and (value := values[0]) is not None:
        if kind == "level" or ("truth" in kind and isinstance(value, bool)):
            return value
        if kind in ("number", "truth or number") and numbers:
            return value
        if kind == "count" and numbers and value == int(value) and 0 <= value <= 1e6:
            return int(value)
    raise DlongError(f"{place} must be {_KIND_EXAMPLES[kind]}, not `{node}`.")


def check(node: Node) -> None:
    """Refuse a variable that uses anything outside the lists, or that uses no column."""
    _check(node, outermost=True)
    if not any(isinstance(part, Name) for part in walk(node)):
        raise DlongError(f"`{node}` uses no column of the data, so it cannot be a term.")


def _check(node: Node, outermost: bool = False) -> None:
    below = children(node)
    if isinstance(node, Call):
        columns, constants = bind(node)
        below = tuple(columns.values())
        if coding_of(node) and not outermost:
            raise DlongError(f"`{node}` chooses contrasts, so it cannot stand inside another expression.")
        if function_name(node) in SCANNED:
            _check_scanned(node, constants, outermost)
    elif isinstance(node, Operation):
        binary = len(below) == 2
        if node.operator == "%in%":
            constant(below[1], "levels", "What follows `%in%`")
            below = below[:1]
        elif node.operator not in ({*ARITHMETIC, *COMPARISONS} if binary else {"(", "+", "-", "!"}):
            raise DlongError(f"`{node.operator}` cannot be used inside a function, as it is in `{node}`.")
    elif not isinstance(node, Name | Literal | Sum):
        raise TypeError(f"no rule for {node!r}")
    for child in below:
        _check(child)


def _check_scanned(call: Call, constants: dict[str, Any], outermost: bool) -> None:
    name = function_name(call)
    if name in SEVERAL_COLUMNS and not outermost:
        raise DlongError(f"`{call}` gives several columns, so it cannot stand inside another expression.")
    if not 1 <= constants.get("degree", 1) <= MAX_DEGREE:
        raise DlongError(f"The degree in `{call}` must lie between 1 and {MAX_DEGREE}.")
    if "df" in constants and "knots" in constants:
        raise DlongError(f"`{call}` gives both `df` and `knots`. Keep one of them.")
    if name in ("bs", "ns") and not 0 <= interior_knots(call) <= MAX_SPLINES:
        least = constants.get("df", 0) - interior_knots(call)
        raise DlongError(f"`{call}` needs a `df` of at least {max(least, 1)}, and at most {MAX_SPLINES} knots.")
    bounds = constants.get("Boundary.knots", (0.0, 1.0))
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise DlongError(f"`Boundary.knots` in `{call}` must be two rising numbers.")
    if constants.get("scale") == 0 and constants["scale"] is not False:
        raise DlongError(f"`{call}` divides by zero.")


def interior_knots(call: Call) -> int:
    """How many knots a spline has between its bounds."""
    constants = bind(call)[1]
    if "df" not in constants:
        return len(constants.get("knots", ()))
    without_knots = 1 if function_name(call) == "ns" else constants.get("degree", 3)
    return int(constants["df"] - without_knots - constants.get("intercept", False))


def _parameters(call: Call) -> dict[str, str]:
    name = function_name(call)
    is_structure = name == "exp" and any(isinstance(n, Operation) and n.operator == "|" for n in call.arguments)
    is_ordered = name == "factor" and any(key == "ordered" and _literal(value) is True for key, value in call.keywords)
    if name in _PARAMETERS and not (is_structure or is_ordered):
        return _PARAMETERS[name]
    if advice := instead_of(replace(call, function="ordered" if is_ordered else name)):
        raise DlongError(f"`{call}` is not allowed in a formula. {advice}")
    if name.rpartition(".")[2] in _WHOLE_COLUMN:
        raise DlongError(
            f"`{call}` is not allowed in a formula: it looks at other rows, so its value would depend on the "
            "partition. Use `scale` or `center`, or add the column to the data first."
        )
    if name == "offset":
        raise DlongError(f"`{call}` must be a term of its own, added to the mean model.")
    near = [f"Did you mean `{match}`?" for match in difflib.get_close_matches(name, [*_PARAMETERS, *UNITS], 1, 0.75)]
    remedy = "Compute it as a column of the data; docs/formulas.md lists the functions that are allowed."
    raise DlongError(" ".join([f"The function `{call.function}` is not allowed in a formula.", *near, remedy]))


def _is_contrast(node: Node) -> bool:
    """One that is no `Coding`, as in R's `C(f, contr.helmert)`, or patsy's `C(f, Treatment("b"))`."""
    name = node.function if isinstance(node, Call) else node.name if isinstance(node, Name) else ""
    if type(node) is Literal and str(node.value).startswith("contr."):
        return True
    return name.startswith("contr.") or name.lower() in ("treatment", "sum", "poly", "helmert", "diff")


def _literal(node: Node) -> Any:
    if isinstance(node, Operation) and node.operator == "-" and isinstance(value := _literal(node.operands[0]), float):
        return -value
    return node.value if isinstance(node, Literal) else None
