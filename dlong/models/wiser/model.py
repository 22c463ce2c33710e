"""WiSER: its declaration, and its public function."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dlong import arguments
from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.gaussian.kernels import equation_sums
from dlong.components.parameters import RESIDUAL, Parameter, parameters_of
from dlong.declaration.model import Model
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.models.lmm.steps import KERNELS
from dlong.models.wiser import fit, steps
from dlong.models.wiser.options import START_NAMES, WiserOptions
from dlong.models.wiser.refits import WiserRefitter
from dlong.resampling import gaussian
from dlong.resampling.contracts import refits_contract
from dlong.results.fit import Fit
from dlong.results.prediction import MixedPredictor


@dataclass(frozen=True, kw_only=True)
class Wiser(WiserOptions, Model):
    """The mean and the within-subject variance, by the method of moments."""

    contracts = (*steps.CONTRACTS, *gaussian.CONTRACTS, refits_contract("wiser", reweightings=100))
    predictor = MixedPredictor
    refitter = WiserRefitter
    standard_errors = "sandwich"
    without_likelihood = "WiSER has no likelihood to compare. Test its coefficients with `wald`."
    variance_test = "dlong.mels(formula, data, variance, scale=False)"

    def check(self, specification: Specification) -> None:
        if isinstance(self.start, str):
            arguments.choice("start", self.start, START_NAMES)
        elif self.start is not None:
            self.settle("start", _rows(self.start))

    @property
    def kernels(self) -> Sequence[Callable[..., Any]]:
        return (*KERNELS, equation_sums)

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        start = (
            {(part, term): value for part, term, value in self.start} if isinstance(self.start, list) else self.start
        )
        return fit.fit(runner, means, reweightings=self.reweightings, start=start, correction=self.correction)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return parameters_of(design, *fit.PARTS)

    @property
    def title(self) -> str:
        count = self.reweightings
        return "WiSER run to convergence" if count is None else f"WiSER with {count} reweighting{'s' * (count > 1)}"


def wiser(
    formula: str,
    data: Any,
    variance: str = "~ 1",
    *,
    reweightings: int | None = None,
    start: str | Fit | Mapping[str, Mapping[str, float]] | None = None,
    correction: str = "auto",
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit WiSER, a mixed model with a regression for the within-subject variance that assumes no distribution.

    Use it to learn what makes a subject's measurements more variable, as those of blood pressure or glucose. The model
    is `E y = X beta` and `Var y = Z Sigma Z' + diag(exp(W tau))`, fitted by the method of moments. Its standard
    errors are a sandwich, corrected for few subjects. It has no likelihood, so test terms with `Fit.wald`.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        variance: The covariates of the log within-subject variance, such as `"~ t + arm"`. They may change in time. By
            default the variance is constant.
        reweightings: How many times the working covariance is updated. By default that goes on until nothing changes.
            Give 2 to follow the paper and WiSER.jl.
        start: Where the search begins, which matters with `reweightings`; a fit to convergence needs none. Give
            `"least-squares"` (the paper's, and the default with `reweightings`), `"moments"`, an earlier fit, or values
            as `{component: {term: value}}`.
        correction: `"auto"` corrects the sandwich for each subject's leverage where that can matter, and tests by t
            and F. `"always"` corrects it in a large sample too. `"none"` gives the plain sandwich, with z tests.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit. `tidy()` has the fixed effects under the component `mean`, and tau under `variance`. The exponential of
        a coefficient there is a ratio of within-subject variances.

    Examples:
        One g/dl more of albumin multiplies the within-subject variance of log bilirubin by exp(-0.68), or about half.

        >>> formula = "log(bilirubin) ~ years + albumin + (years | id)"
        >>> fit = dlong.wiser(formula, "examples/pbc.csv", variance="~ years + albumin")
        >>> fit.tidy().query("component == 'variance'")[["term", "estimate", "std_error"]].round(2)
                term  estimate  std_error
        3  Intercept      0.38       0.55
        4      years     -0.06       0.02
        5    albumin     -0.68       0.17

    References:
        - German CA, Sinsheimer JS, Zhou J, Zhou H (2022). WiSER: robust and scalable estimation and inference of
          within-subject variances from intensive longitudinal data. *Biometrics* 78, 1313-1327.
    """
    return run(Wiser, **locals())


def _rows(start: Any) -> list[list[Any]]:
    """Component, term and value, from a fit, from values by component and term, or from such rows."""
    if isinstance(start, Fit):
        found = zip(start._estimate.parameters, start._estimate.values.tolist(), strict=True)
        return [[*own.label, value] for own, value in found if own != RESIDUAL]
    if isinstance(start, Mapping) and all(isinstance(part, Mapping) for part in start.values()):
        start = [[name, term, value] for name, part in start.items() for term, value in part.items()]
    is_table = isinstance(start, list) and all(isinstance(row, list) and len(row) == 3 for row in start)
    if is_table and all(isinstance(value, numbers.Real) and math.isfinite(value) for *_, value in start):
        return [[str(name), str(term), float(value)] for name, term, value in start]
    raise DlongError(
        '`start` must be "least-squares", "moments", a fit, or finite numbers by component and term, as in '
        '{"variance": {"Intercept": 0.0, "t": 0.1}}.'
    )
