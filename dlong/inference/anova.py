"""F tests of a part's terms, of type 2 and 3. Their hypotheses are about cell means, so no coding changes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dlong.declaration.model import Fitted
from dlong.errors import listed
from dlong.formula.coding import Coded, code_terms
from dlong.formula.design import Design
from dlong.formula.syntax import label
from dlong.formula.terms import Term, term_label
from dlong.inference import linear
from dlong.inference.degrees import EffectiveSubjects
from dlong.inference.grid import Grid, kept_columns
from dlong.inference.predictors import Predictor, variables_of
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import first_dependent, unit_diagonal

_ZERO = 1e-7
_REASONS = {
    "empty": (
        "A type 3 test of {} would need the means of empty cells, so it is NaN. Use `type=2`, which needs none, or "
        "compare the cells that exist with `emmeans`."
    ),
    "absorbed": "Empty cells leave nothing of {} to test beside the other terms, so that row is NaN.",
    "partial": "Cells are empty, so the test of {} covers only the contrasts that can be estimated: see `num_df`.",
    "unknown": "The test of {} is NaN, since it needs a coefficient without a finite estimate or a standard error.",
    "singular": "The test of {} is NaN, since the subjects are too few for so many coefficients.",
}


def anova(fitted: Fitted, part: str, kind: int) -> tuple[pd.DataFrame, list[str]]:
    """The table, and warnings about its rows."""
    design, estimate = fitted.design, fitted.estimate
    hypotheses, own = type_3_hypotheses(design, part), estimate.positions(part)
    covariance = np.nan_to_num(estimate.covariance[np.ix_(own, own)])
    # A hypothesis that followed a small sample's sandwich would follow its noise, and be rejected too often.
    working = rule.model if isinstance(rule := estimate.degrees.get(part), EffectiveSubjects) else covariance
    rows, reasons = [], dict[str, list[str]]()
    for term, hypothesis in hypotheses.items():
        wider = [hypotheses[other] for other in hypotheses if set(term) < set(other)]
        found, given = _estimable(design, part, hypothesis, wider if kind == 2 else [])
        is_partial = len(found) < len(hypothesis)
        reason = "partial" * is_partial
        if is_partial and kind == 3 and any(_has_same_slope(design, term, other) for other in hypotheses):
            reason = "empty"
        elif not len(found):
            reason = "absorbed"
        elif np.isnan(linear.combine(estimate, placed(fitted, part, np.vstack([found, given]))).errors).any():
            reason = "unknown"
        elif first_dependent((both := np.vstack([given, found])) @ covariance @ both.T, 1e-12):
            reason = "singular"
        if reason in ("", "partial"):
            test = linear.joint_test(estimate, placed(fitted, part, _uncorrelated(found, given, working)))
            rows.append((term_label(term), test.statistic, test.num_df, test.den_df, test.p_value))
        else:
            rows.append(
                (term_label(term), math.nan, len(hypothesis if reason == "empty" else found), math.nan, math.nan)
            )
        reasons.setdefault(reason, []).append(term_label(term))
    table = pd.DataFrame(rows, columns=["term", "statistic", "num_df", "den_df", "p_value"])
    return table, [_REASONS[reason].format(listed(terms)) for reason, terms in reasons.items() if reason]


def placed(fitted: Fitted, part: str, rows: Floats) -> Floats:
    """Combinations of a part's coefficients, with a column for each parameter."""
    matrix = np.zeros((len(rows), len(fitted.estimate.values)))
    matrix[:, fitted.estimate.positions(part)] = rows
    return matrix


def type_3_hypotheses(design: Design, part: str) -> dict[Term, Floats]:
    """For each term but the intercept, rows over all the part's columns.

    They compare its factors' levels with the first, in the mean or in the slope of its covariates. The other factors
    are averaged over equally, and the other covariates are zero.
    """
    found: dict[Term, list[Floats]] = {}
    for term, coded in code_terms(design.specification.parts[part][0], design.is_factor):
        if term:
            found.setdefault(term, []).extend(_contrasts(design, part, coded))
    return {term: np.vstack(rows) for term, rows in found.items()}


def _contrasts(design: Design, part: str, coded: Coded) -> Iterator[Floats]:
    """For each of its covariates' basis functions."""
    factors = [(node, reduced) for node, reduced in coded if design.is_factor(node)]
    numeric = {node for node, _ in coded if not design.is_factor(node)}
    predictors = {
        label(node): Predictor(label(node), design.levels[str(node)].labels, node)
        for node in filter(design.is_factor, variables_of(design, part))
    }
    grid = Grid(design, part, predictors, tuple(label(node) for node, _ in factors), is_formal=True)
    columns, means = design.all_columns[part], dict[frozenset[object], Floats]()
    for nodes, run in itertools.groupby(range(len(columns)), lambda k: [node for node, _ in columns[k].factors]):
        if {node for node in nodes if not design.is_factor(node)} == numeric:
            products = {k: tuple(own for own in columns[k].factors if own[0] not in numeric) for k in run}
            averages = grid.averages([node for node in nodes if node not in numeric], list(products.values()))
            for (k, own), average in zip(products.items(), averages, strict=True):
                basis = frozenset(columns[k].factors) - frozenset(own)
                means.setdefault(basis, np.zeros((grid.count, len(columns))))[:, k] = average
    shape = [len(predictors[name].values) for name in reversed(grid.named)]
    for table in (own.reshape(*shape, len(columns)) for own in means.values()):
        rows = table
        for axis, (_, reduced) in enumerate(reversed(factors)):
            rows = np.delete(rows - rows.take([0], axis), 0, axis) if reduced else rows
        yield np.where(np.abs(rows) < 1e-13, 0.0, rows).reshape(-1, len(columns))


def _has_same_slope(design: Design, term: Term, other: Term) -> bool:
    """Whether the other term is this one times factors, over which a type 3 test averages."""
    return set(term) < set(other) and all(map(design.is_factor, set(other) - set(term)))


def _estimable(design: Design, part: str, own: Floats, others: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Bases of what can be estimated of these rows: what `own` adds, and what the `others` have alone.

    Each dropped column leaves a direction of the coefficients unknown. The last row that depends on it is spent on
    freeing the earlier ones.
    """
    rows = np.vstack([own, *others])
    is_kept = np.array([np.isfinite(row).all() for row in rows])
    rows, places = np.nan_to_num(rows), {column.name: k for k, column in enumerate(design.all_columns[part])}
    for name, alias in design.aliases.get(part, {}).items():
        direction = np.zeros(len(places))
        direction[[places[key] for key in (name, *alias.combination)]] = [-1.0, *alias.combination.values()]
        shares = rows @ direction
        shares[~is_kept | (np.abs(shares) <= _ZERO * np.abs(rows) @ np.abs(direction))] = 0.0
        if shares.any():
            last = np.flatnonzero(shares)[-1]
            spent, is_kept[last] = np.outer(shares / shares[last], rows[last]), False
            rows = np.where(np.abs(rows - spent) <= _ZERO * np.abs(spent), 0.0, rows - spent)
    rows, is_own = kept_columns(design, part, rows), np.arange(len(rows)) < len(own)
    return rows[is_kept & is_own], rows[is_kept & ~is_own]


def _uncorrelated(rows: Floats, given: Floats, covariance: Floats) -> Floats:
    """What the rows estimate if the `given` ones are zero."""
    if not len(given):
        return rows
    unit, scale = unit_diagonal(given @ covariance @ given.T)
    given = given / scale[:, None]
    return rows - np.linalg.solve(unit, given @ covariance @ rows.T).T @ given
