"""The result of `scm`: curves, their bands, and tests of their shape."""

from __future__ import annotations

import contextlib
import math
from typing import Any, cast

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.components.parameters import CURVES
from dlong.data.times import given_times, shown
from dlong.errors import DlongError, listed
from dlong.inference import hypotheses, linear
from dlong.inference.degrees import Jackknife
from dlong.inference.hypotheses import ChiSquare
from dlong.models.qif.fit import GoodnessOfFit
from dlong.models.qif.result import MarginalFit
from dlong.models.scm.fit import Smoothing
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import first_dependent, inverse, square_root
from dlong.results import display

_DEFAULT_TIMES = 101
_SUBJECTS_A_DEGREE = 20
_FEW_SUBJECTS = "With so few subjects for the coefficients of a curve, its tests may reject too often."
#: With fewer denominator degrees of freedom for each coefficient, a jackknife's 5% test may hardly ever reject.
_LEFT_A_DEGREE = 2
_TOO_FEW_SUBJECTS = (
    "The subjects are so few for the coefficients that the tests of {} are not reliable, and may miss a real effect. "
    "Use fewer `blocks`."
)
_STRIDE = 8  # along a curve's grid, for the fewest degrees of freedom


class ScmFit(MarginalFit):
    """A varying coefficient model, fitted by `dlong.scm`. It is a `Fit` with curves, and tests of their shape.

    It has no likelihood and no subject effects. So its `aic` is None, and it refuses `random_effects` and `simulate`.

    Examples:
        >>> data = dlong.simulate.scm_gaussian(subjects=300)
        >>> fit = dlong.scm("y ~ 0 + age", data, "~ 1 + arm + x", subject="id", time="t", blocks=4)
        >>> fit.edges.tolist(), fit.weighting
        ([0.0, 0.25, 0.5, 0.75, 1.0], 'block')
    """

    @property
    def edges(self) -> pd.Index:
        """The times at which the blocks begin, and the last one ends."""
        return shown(np.array(self._smoothing.basis.edges), self._smoothing.basis.clock)

    @property
    def weighting(self) -> str:
        """How the blocks' moments were weighted, as given or as `"auto"` chose: `"full"`, `"block"` or `"working"`."""
        return self._smoothing.weighting

    @property
    def penalty(self) -> float:
        """The weight of the curves' roughness, as given or as AIC or GCV chose it. More gives smoother curves."""
        return self._smoothing.penalty

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: how many coefficients the penalty leaves, the constant ones included."""
        return self._smoothing.edf

    def curves(self, times: Any = None, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Give each varying coefficient at chosen times, with pointwise intervals or a simultaneous band.

        Args:
            times: The times at which to evaluate the curves: numbers or datetimes, as in the data, and within the outer
                `edges`. By default 101 times span those evenly.
            level: The confidence level of the intervals, between 0 and 1.
            simultaneous: Pass `True` for a wider band that holds each whole curve at all times. Use it to say during
                which times an effect differs from zero.

        Returns:
            A row for each curve and time, with the columns `term`, `time`, `estimate`, `std_error`, `conf_low` and
            `conf_high`, on the scale of the link.

        Examples:
            >>> data = dlong.simulate.scm_gaussian(subjects=300)
            >>> fit = dlong.scm("y ~ 0 + age", data, "~ 1 + arm + x", subject="id", time="t", blocks=4)
            >>> fit.curves([0.6], simultaneous=True).round(2)
                    term  time  estimate  std_error  conf_low  conf_high
            0  Intercept   0.6     -0.02       0.05     -0.16       0.11
            1        arm   0.6      0.47       0.06      0.29       0.66
            2          x   0.6     -0.00       0.01     -0.03       0.03
        """
        basis, level = self._smoothing.basis, arguments.probability("level", level)
        simultaneous = arguments.flag("simultaneous", simultaneous)
        if times is None:
            times = shown(np.linspace(basis.edges[0], basis.edges[-1], _DEFAULT_TIMES), basis.clock)
        basis.check(times := given_times(times, "times"), "`times`")
        functions, tables = basis.matrix(times.values), []
        for k, name in enumerate(self._design.names("varying")):
            own = slice(k * basis.size, (k + 1) * basis.size)
            values, covariance = functions @ self._estimate.values[own], self._estimate.covariance[own, own]
            root = square_root(covariance) if np.isfinite(covariance).all() else np.full_like(covariance, np.nan)
            errors = np.linalg.norm(functions @ root, axis=1)
            if simultaneous:
                path = basis.matrix(basis.grid())
                factor: Any = _band_factor(path @ root, level, float(self._degrees(path[::_STRIDE], own).min()))
            else:
                factor = linear.critical_values(self._degrees(functions, own), level)
            table = {"term": name, "time": shown(times.values, basis.clock), "estimate": values, "std_error": errors}
            tables.append(
                pd.DataFrame(table).assign(conf_low=values - factor * errors, conf_high=values + factor * errors)
            )
        return pd.concat(tables, ignore_index=True)

    def test_zero(self, term: str) -> ChiSquare:
        """Test whether a covariate has any effect at any time, that is, whether its curve is zero throughout.

        It is Wald's test of the coefficients without the penalty. If the subjects are too few for it, the result's
        `note` says so.

        Args:
            term: The name of a curve as in `curves()`, or of a term in `varying`, such as a factor, to test all its
                curves at once.

        Returns:
            The F test, with the degrees of freedom that the fit's `correction` gives.

        Examples:
            >>> data = dlong.simulate.scm_gaussian(subjects=300)
            >>> fit = dlong.scm("y ~ 0 + age", data, "~ 1 + arm + x", subject="id", time="t", blocks=4)
            >>> test = fit.test_zero("arm")
            >>> test.df, test.p_value < 0.001
            (10, True)
        """
        return self._test(term, np.eye(self._smoothing.basis.size), "zero")

    def test_constant(self, term: str) -> ChiSquare:
        """Test whether a covariate's effect changes in time. If not, the term can move from `varying` to the formula.

        It is Wald's test that the curve is constant, on the coefficients without the penalty. If the subjects are
        too few for it, the result's `note` says so.

        Args:
            term: The name of a curve as in `curves()`, or of a term in `varying`, such as a factor, to test all its
                curves at once.

        Returns:
            The F test, with the degrees of freedom that the fit's `correction` gives.

        Examples:
            >>> data = dlong.simulate.scm_gaussian(subjects=300)
            >>> fit = dlong.scm("y ~ 0 + age", data, "~ 1 + arm + x", subject="id", time="t", blocks=4)
            >>> test = fit.test_constant("arm")
            >>> test.df, test.p_value < 0.001
            (9, True)
        """
        return self._test(term, np.diff(np.eye(self._smoothing.basis.size), axis=0), "constant")

    def _degrees(self, functions: Floats, curve: slice) -> Floats:
        """The degrees of freedom of these combinations of one curve's coefficients."""
        matrix = np.zeros((len(functions), len(self._estimate.values)))
        matrix[:, curve] = functions
        return linear.degrees_of(self._estimate, matrix)

    def _test(self, term: str, contrasts: Floats, shape: str) -> ChiSquare:
        smoothing, columns, sample = self._smoothing, self._design.columns["varying"], self._estimate.sample
        chosen = hypotheses.required(columns, term, "The fit has no curve")
        matrix, names = np.kron(np.eye(len(columns))[chosen], contrasts), listed(columns[k].name for k in chosen)
        own = slice(matrix.shape[1])
        distance = matrix @ smoothing.unpenalised[own]
        covariance = matrix @ smoothing.unpenalised_covariance[own, own] @ matrix.T
        if len(matrix) >= sample.subjects or first_dependent(covariance, 1e-12):
            raise DlongError(f"The subjects are too few to test {len(matrix)} coefficients. Use fewer `blocks`.")
        what = f"the curves of {names} are" if len(chosen) > 1 else f"the curve of {names} is"
        found = f"Wald test that {what} {shape}", float(distance @ inverse(covariance) @ distance), len(matrix)
        if not isinstance(rule := self._estimate.degrees.get(CURVES), Jackknife):
            note, left = _FEW_SUBJECTS * (sample.copies < _SUBJECTS_A_DEGREE * len(matrix)), sample.copies - len(matrix)
            if rule is None:
                return hypotheses.Hotelling(*found, note, subjects=sample.copies)
            return ChiSquare(*found, note, left, left / (sample.copies - 1))
        scale, df = rule.joint(matrix, smoothing.unpenalised_covariance[own, own])
        return ChiSquare(*found, _TOO_FEW_SUBJECTS.format(names) * (df < _LEFT_A_DEGREE * len(matrix)), df, scale)

    @property
    def _smoothing(self) -> Smoothing:
        return cast(Smoothing, self._estimate.details)

    @property
    def _goodness(self) -> GoodnessOfFit:
        return self._smoothing.goodness_of_fit

    def _with_bands(self, times: Any) -> pd.DataFrame:
        band = self.curves(times, simultaneous=True)
        return self.curves(times).assign(band_low=band["conf_low"], band_high=band["conf_high"])

    def _document(self) -> dict[str, Any]:
        tests = [{"term": term, "zero": zero, "constant": flat} for term, (zero, flat) in self._all_tests().items()]
        own = {name: getattr(self, name) for name in ("weighting", "penalty", "edf")}
        return (
            super()._document()
            | own
            | {"edges": self.edges.tolist(), "curve_tests": tests, "curves": self._with_bands(None)}
        )

    def _facts(self) -> list[str]:
        smoothing, edges = self._smoothing, self.edges
        basis, blocks = smoothing.basis, len(edges) - 1
        joins = f", matching in {'value and slope' if basis.smoothness else 'value'}" * (blocks > 1)
        chosen = f" by {given.upper()}" if isinstance(given := self._model.options["penalty"], str) else ""
        return [
            *super()._facts(),
            f"{blocks} block{'s' * (blocks > 1)} of {basis.span()}, degree {basis.degree}{joins}",
            f"{self.weighting.capitalize()} weighting of {smoothing.rank} moments; penalty {self.penalty:.3g}{chosen}; "
            f"{self.edf:.1f} effective coefficients",
        ]

    def _all_tests(self) -> dict[str, tuple[ChiSquare, ChiSquare]]:
        """Both tests of each curve for which the subjects suffice."""
        tests = {}
        for name in self._design.names("varying"):
            with contextlib.suppress(DlongError):
                tests[name] = self.test_zero(name), self.test_constant(name)
        return tests

    def _display(self, whole: bool) -> display.Display:
        tests, rows = self._all_tests(), []
        for name, values in self.curves().groupby("term", sort=False)["estimate"]:
            zero, constant = [test.p_value for test in tests.get(name, ())] or [math.nan] * 2
            rows.append((name, values.min(), values.max(), zero, constant))
        notes = dict.fromkeys(test.note for both in tests.values() for test in both if test.note)
        return super()._display(whole).with_curves(rows, *notes)


def _band_factor(path: Floats, level: float, df: float) -> float:
    """The c at which Rice's bound, `P(max |Z| > c) <= 2 Phi(-c) + L exp(-c^2 / 2) / pi`, is `1 - level`.

    Z is the standardised error of a curve, and L is the length of the path that the rows trace on the unit sphere.
    With finite degrees of freedom it is the same bound for a t process.
    """
    path = path / np.linalg.norm(path, axis=1, keepdims=True)
    length = 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(path, axis=0), axis=1) / 2, 1.0)).sum()
    low, high = 0.0, 40.0 if math.isinf(df) else 1e6
    for _ in range(80):
        middle = (low + high) / 2
        decay = middle**2 if math.isinf(df) else max(df - 1, df / 2) * math.log1p(middle**2 / df)
        chance = float(linear.p_values(np.array(middle), df)) + length * math.exp(-decay / 2) / math.pi
        low, high = (middle, high) if chance > 1 - level else (low, middle)
    return high
