"""The kinds of plot that each fit has. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from dlong import arguments
from dlong.errors import DlongError, suggestion
from dlong.results.plots import estimates, process, replicates, subjects
from dlong.results.plots.canvas import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dlong.results.fit import Fit

__all__ = ["Canvas", "draw", "kinds_of", "needs_data"]

Plot = Callable[..., None]


def kinds_of(fit: Fit) -> dict[str, Plot]:
    """The first is the default."""
    kinds: dict[str, Plot] = {}
    if hasattr(fit, "curves"):
        kinds["curves"] = estimates.curves
    if hasattr(fit, "replicates"):
        kinds |= {"replicates": replicates.distributions, "widths": replicates.widths}
    kinds |= {"coefficients": estimates.coefficients, "history": estimates.history, "residuals": subjects.residuals}
    if fit.model == "mels":
        kinds["subjects"] = subjects.location_and_scale
    if fit.model == "nglmm":
        kinds |= {"traces": process.traces, "check": process.check, "nowcast": process.nowcast}
    return kinds


def needs_data(plot: Plot) -> bool:
    """Whether it shows rows or subjects."""
    return "data" in inspect.signature(plot).parameters


def draw(fit: Fit, kind: str | None, data: Any, canvas: Canvas, options: Mapping[str, Any]) -> Figure:
    """One kind of plot."""
    kinds = kinds_of(fit)
    plot = kinds[kind := next(iter(kinds)) if kind is None else arguments.choice("kind", kind, list(kinds))]
    if needs_data(plot) == (data is None):
        remedy = "needs `data`, since a fit holds no rows" if data is None else "takes no `data`"
        raise DlongError(f"The plot `{kind}` {remedy}.")
    known = [name for name, own in inspect.signature(plot).parameters.items() if own.kind == own.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise DlongError(f"The plot `{kind}` has no option `{unknown[0]}`. {suggestion(unknown[0], known)}")
    plot(fit, canvas, *[data] * (data is not None), **options)
    return canvas.figure
