"""Plots of a fit's own numbers: coefficients, curves, and the way of its search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dlong.errors import DlongError
from dlong.results.display import COEFFICIENTS
from dlong.results.plots.canvas import MAIN, Canvas, chosen, plain, time_axis, zero_line

if TYPE_CHECKING:
    from dlong.results.curves import ScmFit
    from dlong.results.fit import Fit

_MOST_ROWS = 60


class NothingToPlotError(DlongError):
    """This fit has no such numbers."""


def coefficients(fit: Fit, canvas: Canvas, *, terms: Any = None, level: float = 0.95) -> None:
    """A forest for each component. Beside other terms an intercept would set the scale, and is left out."""
    table = fit.tidy(level).set_index(["component", "term"])
    labels = [label for label in table.index if terms is not None or label[0] in COEFFICIENTS]
    if terms is None:
        labels = [label for label in labels if label[1] != "Intercept"] or labels
    if not labels:
        raise NothingToPlotError("This fit has no constant coefficient to plot.")
    groups = list(table.loc[chosen(labels, terms, _MOST_ROWS)].groupby("component", sort=False))
    panels = canvas.panels(len(groups), [1.0 + 0.28 * len(rows) for _, rows in groups])
    for panel, (component, rows) in zip(panels, groups, strict=True):
        places = np.arange(len(rows))
        zero_line(panel, upright=True)
        panel.hlines(places, rows["conf_low"], rows["conf_high"], MAIN)
        panel.plot(rows["estimate"], places, "o", color=MAIN, markersize=5)
        panel.set_yticks(places, [plain(term) for _, term in rows.index])
        panel.set_ylim(len(rows) - 0.4, -0.6)
        panel.set_title(COEFFICIENTS.get(component, component.capitalize()), loc="left")
    left = f"; {len(labels) - _MOST_ROWS} more need `terms`" * (terms is None and len(labels) > _MOST_ROWS)
    panels[-1].set_xlabel(f"Estimate and {100 * level:g}% interval{left}")


def curves(fit: ScmFit, canvas: Canvas, *, terms: Any = None, level: float = 0.95) -> None:
    """Each curve with its pointwise intervals and its simultaneous band."""
    points, bands = (fit.curves(level=level, simultaneous=own).groupby("term", sort=False) for own in (False, True))
    labels = chosen([("varying", name) for name in points.groups], terms)
    for k, (panel, (_, name)) in enumerate(zip(canvas.panels(len(labels)), labels, strict=True)):
        own, band = points.get_group(name), bands.get_group(name)
        times = time_axis(panel, own["time"], fit._design.specification.time)
        for rows, opacity, text in ((band, 0.15, "band"), (own, 0.25, "pointwise")):
            style = {"color": MAIN, "alpha": opacity, "linewidth": 0, "label": f"{100 * level:g}% {text}"}
            panel.fill_between(times, rows["conf_low"], rows["conf_high"], **style)
        panel.plot(times, own["estimate"], color=MAIN)
        panel.set_title(plain(name), loc="left")
        if name != "Intercept":
            zero_line(panel)
        if k == 0:
            panel.legend(frameon=False, fontsize="small")


def history(fit: Fit, canvas: Canvas) -> None:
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
        panel.set(yscale="log" if len(values) else "linear", xlabel="Round", xlim=(0.5, fit.rounds + 0.5))
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set_title(name, loc="left")
