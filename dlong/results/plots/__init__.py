"""The kinds of plot that every fit has. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dlong import arguments
from dlong.errors import DlongError, suggestion
from dlong.results.plots import estimates, means, subjects
from dlong.results.plots.canvas import Canvas, Plot, Plotted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["COMMON", "Canvas", "draw"]

COMMON = {
    "coefficients": Plot(estimates.coefficients, "The coefficients."),
    "history": Plot(estimates.history, "The search."),
    "means": Plot(means.means),
    "residuals": Plot(subjects.residuals, "Residuals, with their means in bins."),
}


def draw(
    fit: Plotted, kinds: Mapping[str, Plot], kind: str | None, data: Any, canvas: Canvas, options: Mapping[str, Any]
) -> Figure:
    """One of a fit's kinds of plot, by default the first."""
    plot = kinds[kind := next(iter(kinds)) if kind is None else arguments.choice("kind", kind, list(kinds))]
    if plot.needs_data == (data is None):
        remedy = "needs `data`, since a fit holds no rows" if data is None else "takes no `data`"
        raise DlongError(f"The plot `{kind}` {remedy}.")
    known = [name for name, own in inspect.signature(plot.draw).parameters.items() if own.kind == own.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise DlongError(f"The plot `{kind}` has no option `{unknown[0]}`. {suggestion(unknown[0], known)}")
    plot.draw(fit, canvas, *[data] * (data is not None), **options)
    return canvas.figure
