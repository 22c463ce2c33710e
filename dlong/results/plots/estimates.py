"""Plots of a fit's own numbers: its coefficients, and the way of its search."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong.components.parameters import CURVES
from dlong.errors import library
from dlong.results import ratios
from dlong.results.plots.canvas import MAIN, Canvas, NothingToPlotError, Plotted, chosen, plain, zero_line

_MOST_ROWS = 60


def coefficients(
    fit: Plotted, canvas: Canvas, *, terms: Any = None, level: float = 0.95, exponentiate: Any = False
) -> None:
    """A forest for each component. Beside other terms an intercept would set the scale, and is left out."""
    titles = ratios.titles(fit._fitted, exponentiate)
    table = fit.tidy(level, exponentiate=exponentiate).set_index(["component", "term"])
    parameters = {own.label: own for own in fit._fitted.estimate.parameters}
    labels = [key for key, own in parameters.items() if terms is not None or (own.is_fixed and own.component != CURVES)]
    if terms is None:
        labels = [label for label in labels if label[1] != "Intercept"] or labels
    if not labels:
        raise NothingToPlotError("This fit has no constant coefficient to plot.")
    groups = list(table.loc[chosen(labels, terms, _MOST_ROWS)].groupby("component", sort=False))
    panels = canvas.panels(len(groups), [1.0 + 0.28 * len(rows) for _, rows in groups])
    for panel, (component, rows) in zip(panels, groups, strict=True):
        places = np.arange(len(rows))
        zero_line(panel, float(component in titles), upright=True)
        panel.hlines(places, rows["conf_low"], rows["conf_high"], MAIN)
        panel.plot(rows["estimate"], places, "o", color=MAIN, markersize=5)
        panel.set_yticks(places, [plain(term) for _, term in rows.index])
        panel.set_ylim(len(rows) - 0.4, -0.6)
        panel.set_title(titles.get(component, parameters[rows.index[0]].heading).replace("$", r"\$"), loc="left")
        if component in titles:
            _ratio_axis(panel)
    left = f"; {len(labels) - _MOST_ROWS} more need `terms`" * (terms is None and len(labels) > _MOST_ROWS)
    name = "Ratio" if all(component in titles for component, _ in groups) else "Estimate"
    panels[-1].set_xlabel(f"{name} and {100 * level:g}% interval{left}")


def _ratio_axis(panel: Any) -> None:
    """Logarithmic, so that a half lies as far from one as a double. Its ticks are plain, round numbers."""
    ticker = library("matplotlib.ticker", "plot", "A plot")
    panel.set_xscale("log")
    low, high = panel.get_xlim()
    if high < 5 * low:
        locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())


def history(fit: Plotted, canvas: Canvas) -> None:
    """The steps by round, and the criterion above its least value."""
    if not len(table := fit.history):
        raise NothingToPlotError(
            "This fit has no history, since it ran no search on all subjects or was saved without."
        )
    excess = table["criterion"] - table["criterion"].min()
    series = {"Next step, standard errors": table["step"], "Criterion above its least value": excess}
    series = {name: own[own > 0] for k, (name, own) in enumerate(series.items()) if k == 0 or (own > 0).any()}
    for panel, (name, values) in zip(canvas.panels(len(series)), series.items(), strict=True):
        panel.plot(values.index, values, "o-", color=MAIN, markersize=4)
        panel.set(yscale="log" if len(values) else "linear", xlabel="Round", xlim=(0.5, fit._fitted.rounds + 0.5))
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set_title(name, loc="left")
