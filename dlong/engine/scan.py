"""The scan: rounds that fix a design's levels and constants, so that every partition gets the same columns."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlong.data.rows import Rows
from dlong.engine.quantiles import quantiles
from dlong.engine.steps import ROWS, Runner, step
from dlong.engine.summary import Extent, Moments, Summary
from dlong.errors import DlongError, listed
from dlong.formula import allowed
from dlong.formula.bases import Basis, Polynomials, Powers, Scaling, Splines
from dlong.formula.design import Design, Findings
from dlong.formula.levels import differences_from_r, fix_levels, level_counts
from dlong.formula.syntax import Call, Node, label, walk
from dlong.formula.values import Categories, Value, as_numbers
from dlong.numerics.arrays import Floats
from dlong.numerics.quadrature import recurrence


def freeze(runner: Runner) -> dict[str, float]:
    """Complete the runner's design, and return a rough mean of each numeric expression, by its text.

    The means only serve to centre columns, so a peek gives them. A design of plain numbers thus costs no round.
    """
    return _freeze(runner)[0]


def freeze_with_span(runner: Runner) -> tuple[dict[str, float], Floats]:
    """`freeze`, and from the same round the first and the last time."""
    means, span = _freeze(runner, span=True)
    assert span is not None
    return means, np.append(span.least, span.greatest)


def _freeze(runner: Runner, **asked: bool) -> tuple[dict[str, float], Extent | None]:
    _fix_written_constants(runner)
    summary = runner.reduce(scan, **asked) if asked or _needs_round(runner, peeked := runner.peek(scan)) else peeked
    design, span = runner.design, summary.get("span")
    if not summary["rows"]:
        raise no_rows_error(runner.design, summary["dropped"])
    while calls := waiting(runner.design):
        bases = {str(call): _basis(call, summary, runner) for call in calls}
        runner.design = replace(runner.design, bases={**runner.design.bases, **bases})
        # What is built on these may be a factor, or need constants itself.
        if waiting(runner.design) or any(_builds_on(node, calls) for node in design.specification.variables):
            summary = runner.reduce(scan)

    levels, contrasts = {}, {}
    for node in design.specification.variables:
        if kinds := summary.get(f"kind:{node}"):
            orders = [json.loads(order) for order in summary.get(f"order:{node}", ())]
            seen = node, set(kinds), summary.get(f"levels:{node}", {}), orders
            if (fixed := fix_levels(*seen)) is not None:
                levels[str(node)] = fixed
                contrasts[str(node)] = list(differences_from_r(*seen, f"ordered:{node}" in summary))
    findings = Findings(contrasts, _has_fractional_weights(runner, summary))
    runner.design = replace(runner.design, levels=levels, findings=findings)
    sums = {name.removeprefix("sum:"): value for name, value in summary.items() if name.startswith("sum:")}
    return {name: value / summary["rows"] for name, value in sums.items()}, span


def _needs_round(runner: Runner, peeked: Summary) -> bool:
    return bool(not peeked["rows"] or waiting(runner.design) or any(name.startswith("levels:") for name in peeked))


def _has_fractional_weights(runner: Runner, summary: Summary) -> bool:
    """The first rows tell, unless all their weights are one, as the treated subjects' are after matching."""
    is_peeked = not runner.rounds and runner.design.specification.weights
    if is_peeked and "fractional_weights" not in summary and summary["weights"][0] == summary["subjects"]:
        summary = runner.reduce(scan)
    return "fractional_weights" in summary


def no_rows_error(design: Design, dropped: int) -> DlongError:
    """The refusal of data in which no row can be used."""
    if not dropped:
        return DlongError("The data has no rows.")
    specification = design.specification
    needed = listed(
        dict.fromkeys(filter(None, [*specification.columns, specification.time, specification.subject])), 20
    )
    zero = ", or has the weight zero" if specification.weights else ""
    return DlongError(
        f"Each of the {dropped:,} rows lacks a value in at least one of {needed}{zero}. `inspect` shows which."
    )


def _scan_rows(rows: Rows, design: Design, span: bool = False) -> Summary:
    found: dict[str, Any] = {"rows": len(rows), "dropped": rows.dropped}
    if not len(rows):
        return Summary(found)
    if span and rows.times:
        found["span"] = Extent(rows.times.values.min(keepdims=True), rows.times.values.max(keepdims=True))
    specification, evaluator = design.specification, rows.evaluator(design)
    found |= {
        f"column:{name}": Counter([_kind(rows.columns[name])]) for name in specification.columns if name in rows.columns
    }
    for node in (*specification.responses, *specification.variables):
        if not evaluable(node, design):
            continue
        value = evaluator.value(node)
        if node in specification.responses:
            value = as_numbers(value, node)
        if isinstance(value, Categories):
            found[f"kind:{node}"], found[f"levels:{node}"] = Counter([value.origin]), Counter(level_counts(node, value))
            found[f"order:{node}"] = Counter([json.dumps(value.order)] if value.order else [])
            found |= {f"ordered:{node}": Counter(["ordered"])} if value.ordered else {}
        elif value.ndim == 1:
            found[f"kind:{node}"] = Counter([_kind(value)])
            found[f"sum:{node}"] = float(value.sum(dtype=np.float64))
    for call in waiting(design):
        columns, constants = allowed.bind(call)
        values = evaluator.numbers(columns["x"])
        if allowed.function_name(call) in ("bs", "ns"):
            found[f"extent:{call}"] = Extent(values.min(keepdims=True), values.max(keepdims=True))
        else:
            found[f"moments:{call}"] = Moments.of(values, rows.row_weights(), constants.get("degree", 1) + 1)
    return Summary(found)


