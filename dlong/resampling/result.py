"""The result of `blb` and `bootstrap`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.errors import warn
from dlong.inference import tables
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import is_definite
from dlong.resampling import derived, spread
from dlong.resampling.heterogeneity import heterogeneity, site_table
from dlong.resampling.plan import Replicates
from dlong.resampling.plots import PLOTS
from dlong.results import display
from dlong.results.fit import Fit
from dlong.results.plots.canvas import Plot

Function = Callable[[Mapping[Any, float]], float]


@dataclass(frozen=True, eq=False, repr=False)
class ResampledFit(Fit):
    """A fit by `dlong.bootstrap` or `dlong.blb`. It also has all that a `Fit` has.

    Its standard errors, intervals and tests, those of `wald` included, come from the replicates.

    Examples:
        >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
        >>> fit.n_subsets, fit.subset_size, fit.n_replicates, fit.n_failed
        (1, 312, 200, 0)
    """

    _replicates: Replicates

    @property
    def n_subsets(self) -> int:
        """How many subsets were drawn. The bootstrap has one."""
        return len(self._replicates.values)

    @property
    def subset_size(self) -> int:
        """How many subjects each subset has. The bootstrap's one subset has all of them."""
        return self._replicates.subset_size

    @property
    def n_replicates(self) -> int:
        """How many replicates each subset has, those that failed included."""
        return self._replicates.plan.replicates

    @property
    def n_failed(self) -> int:
        """How many replicates of all subsets could not be fitted, and are left out. `notes` gives the causes."""
        return sum(self._replicates.failures.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's warnings, and what lies on a boundary: the estimate, or enough replicates to move an interval."""
        if not self._estimate.positions("random"):
            return super().notes
        structure = Structure(self._design.block_sizes("random"))
        entries = self._replicates.values[..., self._estimate.positions("random")].reshape(-1, len(structure))
        entries = entries[np.isfinite(entries).all(axis=1)]
        singular = np.count_nonzero(~is_definite(structure.matrix(entries), 1e-12))
        # Where time is far from zero, intercept and slope look perfectly correlated in any fit.
        estimate = structure.matrix(self._estimate.values[self._estimate.positions("random")])
        if singular <= 0.025 * len(entries) or not (self.boundary or is_definite(estimate, 1e-11)):
            return super().notes
        note = (
            f"In {singular / len(entries):.0%} of the replicates a variance is zero or a correlation is perfect. So a "
            "lower end just above zero does not show that a variance is positive; `dlong.compare` tests that."
        )
        return (*super().notes, note)

    def vcov(self, component: str | None = None) -> pd.DataFrame:
        """Give the covariance matrix of the estimates, as the replicates show it.

        Args:
            component: Name one of the components in `tidy()`, such as `"mean"` for the fixed effects, to get its part
                alone. By default the matrix has all parameters.

        Returns:
            A square table, labelled by term for one component and by (component, term) for all.

        Examples:
            >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
            >>> round(float(fit.vcov("mean").loc["years", "years"] ** 0.5), 3)  # the standard error
            0.011
        """
        return tables.labelled(self._estimate, self._estimate.covariance, component)

    def derive(self, level: float = 0.95, **functions: Function) -> pd.DataFrame:
        """Give percentile intervals for functions of the parameters, such as an intraclass correlation or a ratio.

        Replicates in which a function is undefined are left out, with a warning.

        Args:
            level: The confidence level of the intervals, between 0 and 1.
            **functions: Give each function under the name that its row should have. It gets the parameters by term, or
                by `(component, term)` where two components share a term, and returns one number.

        Returns:
            The columns of `tidy()`, with a row for each function under the component `derived`, and no test.

        Examples:
            >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
            >>> table = fit.derive(icc=lambda p: p["var(Intercept)"] / (p["var(Intercept)"] + p["var(Residual)"]))
            >>> table[["term", "estimate", "conf_low", "conf_high"]].round(2)
              term  estimate  conf_low  conf_high
            0  icc      0.83       0.8       0.86
        """
        values, replicates = derived.evaluate(functions, self._estimate, self._replicates.values)
        found, labels = self._spread(replicates, level), [("derived", name) for name in functions]
        values = values if self._replicates.plan.center == "full" else found.mean
        return tables.rows(labels, values, np.zeros(len(values), bool), *found[1:4]).drop(columns="df")

    def replicates(self) -> pd.DataFrame:
        """Give every replicate's estimates, to plot or summarise in your own way.

        Returns:
            A row for each (subset, replicate), and a column for each (component, term). A value that is left out of the
            intervals, as that of a failed replicate, is NaN.

        Examples:
            >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
            >>> fit.replicates()["mean", "years"].quantile([0.25, 0.75]).round(2).tolist()
            [0.09, 0.1]
        """
        values = self._replicates.values
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["subset", "replicate"])
        return pd.DataFrame(values.reshape(len(index), -1).copy(), index, tables.index_of(self._estimate.labels))

    def monte_carlo_error(self, level: float = 0.95) -> pd.DataFrame:
        """Tell how much each number in `tidy()` would vary with the seed, to judge whether the replicates suffice.

        The errors come from the spread between subsets, or for the bootstrap between ten sections of the replicates. A
        single subset that has only some of the subjects gives NaN.

        Args:
            level: The confidence level of the intervals whose ends and widths are judged.

        Returns:
            A row for each `component` and `term`, with the standard deviations over seeds of `estimate`, `std_error`,
            `conf_low`, `conf_high` and the interval's `width`. That of the estimate is zero unless `center="subsets"`.

        Examples:
            >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
            >>> fit.monte_carlo_error()[["term", "conf_low", "conf_high"]].head(2).round(3)
                    term  conf_low  conf_high
            0  Intercept     0.010      0.008
            1      years     0.002      0.003
        """
        errors = self._errors(arguments.probability("level", level))._asdict()
        estimate = (
            errors.pop("mean") if self._replicates.plan.center == "subsets" else np.zeros_like(errors.pop("mean"))
        )
        return pd.DataFrame({"estimate": estimate, **errors}, tables.index_of(self._estimate.labels)).reset_index()

    def sites(self) -> pd.DataFrame:
        """Give each site's own estimates in a federated study, as for a forest plot by site.

        Only `dlong.blb` with `center="subsets"` in a study has them. Any other fit refuses.

        Returns:
            A row for each site and parameter, with the columns `site`, `n_subjects`, `component`, `term`, `estimate`
            and `std_error`.

        Examples:
            After `dlong study init trial --sites a,b`, while each site runs `dlong site` on its share of the liver
            trial:

            >>> study = dlong.Study("trial/study.toml")
            >>> fit = dlong.blb("albumin ~ years + (1 | id)", study, subsets=20, center="subsets")
            >>> fit.sites().query("term == 'years'")[["site", "n_subjects", "estimate"]].round(1)
              site  n_subjects  estimate
            1    a         156      -0.1
            5    b         156      -0.1
        """
        return site_table(self._estimate, self._replicates)

    def heterogeneity(self) -> pd.DataFrame:
        """Test whether the sites of a federated study differ in each parameter, as a meta-analysis would.

        It rests on `sites()`, so only `dlong.blb` with `center="subsets"` in a study has it.

        Returns:
            A row for each `component` and `term`, with Cochran's Q as `statistic`, its `df` and `p_value`, and
            `i_squared`, the share of the spread between sites that chance does not explain.

        Examples:
            After `dlong study init trial --sites a,b`, while each site runs `dlong site` on its share of the liver
            trial:

            >>> study = dlong.Study("trial/study.toml")
            >>> fit = dlong.blb("albumin ~ years + (1 | id)", study, subsets=20, center="subsets")
            >>> fit.heterogeneity().set_index("term")["df"].to_dict()
            {'Intercept': 1, 'years': 1, 'var(Intercept)': 1, 'var(Residual)': 1}
        """
        return heterogeneity(self.sites())

    def _table(self, level: float) -> pd.DataFrame:
        estimate, found = self._estimate, self._spread(self._replicates.values, level)
        return tables.rows(estimate.labels, estimate.values, ~estimate.positive, *found[1:4])

    def _plots(self) -> dict[str, Plot]:
        return PLOTS | super()._plots()

    def _saved(self) -> dict[str, Any]:
        return {"is_resampled": True, "resampling": self._replicates.saved()}

    def _document(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("n_subsets", "subset_size", "n_replicates", "n_failed")}
        own |= {"monte_carlo_error": self.monte_carlo_error()}
        own |= {"sites": self.sites(), "heterogeneity": self.heterogeneity()} if self._replicates.sites else {}
        return super()._document() | own

    def _spread(self, values: Floats, level: float) -> spread.Spread:
        if self.n_replicates * (1 - arguments.probability("level", level)) < 1.25:
            message = (
                f"The ends of a {100 * level:g}% interval lie beyond the most extreme of {self.n_replicates} "
                f"replicates, so it is too narrow. Use at least {round(5 / (1 - level)):,}."
            )
            warn([message])
        return spread.spread(values, level)

    def _errors(self, level: float) -> spread.Spread:
        return spread.monte_carlo_error(self._replicates.values, level, self.subset_size == self.n_subjects)

    def _boundary_sequel(self) -> str:
        return "The estimates are valid, but resampled intervals for these need not have their stated coverage."

    def _display(self, whole: bool) -> display.Display:
        plan, values = self._replicates.plan, self._replicates.values
        kind = "parametric" if plan.parametric else "nonparametric"
        sizes = f"{self.n_replicates:,} {kind} replicates"
        if plan.method == "blb":
            sizes = f"{self.n_subsets:,} subsets of {self.subset_size:,} subjects, each with {sizes}"
        widths, errors = spread.spread(values, 0.95).width, self._errors(0.95).width
        known = (widths > 0) & np.isfinite(errors)
        facts = [f"{sizes}; seed {plan.seed}; {self.n_failed:,} failed"]
        facts += (
            [f"Monte Carlo error of the widths: at most {np.max(errors[known] / widths[known]):.1%}"]
            if known.any()
            else []
        )
        if self._replicates.sites and (tested := self.heterogeneity().dropna()).size:
            worst = tested.loc[tested["statistic"].idxmax()]
            facts.append(f"Sites differ most in {worst.term}: I-squared {worst.i_squared:.0%}, p = {worst.p_value:.2g}")
        method = "bag of little bootstraps" if plan.method == "blb" else "bootstrap"
        method += " around the subsets' mean" * (plan.center == "subsets")
        heading = f"{self._model.title}, {method}"
        table = self._table(0.95)
        return display.display(heading, self._facts() + facts, self._fitted, table, self.notes, whole, intervals=True)
