"""The methods of `Fit` that test and combine its coefficients. They need no data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dlong import arguments
from dlong.errors import DlongError, warn
from dlong.inference import anova, hypotheses, linear, means, tables
from dlong.inference.hypotheses import ChiSquare
from dlong.inference.likelihood_ratio import variance_advice
from dlong.results.base import FitBase
from dlong.results.means import MarginalMeans


class Testing(FitBase):
    """Tests, contrasts and marginal means."""

    def wald(self, *terms: Any, component: str = "mean", value: Any = 0.0) -> ChiSquare:
        """Test several coefficients at once, or a contrast of them, by Wald's test.

        Use it for all levels of a factor or all columns of a spline. It does not hold for a variance component; test
        that with `dlong.compare`. A term that is part of an interaction is tested where the other variables are zero
        or at their reference levels, and the result's `note` says so.

        Args:
            *terms: What to test. Each is the name of a coefficient as in `tidy()`; the name of a term, for all its
                coefficients; a pair `(component, name)`; or a linear combination, as `{name: factor}`.
            component: The component in which plain names are looked up. `"mean"` has the fixed effects, and
                `"variance"` the coefficients of the log within-subject variance.
            value: What the hypothesis says that they equal. Give one number for all, or one for each.

        Returns:
            The joint test, with Wald's `statistic`, its `df` and the `p_value`. If the fit has t tests, that is an F
            test's, with `f_statistic` and `den_df`.

        Examples:
            Do the arms differ in level or slope? And do they differ after five years?

            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + (years | id)", "examples/pbc.csv")
            >>> test = fit.wald("arm", "years:arm")
            >>> test.df, round(test.p_value, 2)
            (2, 0.52)
            >>> round(fit.wald({"arm": 1, "years:arm": 5}).p_value, 2)
            0.42
        """
        return hypotheses.wald(self._design, self._estimate, terms, component, value, variance_advice(self._fitted))

    def contrast(
        self, *combinations: Any, component: str = "mean", level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, each with its own test and interval.

        Use it for a slope in one arm, or a difference at one time. No p-value is adjusted for the others.

        Args:
            *combinations: Each is `{name: factor}`, with coefficients named as in `tidy()`. To label them, give one
                `{label: {name: factor}}`. A list of combinations works too.
            component: The component in which plain names are looked up. A pair `(component, name)` names any other.
            level: The confidence level of the intervals, between 0 and 1.
            exponentiate: Pass `True` for ratios, if the coefficients are logarithms.

        Returns:
            A row for each combination, with the columns of `tidy(df=True)`. `term` has its label.

        Examples:
            The slope under treatment:

            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + (years | id)", "examples/pbc.csv")
            >>> slope = fit.contrast({"treated": {"years": 1, "years:arm[T.penicillamine]": 1}})
            >>> slope[["term", "estimate", "conf_low", "conf_high"]].round(2)
                  term  estimate  conf_low  conf_high
            0  treated      0.18      0.14       0.21
        """
        labels, matrix = hypotheses.combinations(self._fitted, combinations, component, variance_advice(self._fitted))
        found = linear.combine(self._estimate, matrix)
        table = tables.of_combinations(labels, found, level)
        warn(linear.few_subjects_notes(self._estimate, found, table["term"].tolist(), "contrast"))
        if arguments.flag("exponentiate", exponentiate):
            tables.check_natural(self._fitted, table["component"].tolist())
            return tables.exponentiated(table, table["component"].tolist())
        return table

    def anova(self, type: int = 3, *, component: str = "mean") -> pd.DataFrame:
        """Test each term of the formula by F, with all its coefficients at once.

        No test depends on how the factors are coded. If empty cells change a test or leave none, a warning says so.

        Args:
            type: `3` tests a term's marginal means, with the other factors' levels weighted equally and the other
                covariates at zero, as lmerTest does. `2` tests it as if the terms that contain it were left out of the
                model, as `car::Anova` does.
            component: `"mean"` for the fixed effects, or `"variance"` or `"between"` for a model of a log variance.

        Returns:
            A row for each term but the intercept, with the columns `term`, `statistic`, `num_df`, `den_df` and
            `p_value`. The statistic is F. For a fit with z tests `den_df` is infinite, and the test is by chi-square.

        Examples:
            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + (years | id)", "examples/pbc.csv")
            >>> fit.anova().round(2)
                    term  statistic  num_df  den_df  p_value
            0      years     203.30       1  162.06     0.00
            1        arm       1.32       1  304.21     0.25
            2  years:arm       0.03       1  162.06     0.86
        """
        part = means.part_of(self._fitted, component, "anova")
        table, warnings = anova.anova(self._fitted, part, arguments.whole_number("type", type, 2, 3))
        warn(warnings)
        return table

    def emmeans(
        self,
        specs: str | Sequence[str] | None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        scale: str = "link",
        *,
        component: str = "mean",
    ) -> MarginalMeans:
        """Estimate marginal means, which are also called least-squares means or adjusted means.

        Each is the model's prediction for some values of the named predictors. The other factors are averaged over,
        and the covariates are held at their means over the rows used. A mean that needs an empty cell is NaN.

        Args:
            specs: The predictors whose values are to be compared, by the names of the data's columns: one, a list, or
                None for the overall mean. R's `"~ arm | visit"` works too.
            by: Further predictors, within each of whose values `contrast` compares.
            at: Values in place of a covariate's mean or all of a factor's levels, as `{"years": [0, 5]}`. Several
                values of a predictor that is not named are averaged over.
            weights: `"equal"` gives each level of the other factors the same weight, and `"proportional"` its share of
                all rows.
            scale: `"link"` is the model's own. `"response"` undoes a link, a function of the outcome such as `log(y)`,
                or the logarithm of a variance, after averaging.
            component: `"mean"` for the fixed effects, or `"variance"` or `"between"` for a model of a log variance.

        Returns:
            The means, to print, `tidy`, `contrast` or `plot`.

        Examples:
            Each arm's geometric mean after five years:

            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + age + (years | id)", "examples/pbc.csv")
            >>> fit.emmeans("arm", at={"years": 5}, scale="response").tidy().round(1)
                         arm  estimate  std_error     df  conf_low  conf_high
            0        control       4.3        0.6  232.5       3.3        5.6
            1  penicillamine       3.7        0.5  231.4       2.8        4.8
        """
        return MarginalMeans(means.marginal_means(self._fitted, specs, by, at, weights, scale, component))

    def emtrends(
        self,
        specs: str | Sequence[str] | None,
        var: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        scale: str = "link",
        *,
        component: str = "mean",
    ) -> MarginalMeans:
        """Estimate the slopes of the marginal means in a covariate, such as each arm's change in a year.

        A slope is the exact derivative, through any function, polynomial or spline of the covariate.

        Args:
            specs: The predictors whose slopes are to be compared, as for `emmeans`.
            var: The covariate, by the name of the data's column. Where the model is curved, `at` says where the slope
                is taken, and by default that is at the mean.
            by: Further predictors, within each of whose values `contrast` compares.
            at: Values in place of a covariate's mean or all of a factor's levels, as `{"years": [0, 5]}`.
            weights: `"equal"` or `"proportional"`, as for `emmeans`.
            scale: `"link"` is the model's own. `"response"` gives the slope of the mean that is transformed back.
            component: `"mean"` for the fixed effects, or `"variance"` or `"between"` for a model of a log variance.

        Returns:
            The slopes, to print, `tidy`, `contrast` or `plot`.

        Examples:
            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + (years | id)", "examples/pbc.csv")
            >>> fit.emtrends("arm", var="years").tidy()[["arm", "estimate", "conf_low", "conf_high"]].round(2)
                         arm  estimate  conf_low  conf_high
            0        control      0.18      0.14       0.21
            1  penicillamine      0.18      0.14       0.21
        """
        if not isinstance(var, str):
            raise DlongError(f"`var` must name the covariate whose slope is wanted, not {var!r}.")
        return MarginalMeans(means.marginal_means(self._fitted, specs, by, at, weights, scale, component, var))
