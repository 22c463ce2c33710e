"""Marginal means with their intervals: over time by group, or over a factor's levels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlong.errors import DlongError, listed
from dlong.formula import allowed
from dlong.formula.bases import Splines
from dlong.formula.design import Design
from dlong.formula.syntax import Name
from dlong.inference.contrasts import cell_names
from dlong.inference.means import Means, given_values, marginal_means, named_predictors, part_of, shown
from dlong.inference.predictors import predictors_of, resolve
from dlong.results.plots.canvas import COLOURS, MOST_PANELS, Canvas, Plotted, plain, zero_line

_POINTS, _LINE_STYLES, _DODGE = 201, ("-", "--", ":"), 0.3


def means(
    fit: Plotted,
    canvas: Canvas,
    *,
    x: str | None = None,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    scale: str = "link",
    component: str = "mean",
    level: float = 0.95,
) -> None:
    """A covariate `x` runs from the least to the greatest of its values in `at`, or between a spline's bounds."""
    design, part = fit._fitted.design, part_of(fit._fitted, component, 'plot("means")')
    if x is None:
        raise DlongError('The plot `means` needs `x`, as in `fit.plot("means", x="t", by="arm", at={"t": [0, 5]})`.')
    x, at, (_, by) = resolve(design, part, x), given_values(design, part, at), named_predictors(design, part, None, by)
    own = predictors_of(design, part, at, (x, *by), optional=[x])[x]
    if not (own.factor or isinstance(own.values[0], str)):
        ends = own.values if own.is_given else _bounds(design, x)
        if len(ends) < 2:
            raise DlongError(f'A fit holds no rows, so give the range of `{x}`, as in `at={{"{x}": [0, 10]}}`.')
        at[x] = np.linspace(min(ends), max(ends), _POINTS)
    draw(marginal_means(fit._fitted, [x, *by], None, at, weights, scale, component), canvas, x, level)


def draw(found: Means, canvas: Canvas, x: str | None, level: float) -> None:
    """The first other predictor with several values has the colours, and the rest have the panels."""
    grid, table = found.grid, found.table(level)
    if not grid.named:
        raise DlongError("A plot of marginal means needs a predictor. Name one in `specs`.")
    several = [name for name in grid.named if len(grid.predictors[name].values) > 1]
    if x is None:
        sizes = {name: (not (own := grid.predictors[name]).factor, len(own.values)) for name in several}
        x = max(sizes, key=sizes.__getitem__, default=grid.named[0])
    elif (x := resolve(grid.design, grid.part, x)) not in grid.named:
        raise DlongError(f"These means are not by `{x}`. Name it in `specs`, or choose `x` from {listed(grid.named)}.")
    others = [name for name in several if name != x]
    settings = ([f"{name} = {own}" for own in cell_names(found, [name])] for name in others[1:])
    titles = [", ".join(own) for own in zip(*settings, strict=True)]
    table = table[["estimate", "conf_low", "conf_high"]].assign(
        x=found.values(x), place=grid.cells[x], group=cell_names(found, others[:1]), panel=titles or ""
    )
    groups, panels = list(dict.fromkeys(table["group"])), list(table.groupby("panel", sort=False))
    if len(groups) > len(COLOURS) * len(_LINE_STYLES) or len(panels) > MOST_PANELS:
        raise DlongError(f"{listed(others)} have too many values for one plot. Choose some with `at`.")
    predictor, axes = grid.predictors[x], canvas.panels(len(panels))
    is_curve = not (predictor.factor or isinstance(predictor.values[0], str)) and len(predictor.values) > 1
    for panel, (title, rows) in zip(axes, panels, strict=True):
        for name, own in rows.groupby("group", sort=False):
            k = groups.index(name)
            style = {"color": COLOURS[k % len(COLOURS)], "linestyle": _LINE_STYLES[k // len(COLOURS)]}
            if is_curve:
                _curve(panel, own.sort_values("x"), plain(name), style)
            else:
                _points(
                    panel, own, _DODGE * (k - (len(groups) - 1) / 2) / len(groups), len(groups) > 1, plain(name), style
                )
        if not is_curve:
            names = [plain(shown(value)) for value in predictor.values]
            slant = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 50 / min(len(axes), 2) else {}
            panel.set_xticks(range(len(names)), names, **slant)
            panel.set_xlim(-0.5, len(names) - 0.5)
        if found.slope:
            zero_line(panel)
        panel.set_xlabel(plain(x))
        panel.set_title(plain(title) if title else f"Estimate and {100 * level:g}% interval", loc="left")
    limits = [panel.get_ylim() for panel in axes]
    for panel in axes:
        panel.set_ylim(np.min(limits), np.max(limits), auto=None)  # so that what a user adds still shows
    quantity = found.scale.response.replace("`", "").removeprefix("the ")
    axes[0].set_ylabel(plain(f"Slope of {quantity} in {found.slope}" if found.slope else quantity))
    if others:
        axes[0].legend(title=plain(others[0]), frameon=False)


def _curve(panel: Any, rows: pd.DataFrame, name: str, style: dict[str, str]) -> None:
    x = rows["x"].to_numpy(np.float64)
    panel.fill_between(x, rows["conf_low"], rows["conf_high"], color=style["color"], alpha=0.18, linewidth=0)
    panel.plot(x, rows["estimate"], marker="o" * (len(rows) < 20), markersize=4, label=name, **style)


def _points(panel: Any, rows: pd.DataFrame, shift: float, is_joined: bool, name: str, style: dict[str, str]) -> None:
    places = rows["place"] + shift
    panel.vlines(places, rows["conf_low"], rows["conf_high"], style["color"])
    line = style if is_joined else {**style, "linestyle": ""}
    panel.plot(places, rows["estimate"], marker="o", markersize=5, linewidth=1, label=name, **line)


def _bounds(design: Design, name: str) -> tuple[float, ...]:
    """Those of a spline in this column, if there is one."""
    for call in design.specification.scanned:
        inside = allowed.bind(call)[0]["x"]
        if isinstance(inside, Name) and inside.name == name and isinstance(own := design.bases[str(call)], Splines):
            return own.bounds
    return ()
