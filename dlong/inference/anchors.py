"""The contrasts for which a corrected sandwich sums its degrees of freedom exactly: those that users mostly ask for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.leverage import MOST_ANCHORS, MOST_TERMS
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import columns_of
from dlong.inference.anova import type_3_hypotheses
from dlong.inference.grid import is_estimable, kept_columns, mean_rows, slope_rows
from dlong.numerics.arrays import Floats


def anchors_of(design: Design, estimate: Estimate) -> dict[str, Floats]:
    """For each component, rows of factors for its coefficients. They begin with the coefficients themselves."""
    components = dict.fromkeys(own.component for own in estimate.parameters if own.is_testable and own.block)
    found: dict[str, Floats] = {}
    for name in components:
        rows: list[Floats] = [np.eye(len(estimate.coefficients(name)))]
        room = MOST_ANCHORS // len(components)
        for own in _marginal_rows(design, name) if name in design.columns else ():
            if len(own := own[own.any(axis=1)]) <= room:
                rows, room = [*rows, own], room - len(own)
        found[name] = np.vstack(rows)
    return found


def terms_of(design: Design) -> list[tuple[str, Floats]]:
    """The component and the estimable rows of each type 3 hypothesis that has several."""
    found: list[tuple[str, Floats]] = []
    for part in (name for name in ("mean", "variance") if name in design.columns):
        with contextlib.suppress(DlongError):
            for rows in type_3_hypotheses(design, part).values():
                rows = kept_columns(design, part, rows[is_estimable(design, part, rows)])
                found += [(part, rows)] * (len(rows) > 1)
    return found[:MOST_TERMS]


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
