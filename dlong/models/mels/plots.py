"""The plot of the subjects' effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong import arguments
from dlong.models.mels.space import is_association
from dlong.results.fit import Fit
from dlong.results.plots import excerpt
from dlong.results.plots.canvas import MAIN, Canvas, Plot, plain, zero_line

_NAMED = 5


def location_and_scale(
    fit: Fit, canvas: Canvas, data: Any, *, subjects: int = 2000, seed: int = 0, storage_options: Any = None
) -> None:
    """Each subject's effects on its mean against its whole effect on the log variance. The most erratic are named."""
    count = arguments.whole_number("subjects", subjects, least=1)
    rows = excerpt.take(data, fit._design, count, seed, storage_options)
    effects, estimate = fit.random_effects(rows.table), fit._estimate
    assert effects is not None
    location, slopes = effects.iloc[:, :-1], estimate.values[[is_association(own) for own in estimate.parameters]]
    scale = effects.iloc[:, -1] + (location.to_numpy() @ slopes if len(slopes) else 0.0)
    panels = canvas.panels(location.shape[1])
    for panel, (name, values) in zip(panels, location.items(), strict=True):
        panel.scatter(values, scale, 14, MAIN, alpha=np.clip(150 / len(scale), 0.2, 0.8), linewidths=0)
        for own in scale.nlargest(_NAMED if np.ptp(scale) else 0).index:
            panel.annotate(plain(own), (values[own], scale[own]), (3, 2), textcoords="offset points", fontsize="small")
        zero_line(panel)
        zero_line(panel, upright=True)
        panel.set(xlabel=f"Effect on the mean: {plain(name)}", ylabel="Effect on the log variance")
    panels[0].set_title(str(rows), loc="left")


PLOTS = {"subjects": Plot(location_and_scale, "Subjects' location against their scale.")}