@step("dlong-scan", ROWS, with_design=True, by_row=_scan_rows)
def scan(rows: Rows, design: Design, span: bool = False) -> Summary:
    """Kinds, levels and sums of the variables, and the statistics for the next constants."""
    found: dict[str, Any] = {"subjects": len(rows.offsets) - 1}
    weights = np.ones(found["subjects"]) if rows.weights is None else rows.weights
    found["weights"] = np.array([weights.sum(), weights @ np.diff(rows.offsets)])
    if rows.weights is not None and (weights % 1).any():
        found["fractional_weights"] = Counter(["some"])
    return Summary({**_scan_rows(rows, design, span), **found})


def _kind(value: Value) -> str:
    return value.origin if isinstance(value, Categories) else "boolean" if value.dtype == bool else "numeric"


def evaluable(node: Node, design: Design) -> bool:
    """Whether all the constants that an expression needs are fixed."""
    return all(str(part) in design.bases for part in walk(node) if part in design.specification.scanned)


def waiting(design: Design) -> list[Call]:
    """The calls without constants whose own arguments can be evaluated."""
    calls = (call for call in design.specification.scanned if str(call) not in design.bases)
    return [call for call in calls if evaluable(allowed.bind(call)[0]["x"], design)]


def needs_order_statistics(call: Call) -> bool:
    """Whether a call's constants are the least or greatest value in the data, or quantiles."""
    if allowed.function_name(call) not in ("bs", "ns"):
        return False
    constants = allowed.bind(call)[1]
    return "Boundary.knots" not in constants or allowed.interior_knots(call) != len(constants.get("knots", ()))


def _builds_on(node: Node, calls: list[Call]) -> bool:
    return node not in calls and any(part in calls for part in walk(node))


def _fix_written_constants(runner: Runner) -> None:
    """Fix the calls whose constants all stand in the formula."""
    bases = {}
    for call in runner.design.specification.scanned:
        name, constants = allowed.function_name(call), allowed.bind(call)[1]
        if name in ("bs", "ns"):
            written = not needs_order_statistics(call)
        elif name == "scale":
            centre, spread = constants.get("center", True), constants.get("scale", True)
            written = centre is not True and spread is not True
        else:
            written = constants.get("raw", False)
        if written:
            bases[str(call)] = _basis(call, {}, runner)
    runner.design = replace(runner.design, bases=bases)


def _basis(call: Call, summary: Mapping[str, Any], runner: Runner) -> Basis:
    name, (columns, constants) = allowed.function_name(call), allowed.bind(call)
    if name in ("bs", "ns"):
        return _splines(call, summary.get(f"extent:{call}"), runner)
    degree = constants.get("degree", 1)
    if constants.get("raw"):
        return Powers(degree)
    centre, spread = constants.get("center", True), constants.get("scale", name == "scale")
    if moments := summary.get(f"moments:{call}"):
        rows = float(moments.weights.sum())
        centres, links = recurrence(moments.nodes, moments.weights, degree + 1)
        if len(links) < degree and name != "center":
            raise DlongError(f"`{call}` needs at least {degree + 1} distinct values of `{label(columns['x'])}`.")
        if name == "poly":
            return Polynomials(tuple(centres[:degree].tolist()), tuple(links.tolist()), rows)
        centre = centres[0] if centre is True else centre
        if spread is True:
            if rows <= 1:
                raise DlongError(f"`{call}` needs weights that add up to more than one row, since they count copies.")
            spread = np.sqrt((links[0] ** 2 + (centres[0] - centre) ** 2) * rows / (rows - 1))
    return Scaling(float(centre), float(spread or 1.0))


def _splines(call: Call, extent: Extent | None, runner: Runner) -> Splines:
    constants, count = allowed.bind(call)[1], allowed.interior_knots(call)
    observed = (float(extent.least[0]), float(extent.greatest[0])) if extent else None
    (low, high), knots = constants.get("Boundary.knots") or observed or (0.0, 0.0), sorted(constants.get("knots", ()))
    if low == high:
        raise DlongError(f"`{call}` needs a variable with more than one value.")
    if count > len(knots) and observed:
        inside = (max(low, observed[0]), min(high, observed[1]))
        knots = quantiles(runner, call, inside, [k / (count + 1) for k in range(1, count + 1)])
    if outside := [knot for knot in knots if not low < knot < high]:
        raise DlongError(
            f"`{call}` has a knot at {outside[0]:g}, but knots must lie strictly between {low:g} and {high:g}. "
            "Lower `df`, or give other `knots`."
        )
    natural = allowed.function_name(call) == "ns"
    return Splines(tuple(knots), (low, high), constants.get("degree", 3), constants.get("intercept", False), natural)
