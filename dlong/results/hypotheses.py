"""Wald tests within a fit, and likelihood-ratio tests between two."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dlong import arguments
from dlong.errors import DlongError, DlongWarning, listed, suggestion
from dlong.formula.design import Column, Design
from dlong.models.estimate import RESIDUAL, SCALE_VARIANCE, Estimate
from dlong.models.nglmm.processes import DRIVER, KAPPA
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import first_dependent, inverse

_TESTABLE = ("mean", "variance", "between", "scale", "shape")
#: A constant variance is the same parameter on either scale.
_SAME = {RESIDUAL: ("variance", "Intercept"), ("between", "Intercept"): ("random", "var(Intercept)")}


@dataclass(frozen=True)
class ChiSquare:
    """The result of a test whose statistic is chi-square under the hypothesis."""

    hypothesis: str
    statistic: float
    df: int
    note: str = ""

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic if the hypothesis holds. NaN if there is nothing to test."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df else math.nan

    def __repr__(self) -> str:
        result = f"chi-square = {self.statistic:.5g}, df = {self.df}, p = {self.p_value:.3g}"
        return "\n".join(filter(None, [self.hypothesis, result, self.note]))


@dataclass(frozen=True, repr=False)
class Hotelling(ChiSquare):
    """A Wald test whose p-value allows for a covariance of many coefficients that was estimated from few subjects."""

    subjects: float = math.inf

    @property
    def p_value(self) -> float:
        """From `statistic (N - df) / (df (N - 1))`, which has the F distribution on df and N - df."""
        left = self.subjects - self.df
        return float(special.fdtrc(self.df, left, self.statistic * left / (self.df * (self.subjects - 1))))


def wald(design: Design, estimate: Estimate, terms: Sequence[Any], component: str, value: Any) -> ChiSquare:
    """Test that coefficients, or linear combinations of them, equal `value`."""
    rows = list(_hypothesis_rows(design, estimate, terms, component))
    if not rows:
        raise DlongError('`wald` needs something to test, as in `fit.wald("arm")`.')
    names, matrix = [name for name, _ in rows], np.array([row for _, row in rows])
    try:
        targets = np.broadcast_to(np.asarray_chkfinite(value, float), len(rows))
    except (TypeError, ValueError):
        raise DlongError(f"`value` must be one number, or one for each of {listed(names)}.") from None
    if len(unbounded := np.flatnonzero(estimate.at_boundary & matrix.any(axis=0))):
        part, term = estimate.labels[unbounded[0]]
        if part == "scale":
            raise DlongError(f"`{term}` lies on a boundary, where a Wald test does not hold. Use `dlong.compare`.")
        raise DlongError(f"`{term}` has no finite estimate, so it cannot be tested.")
    if len(unknown := np.flatnonzero(np.isnan(np.diag(estimate.covariance)) & matrix.any(axis=0))):
        raise DlongError(f"`{estimate.labels[unknown[0]][1]}` has no standard error, so it cannot be tested.")
    covariance = matrix @ np.nan_to_num(estimate.covariance) @ matrix.T
    if found := first_dependent(covariance, 1e-12):
        raise DlongError(
            f"`{names[found[0]]}` adds nothing to the rest of the hypothesis, or the subjects are too few for a "
            "test of this many coefficients. Test fewer."
        )
    distance = matrix @ estimate.values - targets
    hypothesis = "; ".join(f"{name} = {target:g}" for name, target in zip(names, targets, strict=True))
    return ChiSquare(f"Wald test of {hypothesis}", float(distance @ inverse(covariance) @ distance), len(rows))


def _hypothesis_rows(
    design: Design, estimate: Estimate, terms: Sequence[Any], component: str
) -> Iterator[tuple[str, Floats]]:
    identity = np.eye(len(estimate.labels))
    for item in terms:
        if isinstance(item, Mapping):
            row, words = np.zeros(len(identity)), []
            for key, factor in item.items():
                (position, *more) = _positions(design, estimate, key, component)
                if more or not isinstance(factor, int | float | np.number) or not math.isfinite(factor):
                    raise DlongError(f"In a combination, `{key}` must name one coefficient, and map to a number.")
                row += factor * identity[position]
                words.append(f"{factor:+g} {' '.join(estimate.labels[position])}")
            yield " ".join(words), row
        elif isinstance(item, str) or _is_label(item, design):
            yield from (
                (" ".join(estimate.labels[k]), identity[k]) for k in _positions(design, estimate, item, component)
            )
        elif isinstance(item, list | tuple):
            yield from _hypothesis_rows(design, estimate, item, component)
        else:
            raise DlongError(f"`wald` takes names, (component, name) pairs and dicts of them, not {item!r}.")


def _is_label(item: Any, design: Design) -> bool:
    return (
        isinstance(item, tuple)
        and len(item) == 2
        and item[0] in (*design.columns, "residual", "scale", "process", "shape")
    )


def _positions(design: Design, estimate: Estimate, key: Any, component: str) -> list[int]:
    component, name = key if _is_label(key, design) else (component, key)
    if component in ("random", "residual", "process") or (component, name) == SCALE_VARIANCE:
        raise DlongError("A Wald test does not hold for variance components. Compare two fits with `dlong.compare`.")
    component = arguments.choice(
        "component", component, [part for part in _TESTABLE if part in design.columns or estimate.positions(part)]
    )
    if component in ("scale", "shape"):
        kind, every = ("association", "assoc") if component == "scale" else ("skewness", "mu")
        terms = {k: term for k in estimate.positions(component) if (term := estimate.labels[k][1]).startswith(every)}
        if found := [k for k, term in terms.items() if name in (term, every)]:
            return found
        raise DlongError(f"The {component} has no {kind} `{name}`. {suggestion(str(name), terms.values())}")
    if named(design.columns.get("varying", ()), name):
        raise DlongError(f"The coefficient of `{name}` is a curve. Test it with `test_zero` or `test_constant`.")
    positions = estimate.positions(component)
    return [positions[k] for k in required(design.columns[component], name, f"The {component} model has no term")]


def named(columns: Sequence[Column], name: Any) -> list[int]:
    """The column of this name, or else all those of the term of this name."""
    for squeeze in (str, lambda text: "".join(str(text).split())):
        for field in ("name", "term"):
            if found := [k for k, column in enumerate(columns) if squeeze(getattr(column, field)) == squeeze(name)]:
                return found
    return []


def required(columns: Sequence[Column], name: Any, complaint: str) -> list[int]:
    """`named`, or an error that begins with `complaint`."""
    if found := named(columns, name):
        return found
    known = dict.fromkeys(text for column in columns for text in (column.term, column.name))
    raise DlongError(f"{complaint} `{name}`. {suggestion(str(name), known)}")


def likelihood_ratio(fits: Sequence[tuple[Design, Estimate]], reml: bool) -> ChiSquare:
    """Test the smaller of two nested models against the larger."""
    (small_design, small), (large_design, large) = sorted(fits, key=lambda fit: len(fit[1].labels))
    assert small.loglik is not None
    assert large.loglik is not None
    _check_comparable(small_design, small, large_design, large, reml)
    df, statistic = len(large.labels) - len(small.labels), 2 * (large.loglik - small.loglik)
    if df == 0:
        raise DlongError("The two fits have the same number of parameters, so neither is nested. Compare their AIC.")
    if statistic < -1e-6 - 1e-12 * abs(large.loglik):
        raise DlongError(
            "The model with more parameters has the lower likelihood, so the other is not nested in it, or its fit is "
            "only a local maximum."
        )
    if extra := [
        term for part, term in small.labels if _unordered(part, term) not in {_unordered(*x) for x in large.labels}
    ]:
        message = f"The larger model lacks {listed(extra)}. The test holds only if its other terms span the same."
        warnings.warn(message, DlongWarning, stacklevel=3)
    note = ""
    is_added = any(label in large.labels and label not in small.labels for label in (SCALE_VARIANCE, DRIVER))
    if KAPPA in large.labels and DRIVER not in small.labels:
        note = "Without a process kappa has no meaning, so the chi-square distribution is only a rough guide."
    elif is_added or len(large_design.columns["random"]) > len(small_design.columns["random"]):
        note = "The hypothesis puts a variance on its boundary, so this p-value is too large, by up to about twofold."
    formulas = [design.specification.formulas["formula"] for design in (small_design, large_design)]
    hypothesis = f'Likelihood-ratio test of "{formulas[0]}" within "{formulas[1]}"'
    if (
        "variance" in large_design.columns or DRIVER in large.labels
    ):  # the formula alone does not tell such models apart
        own = {_unordered(*label) for label in small.labels}
        hypothesis += f", which adds {listed(' '.join(x) for x in large.labels if _unordered(*x) not in own)}"
    return ChiSquare(hypothesis, max(statistic, 0.0), df, note)


def _unordered(component: str, term: str) -> tuple[str, frozenset[str]]:
    """A label that is the same for `a:b` and `b:a`, and for `cov(a,b)` and `cov(b,a)`."""
    component, term = _SAME.get((component, term), (component, term))
    return component, frozenset(
        re.split("[:,]", term.removeprefix("cov(").removesuffix(")") if term.startswith("cov(") else term)
    )


def _check_comparable(small_design: Design, small: Estimate, large_design: Design, large: Estimate, reml: bool) -> None:
    a, b = small.sample, large.sample
    if not (small.converged and large.converged):
        raise DlongError("A fit that did not converge has no maximised likelihood to compare.")
    if (a.subjects, a.rows) != (b.subjects, b.rows):
        raise DlongError(
            f"The fits used different rows: {a.rows:,} of {a.subjects:,} subjects, and {b.rows:,} of {b.subjects:,}. "
            "Drop the rows that have a missing value in either model, and fit both again."
        )
    first, second = small_design.specification, large_design.specification
    same_offsets = set(first.offsets) == set(second.offsets)
    same_values = math.isclose(a.outcome_deviation, b.outcome_deviation, rel_tol=1e-6) and math.isclose(
        a.outcome_mean, b.outcome_mean, rel_tol=1e-12, abs_tol=1e-6 * a.outcome_deviation
    )
    if not math.isclose(a.weighted_rows, b.weighted_rows) or not (
        same_values if same_offsets else first.outcome == second.outcome
    ):
        raise DlongError("The fits have different outcomes or weights, so their likelihoods cannot be compared.")
    means = [{_unordered(*estimate.labels[k]) for k in estimate.positions("mean")} for estimate in (small, large)]
    if reml and (means[0] != means[1] or not same_offsets):
        raise DlongError("REML criteria of different mean models cannot be compared. Fit both with `reml=False`.")
