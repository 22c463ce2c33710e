"""Where a plot is drawn, and the look that all share."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from dlong.declaration.model import Fitted
from dlong.errors import DlongError, library, printable, suggestion

#: Okabe and Ito's, which people with any kind of colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MAIN, ACCENT, GREY = COLOURS[0], COLOURS[1], "#8c8c8c"
#: As `Fit.tidy` names them.
Label = tuple[str, str]
_PANEL, _LONGEST, MOST_PANELS = (3.6, 2.7), 40, 12


class NothingToPlotError(DlongError):
    """This fit has no such numbers."""


class Plot(NamedTuple):
    """`draw` takes a fit, a canvas, perhaps `data`, and options. A report shows the plots that have a caption."""

    draw: Callable[..., None]
    caption: str | None = None
    is_default: bool = False

    @property
    def needs_data(self) -> bool:
        """Whether it shows rows or subjects."""
        return "data" in inspect.signature(self.draw).parameters


class Plotted(Protocol):
    """What the plots that all models share read of a fit."""

    @property
    def _fitted(self) -> Fitted: ...

    @property
    def history(self) -> pd.DataFrame: ...

    def tidy(self, level: float = ..., *, exponentiate: Any = ...) -> pd.DataFrame: ...

    def _predictor(self, storage_options: Mapping[str, Any] | None) -> Any: ...


class Canvas:
    """The user's axes, or else a new figure. Only one that is `managed` is known to pyplot."""

    figure: Any

    def __init__(self, axes: Any = None, managed: bool = True) -> None:
        self._library = library("matplotlib.pyplot" if managed else "matplotlib.figure", "plot", "A plot")
        self._given, self._managed = None if axes is None else list(np.ravel(axes)), managed

    def panels(self, count: int, heights: Sequence[float] | None = None) -> list[Any]:
        """So many axes in a grid; or one below another, with these heights in inches."""
        if self._given is not None:
            if len(self._given) < count or not all(hasattr(own, "plot") for own in self._given):
                raise DlongError(f"This plot has {count} panel{'s' * (count > 1)}, so `ax` must be as many axes.")
            self.figure = self._given[0].figure.figure
            return self._given[:count]
        columns = 1 if heights else 2 if count == 4 else min(count, 3)
        rows, scale = math.ceil(count / columns), 1.6 if count == 1 else 1.25 if columns == 2 else 1
        size = (7, sum(heights)) if heights else (scale * _PANEL[0] * columns, scale * _PANEL[1] * rows)
        self.figure = self._new(size)
        grid = self.figure.add_gridspec(rows, columns, height_ratios=heights)
        panels = [self.figure.add_subplot(grid[k]) for k in range(count)]
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
        return panels

    def _new(self, size: tuple[float, float]) -> Any:
        return (self._library.figure if self._managed else self._library.Figure)(figsize=size, layout="constrained")


def plain(text: object) -> str:
    """A user's text as a label, in which no dollar sign starts mathematics."""
    shown = printable(str(text))
    return (shown if len(shown) <= _LONGEST else f"{shown[: _LONGEST - 3]}...").replace("$", r"\$")


def zero_line(panel: Any, value: float = 0.0, upright: bool = False) -> None:
    """A thin line behind all else."""
    (panel.axvline if upright else panel.axhline)(value, color=GREY, linewidth=0.8, zorder=0)


def time_axis(panel: Any, times: Any, name: object) -> Any:
    """Label the axis, and return the times as matplotlib takes them. Durations count hours."""
    times = pd.Index(times)
    panel.set_xlabel(plain(name) + ", hours" * (times.dtype.kind == "m"))
    if isinstance(times, pd.DatetimeIndex):
        dates = library("matplotlib.dates", "plot", "A plot")
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy()
    return (times / pd.Timedelta(hours=1) if times.dtype.kind == "m" else times).to_numpy()


def chosen(labels: Sequence[Label], terms: Any, most: int | None = MOST_PANELS) -> list[Label]:
    """Those that `terms` names, each by itself or with its component. Without any: some of each component."""
    if terms is None:
        ranks = pd.Series([component for component, _ in labels]).pipe(lambda own: own.groupby(own).cumcount())
        return [labels[k] for k in sorted(ranks.sort_values(kind="stable").index[:most])]
    found = []
    for term in [terms] if isinstance(terms, str) or terms in list(labels) else terms:
        if not (own := [label for label in labels if term in (label, label[1])]):
            raise DlongError(f"This plot has no term `{term}`. {suggestion(str(term), [name for _, name in labels])}")
        found += own
    if not found:
        raise DlongError("`terms` is empty. Name some, or leave it out.")
    return found


def title_of(label: Label) -> str:
    """A coefficient outside the mean has its component in front."""
    return plain(f"{label[0]}: {label[1]}" if label[0] in ("variance", "between") else label[1])
