"""Summing the margins. They ride on a model's first round, whose step is declared `with_margins`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dlong.data.rows import Rows
from dlong.engine.steps import Runner
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.formula.margins import Margins, covariates, crossed, key, shape_of
from dlong.kinds import Kind, maybe, named, numbers

#: Their entry in that round's summary.
MARGINS = "margins"


def margin_sums(rows: Rows, design: Design) -> Summary:
    """The weighted rows, each covariate's sum, and the rows in each cell."""
    if not len(rows):
        return Summary({MARGINS: Summary()})
    weights, evaluator = None if rows.weights is None else rows.row_weights(), rows.evaluator(design)
    found: dict[str, Any] = {"rows": float(len(rows) if weights is None else weights.sum())}
    with np.errstate(all="ignore"):
        for name in covariates(design):
            if name in rows.sums:
                found[f"sum:{name}"] = rows.sums[name]
            elif isinstance(values := rows.columns[name], np.ndarray):
                found[f"sum:{name}"] = float(values.sum(dtype=np.float64) if weights is None else weights @ values)
    for factors in crossed(design):
        shape, cells = shape_of(design, factors), design.variable(factors[0], evaluator).astype(np.intp)
        for node, count in zip(factors[1:], shape[1:], strict=True):
            cells *= count
            cells += design.variable(node, evaluator).astype(np.intp, copy=False)
        found[f"cells:{key(factors)}"] = np.bincount(cells, weights, np.prod(shape)).reshape(shape).astype(np.float64)
    return Summary({MARGINS: Summary(found)})


def margin_kind(design: Design) -> Kind:
    """What a site sends. One of release 0.1.0 sends none."""
    kinds = {f"sum:{name}": maybe(numbers()) for name in covariates(design)}
    kinds |= {f"cells:{key(own)}": numbers(*shape_of(design, own)) for own in crossed(design)}
    return maybe(named({"rows": numbers(), **kinds}))


def keep_margins(runner: Runner, summary: Summary, rows: float) -> None:
    """Put them in the runner's design, if they are of all the weighted `rows`.

    A journal or a site of release 0.1.0 leaves some out.
    """
    sums = summary.get(MARGINS, {})
    if np.isclose(sums.get("rows", np.nan), rows, rtol=1e-10, atol=0):
        design, total = runner.design, sums["rows"]
        means = {name: sums.get(f"sum:{name}", np.nan) / total for name in covariates(design)}
        shares = {own: sums[f"cells:{key(own)}"] / total for own in crossed(design)}
        runner.design = replace(design, margins=Margins({n: v for n, v in means.items() if np.isfinite(v)}, shares))
