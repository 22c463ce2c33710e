"""Plots of the rows themselves. They need the extra `plot`. `Fit.plot` draws a fit's estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dlong.descriptive.profiles import profiles
from dlong.errors import DlongError
from dlong.results.fit import Fit
from dlong.results.plots.subjects import trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["profiles", "residuals", "trajectories"]


def residuals(fit: Fit, data: Any, *, ax: Any = None, **options: Any) -> Figure:
    """Draw a fit's scaled residuals, to check the mean, the variance and normality.

    The panels show the residuals and their size against the fitted values and, for a continuous outcome, against normal
    quantiles. They are given each subject's effects, or are Pearson's in a marginal model. This is the same as
    `fit.plot("residuals", data)`.

    Args:
        fit: The fit of any estimator.
        data: The rows with their outcomes, as any table or path that the estimators take. They may be larger than
            memory.
        ax: Your own matplotlib axes to draw on: three, or two for a binomial or Poisson outcome. By default there is a
            new figure.
        **options: `subjects` is the most that are sampled for the plot, by default 2,000, and `seed` picks them.
            `storage_options` is for a URL.

    Returns:
        The matplotlib figure, to change or to save.

    Examples:
        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> dlong.plot.residuals(fit, "examples/sleepstudy.csv").savefig("residuals.png")
    """
    if not isinstance(fit, Fit):
        raise DlongError(f"`residuals` takes a fit and then its data, not a {type(fit).__name__}.")
    return fit.plot("residuals", data, ax=ax, **options)
