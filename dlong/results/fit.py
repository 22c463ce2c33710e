"""The result of every estimator."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.components.parameters import Role
from dlong.components.weights import weighted_count
from dlong.declaration.model import Fitted
from dlong.errors import listed
from dlong.inference import tables
from dlong.inference.degrees import likelihood_notes
from dlong.results import display, plots, storage
from dlong.results.applying import Applying
from dlong.results.plots.canvas import Plot
from dlong.results.testing import Testing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IN_JSON = (
    "model", "formula", "n_subjects", "n_obs", "n_dropped", "converged", "boundary", "rounds", "loglik", "aic", "bic",
    "notes",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Testing, Applying):
    """A fitted model, as the estimators and `dlong.load` return it. Print it for a summary.

    It is frozen, and holds no rows and no subject ids. So the methods that predict take the data again.

    Attributes:
        rounds: How many times the fit added up summaries of all subjects. Not every round reads the rows. In a study,
            each is one exchange with the sites.

    Examples:
        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> fit.n_subjects, fit.n_obs, fit.converged, round(fit.aic, 1)
        (18, 180, True, 1755.6)
    """

    @staticmethod
    def _of(fitted: Fitted) -> Fit:
        """In the class that its model declares."""
        fit: Fit = (fitted.model.result or Fit)(*fitted)
        return fit

    @property
    def model(self) -> str:
        """The name of the estimator, such as `"lmm"`. A resampled fit has that of the model that was resampled."""
        return self._model.name

    @property
    def formula(self) -> str:
        """The formula of the mean and the random effects, as it was given."""
        return self._model.formula

    @property
    def n_subjects(self) -> int:
        """How many subjects have a row that was used. Weights do not count here."""
        return self._estimate.sample.subjects

    @property
    def n_obs(self) -> int:
        """How many rows were used."""
        return self._estimate.sample.rows

    @property
    def n_dropped(self) -> int:
        """How many rows were left out, for a missing value or a weight of zero."""
        return self._estimate.sample.dropped

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum. If not, do not report the estimates; `notes` says what happened."""
        return self._estimate.converged

    @property
    def boundary(self) -> bool:
        """Whether an estimate lies at the edge of its range, which lme4 calls a singular fit.

        Usually a variance is zero, or random effects are perfectly correlated. `notes` says which parameters.
        """
        return bool(self._estimate.at_boundary.any())

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's warnings, and its notes on boundaries and few subjects. Read them before you report the fit."""
        estimate = self._estimate
        lost = [estimate.parameters[k] for k in np.flatnonzero(estimate.at_boundary)]
        # A shape's own limits are among the warnings.
        singular = [own.term for own in lost if not own.is_fixed and (own.role is not Role.SHAPE or own.needs)]
        note = (
            f"Boundary (singular) fit: a variance is zero or a correlation is perfect in {listed(singular)}. "
            f"{self._boundary_sequel()}"
        )
        return (*estimate.warnings, *[note] * bool(singular and self.converged), *likelihood_notes(self._fitted))

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, or the restricted one under REML. It is None if the method gives no value of one."""
        return self._estimate.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion `-2 loglik + 2 k`, where k counts every parameter; None without a likelihood.

        Smaller is better, among fits to the same rows. Fits by REML must also have the same fixed effects.
        """
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """The Bayesian criterion `-2 loglik + k log n`, where n counts weighted rows; None without a likelihood."""
        return self._penalised(math.log(self._estimate.sample.weighted_rows))

    @property
    def history(self) -> pd.DataFrame:
        """A table of the search by round, for a fit that is slow to converge. `plot("history")` draws it.

        Its columns are the `criterion`, and the length of the next `step` in standard errors. The step is NaN where a
        point was rejected. Rounds that are no part of a search have no row.
        """
        values = np.array(self._estimate.history, np.float64).reshape(-1, 3)
        return pd.DataFrame(values[:, 1:], pd.Index(values[:, 0].astype(int), name="round"), ["criterion", "step"])

    def tidy(
        self, level: float = 0.95, *, df: bool = False, exponentiate: bool | str | Sequence[str] = False
    ) -> pd.DataFrame:
        """Give all estimates as a table, with their standard errors, tests and confidence intervals.

        Coefficients have t tests, with the degrees of freedom that the fit's `df` or `correction` chose. A variance has
        an interval on the log scale and no test, and a parameter on a boundary has neither. A resampled fit has the
        replicates' standard errors, z tests and percentile intervals.

        Args:
            level: The confidence level of the intervals, between 0 and 1.
            df: Pass `True` to add the column `df`, which is infinite for a z test.
            exponentiate: Pass `True` for ratios in place of the coefficients that are logarithms: odds ratios, rate
                ratios, ratios of variances, and for an outcome `log(y)` ratios of geometric means. If the model shows
                no logarithm, the outcome is taken to be one. Or name the components, as in `["mean", "variance"]`.
                Their standard errors are then the delta method's, and their tests stay the same.

        Returns:
            A row for each parameter, with the columns `component`, `term`, `estimate`, `std_error`, `statistic`,
            `p_value`, `conf_low` and `conf_high`. The fixed effects are the component `mean`.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.tidy(level=0.9, df=True).head(2)[["term", "estimate", "conf_low", "conf_high", "df"]].round(1)
                    term  estimate  conf_low  conf_high    df
            0  Intercept     251.4     239.5      263.3  17.0
            1       Days      10.5       7.8       13.2  17.0
        """
        table = self._table(level)
        if ratios := tables.ratio_components(self._fitted, exponentiate):
            table = tables.exponentiated(table, ratios)
        return table if arguments.flag("df", df) else table.drop(columns="df")

    def coef(self, component: str = "mean") -> pd.Series:
        """Give one component's estimates, by default the fixed effects.

        Args:
            component: One of the components in `tidy()`, such as `"variance"` for the log within-subject variance.

        Returns:
            The estimates, by term.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.coef().round(1).to_dict()
            {'Intercept': 251.4, 'Days': 10.5}
        """
        own = self._estimate.positions(tables.component_of(self._estimate, component))
        terms = pd.Index([self._estimate.parameters[k].term for k in own], name="term")
        return pd.Series(self._estimate.values[own], terms, name="estimate")

    def confint(self, level: float = 0.95, component: str = "mean") -> pd.DataFrame:
        """Give the confidence intervals of `coef`, which are those of `tidy`.

        Args:
            level: The confidence level, between 0 and 1.
            component: One of the components in `tidy()`, by default the fixed effects.

        Returns:
            The columns `conf_low` and `conf_high`, by term.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.confint().loc["Days"].round(1).tolist()
            [7.2, 13.7]
        """
        own = self._estimate.positions(tables.component_of(self._estimate, component))
        return self._table(level).iloc[own].set_index("term")[["conf_low", "conf_high"]]

    def summary(self) -> str:
        """Give the printed fit, with every row of its tables.

        Returns:
            The text that `print(fit)` shows. A notebook shows it as tables.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.summary().splitlines()[0]
            'Linear mixed model by REML, model-based standard errors'
        """
        return display.Printed.of(self._display(whole=True))

    def vcov(self, component: str | None = None) -> pd.DataFrame:
        """Give the covariance matrix of the estimates, as for a contrast or the delta method.

        Args:
            component: Name one of the components in `tidy()`, such as `"mean"` for the fixed effects, to get its part
                alone. By default the matrix has all parameters.

        Returns:
            A square table, labelled by term for one component and by (component, term) for all. A parameter on a
            boundary has NaN.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.vcov("mean").round(1)
            term       Intercept  Days
            term
            Intercept       46.6  -1.5
            Days            -1.5   2.4
        """
        return tables.vcov(self._estimate, component)

    def plot(self, kind: str | None = None, data: Any = None, *, ax: Any = None, **options: Any) -> Figure:
        """Draw the estimates, or a check of the model, with matplotlib. It needs the extra `plot`.

        Args:
            kind: Every fit has `"coefficients"` (a forest plot), `"history"` and `"residuals"`. Constant coefficients
                also have `"means"`, for marginal means over `x` by group, and varying ones `"curves"`; a resampled fit
                has `"replicates"` and `"widths"`; a location-scale model has `"subjects"`; and a model with a process
                has `"traces"`, `"check"` and `"nowcast"`. The default is `"curves"` or `"replicates"` where the fit has
                them, and otherwise `"coefficients"`.
            data: The rows, as any table or path that the estimators take. `"residuals"`, `"subjects"`, `"check"` and
                `"nowcast"` need them, and the other kinds take none.
            ax: Your own matplotlib axes to draw on, one for each panel. By default there is a new figure.
            **options: The kind's own arguments, such as `terms` to choose coefficients, `level` or `subject`. The
                manual's page "Plots and reports" lists them.

        Returns:
            The matplotlib figure, to change or to save.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.plot().savefig("forest.png")
            >>> fit.plot("residuals", "examples/sleepstudy.csv").savefig("residuals.png")
        """
        return plots.draw(self, self._plots(), kind, data, plots.Canvas(ax), options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a JSON file, which `dlong.load` reads back exactly. It holds no rows and no subject ids.

        Args:
            path: The file to write. One that is already there is replaced, whole or not at all.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.save("sleep.json")
            >>> dlong.load("sleep.json").aic == fit.aic
            True
        """
        storage.write(path, self._fitted, self._saved())

    def __repr__(self) -> str:
        return self._display(whole=False).text()

    def __str__(self) -> str:
        return self._display(whole=True).text()

    def _repr_html_(self) -> str:
        return self._display(whole=False).html()

    def _table(self, level: float) -> pd.DataFrame:
        """`tidy(df=True)`."""
        return tables.tidy(self._estimate, level)

    def _penalised(self, penalty: float) -> float | None:
        return None if self.loglik is None else -2 * self.loglik + penalty * len(self._estimate.labels)

    def _plots(self) -> dict[str, Plot]:
        """The first is the default."""
        own = self._model.plots
        return {**{name: plot for name, plot in own.items() if plot.is_default}, **plots.COMMON, **own}

    def _saved(self) -> dict[str, Any]:
        """What its file has beside the model's entries."""
        return {}

    def _document(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, tests and tables."""
        return {name: getattr(self, name) for name in _IN_JSON} | {"tidy": self.tidy()}

    def _boundary_sequel(self) -> str:
        return "The estimates are valid; these have no standard errors."

    def _display(self, whole: bool) -> display.Display:
        errors = self._model.standard_errors
        heading = self._model.title + f", {errors} standard errors" * bool(errors)
        return display.display(heading, self._facts(), self._fitted, self._table(0.95), self.notes, whole)

    def _facts(self) -> list[str]:
        dropped = f" ({self.n_dropped:,} dropped)" if self.n_dropped else ""
        status = "converged in" if self.converged else "NOT CONVERGED after"
        facts = [f"{self.n_subjects:,} subjects, {self.n_obs:,} rows{dropped}; {status} {self.rounds} rounds"]
        if self._design.specification.weights:
            sample = self._estimate.sample
            subjects, rows = weighted_count(sample.weighted_subjects), weighted_count(sample.weighted_rows)
            facts.append(f"The weights count them as {subjects} subjects with {rows} rows")
        if self.loglik is not None:
            name = "REML log-likelihood" if self._model.is_restricted else "Log-likelihood"
            facts.append(f"{name} {self.loglik:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}")
        if rule := next(iter(self._estimate.degrees.values()), None):
            facts.append(f"t tests with {rule.name} degrees of freedom")
        return facts
