"""A test's result, and Wald tests within a fit."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from dlong import arguments
from dlong.components.estimate import Estimate
from dlong.components.parameters import CURVES, HEADINGS, Role
from dlong.declaration.model import Fitted
from dlong.errors import DlongError, listed, suggestion
from dlong.formula.columns import Column
from dlong.formula.design import Design
from dlong.formula.syntax import Node, label
from dlong.inference import linear
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import first_dependent


@dataclass(frozen=True)
class ChiSquare:
    """The result of a test, such as `Fit.wald` and `dlong.compare` return. Print it to read it.

    Attributes:
        hypothesis: What was tested, in words.
        statistic: The test statistic, which in large samples is chi-square if the hypothesis holds.
        df: Its degrees of freedom.
        note: A caution about the hypothesis or the p-value, or an empty text.
        den_df: The denominator's degrees of freedom, if the p-value is an F test's. Otherwise it is infinite.

    Examples:
        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> test = fit.wald("Days", value=10)
        >>> test.hypothesis, test.df, round(test.p_value, 2)
        ('Wald test of mean Days = 10', 1, 0.77)
    """

    hypothesis: str
    statistic: float
    df: int
    note: str = ""
    den_df: float = math.inf
    _scale: float = 1.0

    @property
    def f_statistic(self) -> float:
        """The F test's statistic. It is `statistic / df`, times any factor that the method has for few subjects."""
        return self._joint.statistic

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic if the hypothesis holds. It is NaN if there is nothing to test."""
        if math.isinf(self.den_df):
            return float(scipy.special.chdtrc(self.df, self.statistic)) if self.df else math.nan
        return self._joint.p_value

    @property
    def _joint(self) -> linear.JointTest:
        return linear.JointTest(self.statistic, self.df, self.den_df, self._scale)

    def __repr__(self) -> str:
        result = f"chi-square = {self.statistic:.5g}, df = {self.df}"
        if math.isfinite(self.den_df):
            result = f"F = {self.f_statistic:.5g}, df = {self.df} and {self.den_df:,.1f}"
        return "\n".join(filter(None, [self.hypothesis, f"{result}, p = {self.p_value:.3g}", self.note]))


@dataclass(frozen=True, repr=False)
class Hotelling(ChiSquare):
    """A Wald test whose p-value allows for a covariance of many coefficients that was estimated from few subjects."""

    subjects: float = math.inf

    @property
    def p_value(self) -> float:
        """From `statistic (N - df) / (df (N - 1))`, which has the F distribution on df and N - df."""
        left = self.subjects - self.df
        return float(scipy.special.fdtrc(self.df, left, self.statistic * left / (self.df * (self.subjects - 1))))


class _VarianceError(DlongError):
    """A test of a variance component is asked for."""


def wald(
    design: Design, estimate: Estimate, terms: Sequence[Any], component: str, value: Any, variance_advice: str
) -> ChiSquare:
    """Test that coefficients, or linear combinations of them, equal `value`."""
    names, matrix = hypothesis_matrix(design, estimate, terms, component, variance_advice)
    if not names:
        raise DlongError('`wald` needs something to test, as in `fit.wald("arm")`.')
    try:
        targets = np.broadcast_to(np.asarray_chkfinite(value, float), len(names))
    except (TypeError, ValueError):
        raise DlongError(f"`value` must be one number, or one for each of {listed(names)}.") from None
    if found := first_dependent(matrix @ np.nan_to_num(estimate.covariance) @ matrix.T, 1e-12):
        raise DlongError(
            f"`{names[found[0]]}` adds nothing to the rest of the hypothesis, or the subjects are too few for a "
            "test of this many coefficients. Test fewer."
        )
    hypothesis = "; ".join(f"{name} = {target:g}" for name, target in zip(names, targets, strict=True))
    test = linear.joint_test(estimate, matrix, targets)
    note = " ".join(_interaction_notes(design, estimate, matrix))
    return ChiSquare(f"Wald test of {hypothesis}", test.wald, test.num_df, note, test.den_df, test.scale)


def _interaction_notes(design: Design, estimate: Estimate, matrix: Floats) -> Iterator[str]:
    """Where a term is tested without the interactions that contain it. A user's own combination needs no note."""
    alone = matrix[np.count_nonzero(matrix, axis=1) == 1].any(axis=0)
    for part in (part for part in design.columns if part not in ("random", CURVES)):
        columns = list(zip(design.columns[part], estimate.positions(part), strict=False))
        left = [column for column, k in columns if not matrix[:, k].any()]
        left += design.columns.get(CURVES, ()) if part == "mean" else ()
        tested = {c.term: {node for node, _ in c.factors} for c, k in columns if alone[k] and c.factors}
        for term, own in tested.items():
            if wider := [column for column in left if own < {node for node, _ in column.factors}]:
                others = dict.fromkeys(item for column in wider for item in column.factors if item[0] not in own)
                places = dict.fromkeys(_where_zero(design, node, at, others) for node, at in others)
                yield (
                    f"`{term}` is also in {listed(dict.fromkeys(column.term for column in wider))}, so this tests it "
                    f"only {' and '.join(places)}. To test it altogether, name all these terms; `anova` and "
                    "`emmeans` average over the levels of factors."
                )


