"""The methods of `Fit` that test and combine its coefficients. They need no data."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dlong import arguments
from dlong.inference import hypotheses, linear, tables
from dlong.inference.hypotheses import ChiSquare
from dlong.inference.likelihood_ratio import variance_advice
from dlong.results.base import FitBase


class Testing(FitBase):
    """Tests, contrasts and marginal means."""

    def wald(self, *terms: Any, component: str = "mean", value: Any = 0.0) -> ChiSquare:
        """Test several coefficients at once, or a contrast of them, by Wald's test.

        Use it for all levels of a factor or all columns of a spline. It does not hold for a variance component; test
        that with `dlong.compare`.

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
            (2, 0.51)
            >>> round(fit.wald({"arm": 1, "years:arm": 5}).p_value, 2)
            0.41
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
            The slope in the placebo arm:

            >>> fit = dlong.lmm("log(bilirubin) ~ years * arm + (years | id)", "examples/pbc.csv")
            >>> slope = fit.contrast({"placebo": {"years": 1, "years:arm[T.placebo]": 1}})
            >>> slope[["term", "estimate", "conf_low", "conf_high"]].round(2)
                  term  estimate  conf_low  conf_high
            0  placebo      0.18      0.14       0.21
        """
        labels, matrix = hypotheses.combinations(self._fitted, combinations, component, variance_advice(self._fitted))
        table = tables.of_combinations(labels, linear.combine(self._estimate, matrix), level)
        if arguments.flag("exponentiate", exponentiate):
            tables.check_natural(self._fitted, table["component"].tolist())
            return tables.exponentiated(table, table["component"].tolist())
        return table
