"""The contrasts for which a corrected sandwich sums its degrees of freedom exactly: those that users mostly ask for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.leverage import MOST_ANCHORS, MOST_TERMS
from dlong.components.parameters import CURVES
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import columns_of
from dlong.inference.anova import type_3_hypotheses
from dlong.inference.degrees import EffectiveSubjects
from dlong.inference.grid import is_estimable, kept_columns, mean_rows, slope_rows
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import symmetric


@dataclass(frozen=True)
class Anchors:
    """Rows of factors for each component's coefficients.

    Attributes:
        rows: Single contrasts, which begin with the coefficients themselves.
        terms: The component and the rows of each hypothesis that has several.
    """

    rows: Mapping[str, Floats]
    terms: Sequence[tuple[str, Floats]]

    @classmethod
    def of(cls, design: Design, estimate: Estimate, curves: Sequence[Floats] = ()) -> Anchors:
        """`curves` are the hypotheses about any varying coefficients."""
        components = dict.fromkeys(own.component for own in estimate.parameters if own.is_testable and own.block)
        found: dict[str, Floats] = {CURVES: np.eye(curves[0].shape[1])} if curves else {}
        for name in components:
            rows: list[Floats] = [np.eye(len(estimate.coefficients(name)))]
            room = MOST_ANCHORS // len(components)
            for own in _marginal_rows(design, name) if name in design.columns else ():
                if len(own := own[own.any(axis=1)]) <= room:
                    rows, room = [*rows, own], room - len(own)
            found[name] = np.vstack(rows)
        terms = [(CURVES, own) for own in curves] + [(name, own) for name in components for own in _terms(design, name)]
        return cls(found, [(name, own) for name, own in terms if len(own) > 1][:MOST_TERMS])

    def request(self, estimate: Estimate, influence: Floats) -> dict[str, Floats]:
        """As orthonormal rows in the whitened equations, whose `influence` on the parameters this is."""
        rows = np.vstack([own @ influence[estimate.coefficients(name)] for name, own in self.rows.items()])
        bases = [np.linalg.qr((own @ influence[estimate.coefficients(name)]).T).Q.T for name, own in self.terms]
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return {"anchors": rows / lengths, "terms": _padded(bases, influence.shape[1])}

    def rules(
        self, estimate: Estimate, influence: Floats, sums: Mapping[str, Floats], is_screened: bool
    ) -> dict[str, EffectiveSubjects]:
        """From the reply. If that leaves out the subjects of negligible leverage, those are taken to be alike."""
        subjects, counts = estimate.sample.copies, np.array([len(own) for _, own in self.terms])
        rest, less_one = is_screened / subjects, subjects / (subjects - 1)  # so that N equal subjects give N - 1
        leverage = less_one * (sums["leverage"] + rest * np.eye(influence.shape[1]))
        each = np.split(less_one * (sums["concentrations"] + rest), np.cumsum([len(own) for own in self.rows.values()]))
        joint, rules = less_one * (sums["term_concentrations"] + rest * counts * (counts + 1)), {}
        for (name, anchors), concentrations in zip(self.rows.items(), each, strict=False):
            rows = influence[estimate.coefficients(name)]
            own = [k for k, (component, _) in enumerate(self.terms) if component == name]
            if (anchors @ rows).any(axis=1).all():
                terms = _padded([self.terms[k][1] for k in own], len(rows))
                matrices = rows @ rows.T, symmetric(rows @ leverage @ rows.T)
                rules[name] = EffectiveSubjects(*matrices, anchors, concentrations, terms, joint[own])
        return rules


def _padded(matrices: Sequence[Floats], columns: int) -> Floats:
    """As one array, with rows of zeros below the shorter ones."""
    out = np.zeros((len(matrices), max(map(len, matrices), default=1), columns))
    for own, matrix in zip(out, matrices, strict=True):
        own[: len(matrix)] = matrix
    return out


def _terms(design: Design, part: str) -> Iterator[Floats]:
    """The estimable rows of each type 3 hypothesis."""
    with contextlib.suppress(DlongError):
        for rows in type_3_hypotheses(design, part).values() if part in design.columns else ():
            yield kept_columns(design, part, rows[is_estimable(design, part, rows)])


def _marginal_rows(design: Design, part: str) -> Iterator[Floats]:
    """For each term, its cells' marginal means or slopes, and then the differences between those."""
    for term in design.specification.parts[part][0]:
        factors = [node for node in term if design.is_factor(node)]
        covariates = dict.fromkeys(name for node in term if node not in factors for name in columns_of(node))
        for rows in [slope_rows(design, part, name, factors) for name in covariates] or [
            mean_rows(design, part, factors)
        ]:
            yield rows
            if len(rows) ** 2 <= 2 * MOST_ANCHORS:
                first, second = np.triu_indices(len(rows), 1)
                yield rows[first] - rows[second]
