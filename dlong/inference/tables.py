"""A fit's parameters as data frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.components.estimate import Estimate
from dlong.components.parameters import CURVES
from dlong.declaration.model import Fitted
from dlong.errors import DlongError
from dlong.formula import allowed
from dlong.formula.syntax import Call, Literal, Name, Node, Operation, Sum
from dlong.inference import linear
from dlong.numerics.arrays import Bools, Floats

_LOG_VARIANCES = ("variance", "between")
_LOGARITHMS = ("log", "log1p", "qlogis")


def tidy(estimate: Estimate, level: float) -> pd.DataFrame:
    """Estimates with their tests and intervals, and last the column `df`. Each interval is on its parameter's scale."""
    values, df = np.array(estimate.values), linear.degrees_of(estimate, np.eye(len(estimate.values)))
    errors = np.where(estimate.at_boundary, np.nan, np.sqrt(np.abs(np.diag(estimate.covariance))))
    with np.errstate(all="ignore"):
        found = zip(estimate.parameters, values, linear.critical_values(df, level) * errors, strict=True)
        ends = [own.scale(value, np.array([-margin, margin])) for own, value, margin in found]
    low, high = np.transpose(ends)
    return rows(estimate.labels, values, ~estimate.positive, errors, low, high, df)


def of_combinations(labels: Sequence[tuple[str, str]], found: linear.Combinations, level: float) -> pd.DataFrame:
    """The same table for linear combinations."""
    (values, errors, df), margins = found, found.margins(level)
    return rows(labels, values, np.ones(len(values), bool), errors, values - margins, values + margins, df)


def rows(
    labels: Sequence[tuple[str, str]],
    values: Floats,
    tested: Bools,
    errors: Floats,
    low: Floats,
    high: Floats,
    df: Floats | float = np.inf,
) -> pd.DataFrame:
    """The columns of `tidy(df=True)`, with a test against zero in the rows that are `tested`."""
    with np.errstate(all="ignore"):
        statistic = np.where(tested, values / errors, np.nan)
    return pd.DataFrame(
        {
            "component": [component for component, _ in labels],
            "term": [term for _, term in labels],
            "estimate": np.array(values),
            "std_error": errors,
            "statistic": statistic,
            "p_value": linear.p_values(statistic, df),
            "conf_low": low,
            "conf_high": high,
            "df": df,
        }
    )


def ratio_components(fitted: Fitted, exponentiate: Any) -> list[str]:
    """The components that the argument `exponentiate` stands for.

    True means those that are logarithms, as far as the model shows. If it shows none, the outcome must be one.
    """
    fixed = dict.fromkeys(own.component for own in fitted.estimate.parameters if own.is_fixed)
    known = [name for name in fixed if name != CURVES]
    if isinstance(exponentiate, str | list | tuple):
        names = [exponentiate] if isinstance(exponentiate, str) else exponentiate
        chosen = [arguments.choice("exponentiate", name, known) for name in names]
    elif arguments.flag("exponentiate", exponentiate):
        is_logarithm = fitted.model.outcome_family.link.name != "identity" or _logarithms(
            fitted.design.specification.outcome
        )
        chosen = [own for own in known if own in _LOG_VARIANCES or is_logarithm] or known
    else:
        return []
    check_natural(fitted, chosen)
    return chosen


def check_natural(fitted: Fitted, components: Sequence[str]) -> None:
    """Refuse to exponentiate the mean's coefficients where the formula shows that this gives no ratios."""
    outcome = fitted.design.specification.outcome
    if "mean" in components and fitted.model.outcome_family.link.name == "identity" and _logarithms(outcome) is None:
        raise DlongError(
            f"`{outcome}` is no natural logarithm, so the exponentials of its coefficients are no ratios. For those, "
            "fit `log(...)` without a base or a factor."
        )


def _logarithms(node: Node | None) -> int | None:
    """How many natural logarithms it adds up, beside columns and numbers. It is None if it does anything else."""
    match node:
        case Name() | Literal():
            return 0
        case Call("I", (inside,), ()) | Operation("(", (inside,)):
            return _logarithms(inside)
        case Sum(signs, operands) if signs[0] == "+":
            counts = [_logarithms(own) for own in operands]
            return None if None in counts else sum(filter(None, counts))
        case Call() if allowed.function_name(node) in _LOGARITHMS and not allowed.bind(node)[1]:
            return 1
    return None


def exponentiated(table: pd.DataFrame, components: Sequence[str]) -> pd.DataFrame:
    """With ratios in those components' rows. The standard error is the delta method's, and the test stays."""
    chosen, ends, table = table["component"].isin(components), ["estimate", "conf_low", "conf_high"], table.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        table.loc[chosen, ends] = np.exp(table.loc[chosen, ends])
        table.loc[chosen, "std_error"] *= table.loc[chosen, "estimate"]
    return table


def component_of(estimate: Estimate, component: Any) -> str:
    """The argument `component`, checked."""
    return arguments.choice("component", component, list(dict.fromkeys(own.component for own in estimate.parameters)))


def vcov(estimate: Estimate, component: str | None) -> pd.DataFrame:
    """The covariance of the estimates that lie on no boundary."""
    hidden = estimate.at_boundary | estimate.at_boundary[:, None]
    return labelled(estimate, np.where(hidden, np.nan, estimate.covariance), component)


def labelled(estimate: Estimate, covariance: Floats, component: str | None) -> pd.DataFrame:
    """A covariance of all estimates by (component, term), or one component's part by term."""
    index = index_of(estimate.labels)
    if component is not None:
        own = estimate.positions(component_of(estimate, component))
        index, covariance = index[own].droplevel("component"), covariance[np.ix_(own, own)]
    return pd.DataFrame(np.array(covariance), index, index)


def index_of(labels: Sequence[tuple[str, str]]) -> pd.MultiIndex:
    """Labels as an index."""
    return pd.MultiIndex.from_tuples(labels, names=["component", "term"])
