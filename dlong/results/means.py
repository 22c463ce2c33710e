"""The results of `emmeans` and `emtrends`, and of their contrasts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from dlong.inference import contrasts
from dlong.inference.means import Means, shown, unknown_notes
from dlong.results import display
from dlong.results.plots import means as plots
from dlong.results.plots.canvas import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Printable:
    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self, level: float = 0.95) -> display.Display:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMeans(_Printable):
    """Estimated marginal means or slopes, as `Fit.emmeans` and `Fit.emtrends` return them.

    Print it to read them, with what was averaged over and what was held fixed.

    Examples:
        >>> fit = dlong.lmm("albumin ~ years * arm + sex + (years | id)", "examples/pbc.csv")
        >>> print(fit.emmeans("arm", at={"years": 5}))
        Marginal means of `albumin`
        Averaged with equal weights over sex
        Held at years = 5
        <BLANKLINE>
        arm            Estimate  Std. error     df    2.5%   97.5%
        control           3.091    0.052642  238.2  2.9873  3.1947
        penicillamine    3.1062    0.050651  238.7  3.0064   3.206
    """

    _means: Means

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before reporting them, such as which cannot be estimated and why."""
        means = self._means
        names = [own or "overall" for own in contrasts.cell_names(means, means.grid.named)]
        what = "slope" if means.slope else "mean"
        return (*means.notes(), *unknown_notes(means.rows.fitted.estimate, means.rows.combined(), names, what))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the means as a table, each with its own confidence interval.

        Args:
            level: The confidence level of the intervals, between 0 and 1.

        Returns:
            A row for each cell, in which the first of `specs` varies fastest. The columns are those of `specs` and
            `by`, and then `estimate`, `std_error`, `df`, `conf_low` and `conf_high`.

        Examples:
            >>> fit = dlong.lmm("albumin ~ years * arm + sex + (years | id)", "examples/pbc.csv")
            >>> fit.emmeans("sex").tidy(level=0.9).round(2)
              sex  estimate  std_error      df  conf_low  conf_high
            0   f      3.26       0.03  238.73      3.22       3.30
            1   m      3.27       0.07  301.20      3.16       3.38
        """
        return self._means.table(level)

    def contrast(self, method: Any = "pairwise", adjust: str | None = None, *, ref: Any = None) -> Contrasts:
        """Compare the means within each group of `by`, with p-values and intervals adjusted for their number.

        Means that were transformed back from a logarithm or a logit are compared by ratios or odds ratios.

        Args:
            method: `"pairwise"` compares all pairs, and `"control"` each mean with one. For your own contrasts give
                `{label: weights}`, where the weights are a list in the order of `tidy()`, or `{level: weight}`.
            adjust: `"tukey"` is the default for all pairs. `"dunnett"` is that against a control; it takes the
                multivariate t distribution, and holds for any contrasts. `"none"` is that for your own. The others
                are `"holm"` and `"bonferroni"`.
            ref: The control's level, by default the first. With several `specs`, give a level of each.

        Returns:
            The contrasts, to print or to `tidy`.

        Examples:
            >>> fit = dlong.lmm("albumin ~ years * arm + sex + (years | id)", "examples/pbc.csv")
            >>> means = fit.emmeans("arm", by="years", at={"years": 5})
            >>> means.contrast("control", ref="control").tidy()[["contrast", "years", "estimate", "p_value"]].round(2)
                              contrast  years  estimate  p_value
            0  penicillamine - control      5      0.02     0.81
        """
        return Contrasts(contrasts.contrasts_of(self._means, method, adjust, ref))

    def plot(self, x: str | None = None, *, level: float = 0.95, ax: Any = None) -> Figure:
        """Draw the means with their intervals: as lines in bands over a covariate, or as points over a factor.

        It needs the extra `plot`. For smooth curves over a range, `fit.plot("means")` chooses the values itself.

        Args:
            x: The predictor along the horizontal axis. By default it is a covariate with several values, or else the
                predictor with the most. The next one has a colour for each value, and any others a panel.
            level: The confidence level of the intervals, between 0 and 1. Each holds for its own point.
            ax: Your own matplotlib axes to draw on, one for each panel. By default there is a new figure.

        Returns:
            The matplotlib figure, to change or to save.

        Examples:
            >>> fit = dlong.lmm("albumin ~ years * arm + sex + (years | id)", "examples/pbc.csv")
            >>> fit.emmeans("arm", by="years", at={"years": range(11)}).plot().savefig("means.png")
        """
        plots.draw(self._means, canvas := Canvas(ax), x, level)
        return canvas.figure

    def _display(self, level: float = 0.95) -> display.Display:
        means = self._means
        return _display(means.title, means.facts(), self.tidy(level), level, len(means.grid.named), self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Contrasts(_Printable):
    """Contrasts of marginal means or slopes, as `MarginalMeans.contrast` returns them.

    Print it to read them, with how they were adjusted.

    Examples:
        >>> fit = dlong.lmm("log(bilirubin) ~ years + arm + (years | id)", "examples/pbc.csv")
        >>> print(fit.emmeans("arm", scale="response").contrast("pairwise"))
        Contrasts of marginal means, as ratios of `bilirubin`
        Held at years = 3.13577, its mean
        P-values and intervals are not adjusted for multiplicity
        <BLANKLINE>
        contrast                 Estimate  Std. error     df     t       p     2.5%   97.5%
        control / penicillamine    1.1368     0.12779  281.8  1.14  0.2549  0.91116  1.4184
        <BLANKLINE>
        For normal errors, a mean that is transformed back is the median of `bilirubin`.
    """

    _contrasts: contrasts.Contrasts

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before reporting them, such as which cannot be estimated and why."""
        return (*self._contrasts.means.notes(), *self._contrasts.notes())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the contrasts as a table, with their adjusted p-values and intervals.

        Args:
            level: The confidence level, between 0 and 1. If the intervals are adjusted, it holds for all those of a
                group at once.

        Returns:
            The columns `contrast`, those of `by`, `estimate`, `std_error`, `df`, `statistic`, `p_value`, `conf_low`
            and `conf_high`. A difference is labelled `a - b`. A ratio is `a / b`, and its test is of its logarithm.

        Examples:
            >>> fit = dlong.lmm("albumin ~ years * arm + sex + (years | id)", "examples/pbc.csv")
            >>> fit.emtrends("arm", var="years").contrast().tidy()[["contrast", "estimate", "p_value"]].round(3)
                              contrast  estimate  p_value
            0  control - penicillamine    -0.003    0.775
        """
        return self._contrasts.table(level)

    def _display(self, level: float = 0.95) -> display.Display:
        own = self._contrasts
        facts = [*own.means.facts(), own.adjustment()]
        return _display(own.title, facts, self.tidy(level), level, 1 + len(own.means.by), self.notes)


def _display(
    title: str, facts: Iterable[str], table: pd.DataFrame, level: float, labels: int, notes: Iterable[str]
) -> display.Display:
    """The first columns of the table are its `labels`."""
    names = [[str(name), *map(shown, table[name].tolist())] for name in table.columns[:labels]]
    return display.of_means([title, *facts], names, table, level, tuple(notes))