def _where_zero(design: Design, node: Node, at: Any, items: Collection[tuple[Node, Any]]) -> str:
    """Where a variable's columns in an interaction add nothing."""
    if not design.is_factor(node):
        return f"at `{label(node)}` = 0" if at is None else f"where the columns of `{label(node)}` are zero"
    if not isinstance(at, int):
        return f"on average over the levels of `{label(node)}`"
    rest = [level for k, level in enumerate(design.levels[str(node)].labels) if (node, k) not in items]
    return f"at `{label(node)}` = {listed(rest, 3)}" if rest else f"apart from `{label(node)}`"


def combinations(
    fitted: Fitted, given: Sequence[Any], component: str, variance_advice: str
) -> tuple[list[tuple[str, str]], Floats]:
    """The component, the label and the row of each combination that `contrast` is given."""
    labelled: list[tuple[str | None, Any]] = []
    for item in (own for entry in given for own in (entry if isinstance(entry, list) else [entry])):
        if not (isinstance(item, Mapping) and item):
            raise DlongError(f'`contrast` takes combinations such as {{"t": 1, "t:arm[T.b]": 1}}, not {item!r}.')
        has_labels = all(isinstance(own, Mapping) for own in item.values())
        labelled += [(str(title), own) for title, own in item.items()] if has_labels else [(None, item)]
    if not labelled:
        raise DlongError('`contrast` needs a combination, as in `fit.contrast({"t": 1, "t:arm[T.b]": 1})`.')
    estimate, labels = fitted.estimate, []
    _, matrix = hypothesis_matrix(fitted.design, estimate, [own for _, own in labelled], component, variance_advice)
    for (title, item), row in zip(labelled, matrix, strict=True):
        if not (used := [(estimate.parameters[k], row[k]) for k in np.flatnonzero(row)]):
            raise DlongError(f"The combination {item!r} is zero, whatever the coefficients are.")
        components = dict.fromkeys(own.component for own, _ in used)
        words = ((own.term if len(components) == 1 else " ".join(own.label), factor) for own, factor in used)
        text = " ".join(f"{'+-'[int(f < 0)]} {f'{abs(f):g} * ' * int(abs(f) != 1)}{name}" for name, f in words)
        labels.append((", ".join(components), title or text.removeprefix("+ ")))
    return labels, matrix


def hypothesis_matrix(
    design: Design, estimate: Estimate, terms: Sequence[Any], component: str, variance_advice: str
) -> tuple[list[str], Floats]:
    """A row for each coefficient or combination that the user named, with its words. Each has a Wald test."""
    try:
        rows = list(_hypothesis_rows(design, estimate, terms, component))
        if not rows:
            _check_testable(estimate, component, None)
    except _VarianceError as error:
        raise DlongError(f"{error} {variance_advice}") from None
    matrix = np.reshape([row for _, row in rows], (len(rows), len(estimate.values)))
    if len(unbounded := np.flatnonzero(estimate.at_boundary & matrix.any(axis=0))):
        term = (own := estimate.parameters[unbounded[0]]).term
        if own.group:
            raise DlongError(f"`{term}` lies on a boundary, where a Wald test does not hold. {variance_advice}")
        raise DlongError(f"`{term}` has no finite estimate, so it cannot be tested.")
    if len(unknown := np.flatnonzero(np.isnan(np.diag(estimate.covariance)) & matrix.any(axis=0))):
        raise DlongError(f"`{estimate.labels[unknown[0]][1]}` has no standard error, so it cannot be tested.")
    return [name for name, _ in rows], matrix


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
        elif isinstance(item, str) or _is_label(item, estimate):
            yield from (
                (" ".join(estimate.labels[k]), identity[k]) for k in _positions(design, estimate, item, component)
            )
        elif isinstance(item, list | tuple):
            yield from _hypothesis_rows(design, estimate, item, component)
        else:
            raise DlongError(f"`wald` takes names, (component, name) pairs and dicts of them, not {item!r}.")


def _is_label(item: Any, estimate: Estimate) -> bool:
    components = (*HEADINGS, *(own.component for own in estimate.parameters))
    return isinstance(item, tuple) and len(item) == 2 and item[0] in components


def _check_testable(estimate: Estimate, component: str, name: Any) -> None:
    every = [estimate.parameters[k] for k in estimate.positions(component)]
    chosen = [own for own in every if own.term == name] or every
    if any(own.role is Role.VARIANCE for own in every) and not any(own.is_testable for own in chosen):
        raise _VarianceError("A Wald test does not hold for variance components.")


def _positions(design: Design, estimate: Estimate, key: Any, component: str) -> list[int]:
    component, name = key if _is_label(key, estimate) else (component, key)
    _check_testable(estimate, component, name)
    testable = {k: own for k, own in enumerate(estimate.parameters) if own.is_testable and own.component != CURVES}
    components = dict.fromkeys(["mean", *(own.component for own in testable.values())])
    if arguments.choice("component", component, list(components)) not in design.columns:
        testable = {k: own for k, own in testable.items() if own.component == component}
        if found := [k for k, own in testable.items() if name in (own.term, own.block)]:
            return found
        offer = suggestion(str(name), (own.term for own in testable.values()))
        raise DlongError(f"The component `{component}` has no parameter `{name}` that a Wald test holds for. {offer}")
    if named(design.columns.get(CURVES, ()), name):
        raise DlongError(f"The coefficient of `{name}` is a curve. Test it with `test_zero` or `test_constant`.")
    if not named(design.columns[component], name) and named(design.all_columns[component], name):
        raise DlongError(f"`{name}` was dropped for an empty cell, so it cannot be tested.")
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
