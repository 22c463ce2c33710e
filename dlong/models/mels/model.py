"""The location-scale model: its declaration, and its public function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.parameters import Parameter
from dlong.declaration.model import Model
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.formula.terms import INTERCEPT
from dlong.models.lmm.steps import KERNELS
from dlong.models.mels import fastregls, fit, plots, refits, space, steps
from dlong.models.mels.fast_kernels import pass_sums, start_sums
from dlong.models.mels.kernels import likelihood_sums
from dlong.models.mels.options import MelsOptions
from dlong.models.mels.prediction import ScalePredictor
from dlong.resampling.contracts import refits_contract
from dlong.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class Mels(MelsOptions, Model):
    """Each subject has normal effects on its mean and on its log variance."""

    contracts = (*steps.CONTRACTS, refits.CONTRACT, refits_contract("mels", iterations=steps.MAX_ITERATIONS))
    predictor = ScalePredictor
    refitter = refits.MelsRefitter
    plots = plots.PLOTS
    variance_test = 'dlong.mels(..., method="ml")'

    def check(self, specification: Specification) -> None:
        """Refuse what the method does not have, and random slopes where only an intercept has a meaning."""
        self.settle("association", self.association and self.scale)
        has_between, is_fast = self.between is not None, self.method == "fastregls"
        if not is_fast and self.iterations != 1:
            raise DlongError('`iterations` is for `method="fastregls"`. Maximum likelihood runs to convergence.')
        if is_fast and self.robust:
            raise DlongError('FastRegLS has no sandwich. Use `bootstrap` with `model="mels"`, or `method="ml"`.')
        if self.reml and (self.scale or is_fast):
            raise DlongError(
                "REML needs a Gaussian model, which this is only without a random scale. Leave out `reml`, or give "
                '`scale=False` with `method="ml"`.'
            )
        if is_fast and (has_between or not self.scale):
            lacked = "`between`" if has_between else "`scale=False`"
            raise DlongError(f'FastRegLS cannot fit a model with {lacked}. Leave that out, or use `method="ml"`.')
        if specification.parts["random"] != ((INTERCEPT,),) and (has_between or is_fast):
            what, remedy = ("`between`", "leave out `between`") if has_between else ("FastRegLS", 'use `method="ml"`')
            raise DlongError(
                f"{what} needs a random intercept alone. Write `(1 | {specification.subject})`, or {remedy}."
            )

    @property
    def kernels(self) -> Sequence[Callable[..., Any]]:
        return (*KERNELS, start_sums, pass_sums if self.method == "fastregls" else likelihood_sums)

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        if self.method == "fastregls":
            return fastregls.fit(runner, means, self)
        return fit.fit(runner, means, self, self.sandwich_correction)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return space.parameters(design, self)

    @property
    def title(self) -> str:
        fast = f"FastRegLS with {self.iterations} iteration{'s' * (self.iterations > 1)}"
        exact = "REML" if self.reml else "maximum likelihood"
        return f"Location-scale model by {exact if self.method == 'ml' else fast}"

    @property
    def without_likelihood(self) -> str | None:
        text = "FastRegLS has no likelihood to compare. Test its coefficients with `wald`."
        return None if self.method == "ml" else text

    def parameter_count(self, design: Design, given: Mapping[str, Any]) -> int:
        """The most that the options allow, since a reply is the same without the scale."""
        return len(replace(self, reml=False, scale=True, association=True).parameters(design))


def mels(
    formula: str,
    data: Any,
    variance: str = "~ 1",
    between: str | None = None,
    method: str = "ml",
    *,
    iterations: int = 1,
    association: bool = True,
    scale: bool = True,
    robust: bool = False,
    reml: bool = False,
    df: str = "satterthwaite",
    correction: str = "auto",
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a mixed-effects location-scale model, in which each subject has its own variance as well as its own level.

    Use it to learn which subjects are erratic and whether that goes with their level, as in ecological momentary
    assessment (EMA). The model is `y = X beta + Z b + e`, with `Var e = exp(W tau + a'b + omega)`. The location effects
    b, the scale effect omega and the errors are normal, and omega is independent of b. `dlong.wiser` assumes no
    distribution, but does not tell how much subjects differ in their variability.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        variance: The covariates of the log within-subject variance, such as `"~ t + arm"`. They may change in time.
        between: The covariates of the log between-subject variance, such as `"~ arm"` if one arm's subjects differ more
            than the other's. It needs a random intercept alone, which is then standardised as in MixRegLS.
        method: `"ml"` is exact maximum likelihood. `"fastregls"` is Gill and Hedeker's approximation, which is biased
            unless subjects have many rows. It needs a random intercept alone, and takes none of `between`, `robust` and
            `scale=False`.
        iterations: How many times FastRegLS alternates between the mean and the variance model. One usually suffices;
            try five if the errors are skewed. `method="ml"` refuses any other number than one.
        association: Whether a subject's variance may depend on its location effects, as when those with a high level
            also vary more. `False` fixes `a` at zero.
        scale: Whether subjects have variances of their own. `False` leaves out both `a` and omega, which gives the
            simpler model to test against with `dlong.compare`.
        robust: Pass `True` for cluster-robust (sandwich) standard errors in place of those from the observed
            information, if you doubt that the effects and errors are normal.
        reml: With `scale=False` the model is Gaussian, and `True` fits it by restricted maximum likelihood, as nlme
            does with `varIdent` or `varExp`. Use that with few subjects.
        df: `"satterthwaite"` gives t and F tests that allow for few subjects. `"asymptotic"` gives z and chi-square
            tests, which then reject too often.
        correction: With `robust`, `"auto"` corrects the sandwich for each subject's leverage where that can matter, and
            tests by t and F. `"always"` corrects it in a large sample too. `"none"` gives the plain one, with z tests.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit. `tidy()` has the fixed effects under the component `mean`, tau under `variance`, and `a` and the
        variance of omega under `scale`. `random_effects(data)` has each subject's omega in its column `scale`.

    Examples:
        Patients' log variances of albumin differ with a variance of about 0.4, and have no clear link to their level or
        slope.

        >>> fit = dlong.mels("albumin ~ years + (years | id)", "examples/pbc.csv", variance="~ arm")
        >>> fit.tidy().query("component == 'scale'")[["term", "estimate", "std_error"]].round(2)
                       term  estimate  std_error
        7  assoc(Intercept)     -0.34       0.26
        8      assoc(years)     -2.90       2.30
        9        var(scale)      0.39       0.07

    References:
        - Hedeker D, Mermelstein RJ, Demirtas H (2008). An application of a mixed-effects location scale model for
          analysis of ecological momentary assessment (EMA) data. *Biometrics* 64, 627-634.
        - Hedeker D, Nordgren R (2013). MIXREGLS: a program for mixed-effects location scale analysis. *Journal of
          Statistical Software* 52(12), 1-38.
        - Gill N, Hedeker D (2023). Fast estimation of mixed-effects location-scale regression models. *Statistics in
          Medicine* 42, 1430-1444.
    """
    return run(Mels, **locals())
