"""Plots of a sample of the subjects: their courses and their residuals."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from dlong import arguments
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import specify_marginal
from dlong.formula.values import level_label
from dlong.results.plots import excerpt
from dlong.results.plots.canvas import ACCENT, COLOURS, GREY, MAIN, Canvas, Plotted, plain, time_axis, zero_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS, _BINS = 20_000, 20


def trajectories(
    data: Any,
    outcome: str,
    time: str,
    subject: str,
    *,
    highlight: Any = 5,
    subjects: int = 200,
    seed: int = 0,
    ax: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a spaghetti plot: a few subjects' outcomes through time in colour, over a sample of the rest in grey.

    Use it before any fit, to see the shape of the trend and how much subjects differ.

    Args:
        data: The rows, as any table or path that the estimators take. They may be larger than memory.
        outcome: The name of the column of numbers for the vertical axis.
        time: The name of the column of numbers or times for the horizontal axis, or dates with a unit, such as
            `"years(visit, entry)"`.
        subject: The name of the column of subject ids.
        highlight: How many randomly drawn subjects are in colour, or a list of the ids that should be.
        subjects: How many other subjects are drawn in grey, at most. Lower it if the lines hide each other.
        seed: The same seed picks the same subjects.
        ax: Your own matplotlib axes to draw on. By default there is a new figure.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The matplotlib figure, to change or to save.

    Examples:
        >>> figure = dlong.plot.trajectories("examples/sleepstudy.csv", "Reaction", "Days", "Subject", highlight=[308])
        >>> figure.savefig("trajectories.png")
    """
    if not isinstance(outcome, str) or "`" in outcome or not outcome or time is None:
        raise DlongError("`outcome` and `time` must be the names of columns.")
    canvas, design = Canvas(ax), Design(specify_marginal(f"`{outcome}` ~ 1", subject, time))
    is_count = isinstance(highlight, numbers.Real)
    wanted = [] if is_count else [level_label(own) for own in np.atleast_1d(np.array(highlight, object))]
    few = arguments.whole_number("highlight", highlight, least=0) if is_count else 0
    count = few + arguments.whole_number("subjects", subjects, least=0)
    rows = excerpt.take(data, design, count, seed, storage_options, wanted)
    seen, (panel,) = excerpt.observations(rows.table, design), canvas.panels(1)
    wanted, lines = wanted or list(seen["id"].unique()[:few]), {}
    seen["time"] = time_axis(panel, seen["time"], time)
    for name, own in seen.sort_values("time", kind="stable").groupby("id"):
        style: dict[str, Any] = {"color": GREY, "alpha": 0.3, "linewidth": 0.7, "markersize": 2, "zorder": 1}
        if name in wanted:
            style = {"color": COLOURS[wanted.index(name) % len(COLOURS)], "linewidth": 1.6, "markersize": 6}
        has_marks = len(own) == 1 or (name in wanted and len(own) <= 50)
        (lines[name],) = panel.plot(own["time"], own["outcome"], ".-" if has_marks else "-", **style)
    if named := [name for name in wanted if name in lines][: len(COLOURS)]:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
        panel.legend([lines[name] for name in named], list(map(plain, named)), title=plain(subject), **place)
    panel.set_ylabel(plain(outcome))
    panel.set_title(str(rows), loc="left")
    return canvas.figure


def residuals(
    fit: Plotted, canvas: Canvas, data: Any, *, subjects: int = 2000, seed: int = 0, storage_options: Any = None
) -> None:
    """Scaled residuals against the fitted values; their size against those; and against normal quantiles."""
    count = arguments.whole_number("subjects", subjects, least=1)
    rows = excerpt.take(data, fit._fitted.design, count, seed, storage_options)
    table, is_normal = scaled_residuals(fit, rows.table), fit._fitted.model.outcome_family.variance is None
    if not len(table):
        raise DlongError("No row has all the values that a residual needs.")
    panels = canvas.panels(3 if is_normal else 2)
    fitted, scaled = table["fitted"], table["residual"]
    series = {"Scaled residual": scaled, "Root of its size": scaled.abs() ** 0.5}
    for panel, (name, values) in zip(panels, series.items(), strict=False):
        every = slice(None, None, 1 + len(table) // _MOST_POINTS)
        style = {"alpha": np.clip(300 / len(table), 0.08, 0.6), "linewidths": 0, "rasterized": True}
        panel.scatter(fitted.iloc[every], values.iloc[every], 9, MAIN, **style)
        bins = (fitted.rank() * np.clip(len(table) // 25, 1, _BINS) // (len(table) + 1)).to_numpy()
        panel.plot(fitted.groupby(bins).mean(), values.groupby(bins).mean(), ".-", color=ACCENT)
        panel.set(xlabel="Fitted value", ylabel=name)
    zero_line(panels[0])
    panels[0].set_title(str(rows), loc="left")
    if is_normal:
        _against_normal(panels[2], np.sort(scaled))


def scaled_residuals(fit: Plotted, table: Any) -> pd.DataFrame:
    """Given each subject's effects, over the within-subject deviation. A model of the mean alone has Pearson's."""
    outcome = excerpt.observations(table, fit._fitted.design)["outcome"]
    table, outcome = table.take(outcome.index.to_numpy()), outcome.reset_index(drop=True)
    fitted, variance = fit._predictor(None).moments(table, outcome)
    found = pd.DataFrame({"fitted": fitted, "residual": (outcome - fitted) / variance**0.5})
    return found[np.isfinite(found).all(axis=1)]


def _against_normal(panel: Any, ordered: np.ndarray) -> None:
    """The tails keep all their points. Predicted effects shrink residuals, so the line goes through the quartiles."""
    count = len(ordered)
    places = np.unique((scipy.special.ndtr(np.linspace(-6, 6, 2000)) * count).astype(int).clip(max=count - 1))
    low, high = np.quantile(ordered, [0.25, 0.75])
    panel.scatter(scipy.special.ndtri((places + 0.5) / count), ordered[places], 9, MAIN, linewidths=0)
    panel.axline((scipy.special.ndtri(0.25), low), (scipy.special.ndtri(0.75), high), color=ACCENT, linewidth=1)
    panel.set(xlabel="Normal quantile", ylabel="Scaled residual")
