"""Contrasts of marginal means. Those within one group of `by` are a family, which is adjusted together."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.errors import DlongError, listed, suggestion
from dlong.formula.values import level_label
from dlong.inference import linear
from dlong.inference.grid import ROUNDING
from dlong.inference.means import Means, Rows, shown, statistics_of, table_of, unknown_notes
from dlong.inference.multiplicity import ADJUSTMENTS, Family
from dlong.inference.scales import Scale
from dlong.numerics.arrays import Floats, Ints

MAX_PAIRS, MAX_DUNNETT = 5_000, 500
_METHODS = {"pairwise": "tukey", "control": "dunnett"}


class Contrast(NamedTuple):
    """Weights for some `cells` of the grid, all of one `group`. A difference has two names, and any other one."""

    names: tuple[str, ...]
    group: int
    cells: Ints
    weights: Floats


@dataclass(frozen=True)
class Contrasts:
    """Of some `means`."""

    means: Means
    each: Sequence[Contrast]
    adjust: str

    @cached_property
    def ratios(self) -> Scale | None:
        """The scale on which they are ratios, if the means are transformed back from logarithms or logits."""
        is_balanced = all(abs(own.weights.sum()) <= 1e-8 * np.abs(own.weights).sum() for own in self.each)
        return self.means.scale.ratios() if is_balanced else None

    @cached_property
    def rows(self) -> Rows:
        """What cancels is exactly zero, so that rounding is never tested."""
        rows = self.means.rows
        whole = np.column_stack([rows.matrix, rows.constants])
        sums = np.array([own.weights @ whole[own.cells] for own in self.each])
        sums[np.abs(sums) <= ROUNDING * np.array([np.abs(c.weights) @ np.abs(whole[c.cells]) for c in self.each])] = 0
        return rows._replace(matrix=sums[:, :-1], constants=sums[:, -1])

    @cached_property
    def found(self) -> linear.Combinations:
        """Before any change of scale."""
        return self.rows.combined()

    @cached_property
    def families(self) -> list[tuple[Ints, Family]]:
        """Each group's contrasts that have a test."""
        groups, matrix, found = np.array([own.group for own in self.each]), self.rows.parameters(), []
        covariance = np.nan_to_num(self.means.fitted.estimate.covariance)
        for group in np.unique(groups[self.found.errors > 0]):
            own = np.flatnonzero((groups == group) & (self.found.errors > 0))
            means = len({cell for k in own.tolist() for cell in self.each[k].cells})
            spread = matrix[own] @ covariance @ matrix[own].T if self.adjust == "dunnett" else np.empty((0, 0))
            found.append((own, Family(self.adjust, spread, self.found.df[own], means)))
        return found

    @property
    def labels(self) -> list[str]:
        """As `a - b`, or `a / b` for a ratio."""
        return [(" / " if self.ratios else " - ").join(own.names) for own in self.each]

    def table(self, level: float) -> pd.DataFrame:
        """With adjusted p-values and intervals."""
        critical, p_values = np.zeros(len(self.each)), np.full(len(self.each), np.nan)
        statistics, level = statistics_of(self.found), arguments.probability("level", level)
        for own, family in self.families:
            critical[own], p_values[own] = family.critical_values(level), family.p_values(statistics[own])
        by = {name: self.means.values(name) for name in self.means.by}
        groups = [(name, [values[own.cells[0]] for own in self.each]) for name, values in by.items()]
        return table_of([("contrast", self.labels), *groups], self.found, critical, self.ratios or Scale(""), p_values)

    @property
    def title(self) -> str:
        """What they are."""
        if self.ratios:
            return f"Contrasts of marginal means, as {self.ratios.response}"
        link = replace(self.means, is_response=False) if self.means.scale.steps else self.means
        return f"Contrasts of m{link.title[1:]}"

    def adjustment(self) -> str:
        """In words."""
        sizes = sorted({len(own) for own, _ in self.families})
        if self.adjust == "none" or sizes in ([], [1]):
            return "P-values and intervals are not adjusted for multiplicity"
        count = f"{'up to ' * (len(sizes) > 1)}{sizes[-1]} contrasts"
        within = f" within each {' and '.join(self.means.by)}" if self.means.by else ""
        if self.adjust == "holm":
            return f"P-values are adjusted by Holm's method and intervals by Bonferroni's, for {count}{within}"
        return f"P-values and intervals are adjusted by {self.adjust.capitalize()}'s method, for {count}{within}"

    def notes(self) -> Iterator[str]:
        """Of the scale, and of the rows that lack numbers."""
        scale, groups = self.means.scale, cell_names(self.means, self.means.by)
        if scale.steps and not self.ratios:
            cause = "their weights do not add up to zero" if scale.ratios() else "no difference there is a ratio"
            yield f"These contrasts stay on the scale of {scale.link}, since {cause}."
        labels = [
            " at ".join(filter(None, [name, groups[own.cells[0]]]))
            for name, own in zip(self.labels, self.each, strict=True)
        ]
        yield from unknown_notes(self.rows.fitted.estimate, self.found, labels, "contrast")
        if fixed := [labels[k] for k in np.flatnonzero(self.found.errors == 0)]:
            yield f"The formula itself fixes the contrast {listed(fixed, 4)}, so it has no test. Add an interaction."


