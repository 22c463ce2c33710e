"""The observed mean profiles, and their plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.data.times import NUMBERS, shown
from dlong.descriptive import running
from dlong.descriptive.cells import key
from dlong.descriptive.running import Axis, Tallied
from dlong.descriptive.steps import subject_means
from dlong.errors import DlongError
from dlong.inference.linear import critical_values
from dlong.results.plots.canvas import COLOURS, GREY, Canvas, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS, _MOST_GROUPS, _MOST_TICKS = "os^Dv", 20, 12


def profiles(
    data: Any,
    outcome: str,
    time: str,
    subject: str,
    by: str | None = None,
    *,
    bars: str = "interval",
    level: float = 0.95,
    bins: int | Sequence[Any] | None = None,
    ax: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw each group's observed mean outcome through time, with error bars.

    All rows are used. A subject's rows at one visit, or in one bin, are averaged first. So each subject counts once in
    a point, and its bar is that of independent values. If drop-out depends on the outcome, the later points describe
    those who stayed, and differ from a model's means.

    Args:
        data: The rows, as any table or path that the estimators take, except a study. They may be larger than memory.
        outcome: The name of a column of numbers, or an expression such as `"log(y)"`.
        time: A column or an expression of visits. Numbers or dates with more than 30 distinct values go into bins, and
            a point then stands at its subjects' mean time.
        subject: The name of the column of subject ids.
        by: A column or an expression whose levels each get a line, as for `dlong.describe`.
        bars: `"interval"` draws t intervals for the means, `"se"` one standard error to each side, and `"none"` no
            bars. A point of one subject has no bar, and is hollow.
        level: The confidence level of the intervals.
        bins: About how many bins `time` has, or a list of the times at which to cut it. A cut begins a bin.
        ax: Your own matplotlib axes to draw on. By default there is a new figure.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The matplotlib figure, to change or to save.

    Examples:
        >>> dlong.plot.profiles("examples/pbc.csv", "log(bilirubin)", "years", "id", by="arm").savefig("profiles.png")
    """
    bars, level = arguments.choice("bars", bars, ["interval", "se", "none"]), arguments.probability("level", level)
    canvas, source = Canvas(ax), running.opened(data, storage_options, "profiles")
    node, _ = running.expression("outcome", outcome, source), running.expression("time", time, source)
    with running.run(subject_means, source, subject, by=by, time=time, bins=bins, outcome=node) as tallied:
        if not len(points := _points(tallied)):
            raise DlongError(f"No row has both `{outcome}` and `{time}`.")
    if len(groups := points["group"].unique()) > _MOST_GROUPS:
        raise DlongError(f"`{by}` has {len(groups)} levels, and the plot has room for {_MOST_GROUPS}. Merge some.")
    assert tallied.visits is not None
    (panel,), visits = canvas.panels(1), tallied.visits
    times = points["time"].to_numpy() if bars == "none" else _dodged(points)
    points["x"] = time_axis(panel, shown(times, visits.traits.kind if visits.traits.is_timed else NUMBERS), time)
    _set_ticks(panel, np.unique(points["time"]), visits)
    points["margin"] = points["error"] * (critical_values(points["n"] - 1.0, level) if bars == "interval" else 1)
    lines = []
    for k, (_, own) in enumerate(points.groupby("group", sort=False)):
        is_missing = tallied.groups is not None and own["level"].isna().all()
        style = {"color": GREY if is_missing else COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}
        places, alone = own["x"].to_numpy(), (own["n"] == 1).to_numpy()
        lines += panel.plot(places, own["mean"], markersize=4.5, linewidth=1.4, **style)
        if bars != "none":
            ends = own["mean"] - own["margin"], own["mean"] + own["margin"]
            panel.vlines(places, *ends, style["color"], linewidth=1)
        if alone.any():
            panel.plot(places[alone], own["mean"][alone], markersize=4.5, linestyle="", mfc="white", **style)
    if by is not None:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
        panel.legend(lines, list(map(plain, groups)), title=plain(by), **place)
    panel.set_ylabel(plain(outcome))
    errors = {"interval": f" with {100 * level:g}% intervals", "se": " with standard errors", "none": ""}[bars]
    panel.set_title(f"Observed means{errors}{', in bins of time' * visits.is_binned}", loc="left")
    return canvas.figure


def _points(tallied: Tallied) -> pd.DataFrame:
    """A row for each group and visit with an outcome. A named visit's time is its position."""
    sums, groups, visits = tallied
    assert visits is not None
    records = []
    for level, name in (groups.names if groups else {None: ""}).items():
        for position, visit in enumerate(visits.names):
            if visit is not None and (found := sums["means"].get(key(level, visit))):
                time = (
                    found["time"].mean if visits.is_binned else float(visit) if visits.traits.is_numeric else position
                )
                own = found["outcome"]
                records.append((level, name, visit, time, own.count, own.mean, own.sd / math.sqrt(own.count)))
    return pd.DataFrame(records, columns=["level", "group", "visit", "time", "n", "mean", "error"])


def _set_ticks(panel: Any, times: np.ndarray, visits: Axis) -> None:
    """A few visits each have a tick."""
    traits = visits.traits
    are_few = 1 < len(times) <= _MOST_TICKS and np.diff(times).min() >= np.ptp(times) / (1.5 * _MOST_TICKS)
    if not traits.is_numeric:
        names = [plain(text) for visit, text in visits.names.items() if visit is not None]
        every, is_long = 1 + len(names) // 40, sum(map(len, names)) > 45
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
        panel.set_xticks(range(0, len(names), every), names[::every], **slant)
    elif are_few and not (traits.is_timed or visits.is_binned):
        panel.set_xticks(times, [f"{time:.6g}" for time in times])


def _dodged(points: pd.DataFrame) -> np.ndarray:
    """The times, moved a little where groups share one, so that their bars do not hide each other."""
    ranks, groups = pd.factorize(points["group"])
    times, shared = points["time"], points.groupby("visit")["time"]
    middles = np.unique(centre := shared.transform("mean"))
    if len(middles) == 1:
        return np.asarray(times)
    step = min(np.ptp(middles) / 70, np.diff(middles).min() / (1.5 * len(groups)))
    is_crowded = shared.transform("max") - shared.transform("min") < step * (len(groups) - 1)
    return np.where(is_crowded, centre + (ranks - (len(groups) - 1) / 2) * step, times)
