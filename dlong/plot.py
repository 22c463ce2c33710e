"""Plots that need rows. `Fit.plot` draws all others."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dlong.errors import DlongError
from dlong.results.fit import Fit
from dlong.results.plots.subjects import trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["residuals", "trajectories"]


def residuals(fit: Fit, data: Any, *, ax: Any = None, **options: Any) -> Figure:
    """The same as `fit.plot("residuals", data)`."""
    if not isinstance(fit, Fit):
        raise DlongError(f"`residuals` takes a fit and then its data, not a {type(fit).__name__}.")
    return fit.plot("residuals", data, ax=ax, **options)