def contrasts_of(means: Means, method: Any, adjust: Any, ref: Any) -> Contrasts:
    """From the user's arguments."""
    kind = "custom" if isinstance(method, Mapping) else method
    if not isinstance(method, Mapping):
        if not isinstance(method, str):
            raise DlongError(f'Give each contrast a label, as in `{{"b - a": [-1, 1]}}`, and not {method!r} alone.')
        arguments.choice("method", method, list(_METHODS))
    adjust = _METHODS.get(kind, "none") if adjust is None else arguments.choice("adjust", adjust, ADJUSTMENTS)
    if adjust == "tukey" and kind != "pairwise":
        raise DlongError('Tukey\'s method is for all pairs. For any other contrasts, give `adjust="dunnett"`.')
    if ref is not None and kind != "control":
        raise DlongError('`ref` names the control, and goes only with the contrasts `"control"`.')
    names, groups = cell_names(means, means.specs), dict[tuple[int, ...], list[int]]()
    for cell in range(means.grid.count):
        groups.setdefault(tuple(means.grid.cells[name][cell] for name in means.by), []).append(cell)
    if kind == "custom":
        each = list(_custom(method, names, list(groups.values())))
    else:
        if kind == "pairwise" and (count := sum(math.comb(len(own), 2) for own in groups.values())) > MAX_PAIRS:
            raise DlongError(f"That gives {count:,} pairs, and the limit is {MAX_PAIRS:,}. Move a predictor to `by`.")
        each = [
            Contrast((names[first], names[second]), k, np.array([first, second]), np.array([1.0, -1.0]))
            for k, own in enumerate(groups.values())
            for first, second in (itertools.combinations(own, 2) if kind == "pairwise" else _against(ref, names, own))
        ]
    if not each:
        raise DlongError(
            "There is only one mean to compare. Name a factor in `specs` and not in `by`, or give `at` several values."
        )
    if adjust == "dunnett" and max(Counter(own.group for own in each).values()) > MAX_DUNNETT:
        raise DlongError(f'Dunnett\'s method takes at most {MAX_DUNNETT} contrasts in a group. Give `adjust="holm"`.')
    return Contrasts(means, each, adjust)


def cell_names(means: Means, predictors: Sequence[str]) -> list[str]:
    """Their values in each cell. Numbers have the digits that tell them apart."""
    columns = []
    for values in map(means.values, predictors):
        is_distinct = len(set(map(shown, values))) == len(set(values))
        columns.append(list(map(shown if is_distinct else level_label, values)))
    return [" ".join(own[cell] for own in columns) for cell in range(means.grid.count)]


def _against(ref: Any, names: Sequence[str], cells: Sequence[int]) -> list[tuple[int, int]]:
    control = cells[0] if ref is None else _cell(ref, names, cells)
    return [(cell, control) for cell in cells if cell != control]


def _cell(key: Any, names: Sequence[str], cells: Sequence[int]) -> int:
    """The one of a group that a level names, or a level of each predictor."""
    for spelt in (shown, level_label):
        name = " ".join(map(spelt, key)) if isinstance(key, tuple | list) else spelt(key)
        if len(found := [cell for cell in cells if names[cell] == name]) == 1:
            return found[0]
    raise DlongError(f"No single mean is named {listed([name])}. {suggestion(name, (names[cell] for cell in cells))}")


def _custom(given: Mapping[Any, Any], names: Sequence[str], groups: Sequence[Sequence[int]]) -> Iterator[Contrast]:
    if not given:
        raise DlongError('Give some contrast, as in `{"b - a": [-1, 1]}`.')
    for (k, cells), (label, own) in itertools.product(enumerate(groups), given.items()):
        if isinstance(own, Mapping):
            chosen, weights = [_cell(key, names, cells) for key in own], list(own.values())
        else:
            chosen, weights = list(cells), list(own) if isinstance(own, Iterable) else []
        if len(weights) != len(chosen) or not all(isinstance(w, numbers.Real) and math.isfinite(w) for w in weights):
            raise DlongError(
                f"The contrast {listed([label])} needs a number for each of {listed(names[cell] for cell in cells)}: "
                f'a list in this order, or some by name, as in `{{"my label": {{"{names[cells[0]]}": 1, ...}}}}`.'
            )
        if not (used := np.array(weights, np.float64) != 0).any():
            raise DlongError(f"The contrast {listed([label])} has no weight but zero.")
        yield Contrast((str(label),), k, np.array(chosen)[used], np.array(weights, np.float64)[used])
