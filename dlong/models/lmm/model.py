"""The linear mixed model: its declaration, and its public function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.gaussian.kernels import equation_sums
from dlong.components.parameters import Parameter
from dlong.declaration.model import Model
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.models.lmm import fit, steps
from dlong.models.lmm.options import LmmOptions
from dlong.models.lmm.refits import LmmRefitter
from dlong.resampling import gaussian
from dlong.resampling.contracts import refits_contract
from dlong.results.fit import Fit
from dlong.results.prediction import MixedPredictor


@dataclass(frozen=True, kw_only=True)
class Lmm(LmmOptions, Model):
    """`y = X beta + Z b + e`, with normal effects and errors."""

    contracts = (*steps.CONTRACTS, *gaussian.CONTRACTS, refits_contract("lmm"))
    predictor = MixedPredictor
    refitter = LmmRefitter
    without_likelihood = None

    def check(self, specification: Specification) -> None:
        if self.df == "kenward-roger" and self.robust:
            raise DlongError(
                "Kenward and Roger's method adjusts model-based standard errors, and `robust` asks for a sandwich, "
                "which has degrees of freedom of its own. Leave out one of `df` and `robust`."
            )
        if self.df == "kenward-roger" and not self.reml:
            raise DlongError("Kenward and Roger's method needs REML. Leave out one of `df` and `reml=False`.")

    @property
    def kernels(self) -> Sequence[Callable[..., Any]]:
        return (*steps.KERNELS, *[equation_sums] * self.robust)

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        correction = self.sandwich_correction if self.robust else None
        return fit.fit(runner, means, reml=self.reml, df=self.df, correction=correction)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return fit.parameters(design)

    @property
    def title(self) -> str:
        return f"Linear mixed model by {'REML' if self.reml else 'maximum likelihood'}"


def lmm(
    formula: str,
    data: Any,
    reml: bool = True,
    *,
    weights: str | None = None,
    robust: bool = False,
    df: str = "satterthwaite",
    correction: str = "auto",
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a linear mixed model, with fixed effects for the population and random effects for each subject.

    Use it to learn how the mean of a continuous outcome changes, and how much subjects differ. Visits may be irregular,
    or missing at random. The model is `y = X beta + Z b + e`, with `b ~ N(0, Sigma)` and `e ~ N(0, sigma^2 I)`. Its t
    and F tests allow for few subjects.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        reml: Restricted maximum likelihood (REML) gives less biased variances. Pass `False`, for maximum likelihood, to
            compare models with different fixed effects by `dlong.compare` or AIC.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        robust: Pass `True` for cluster-robust (sandwich) standard errors, which hold even if the covariance model is
            wrong. The estimates stay the same.
        df: The degrees of freedom of the t and F tests. `"satterthwaite"` is lmerTest's default. `"kenward-roger"` also
            enlarges the standard errors, as many trial protocols ask; it needs REML. `"asymptotic"` gives z and
            chi-square tests, which reject too often with few subjects.
        correction: With `robust`, `"auto"` corrects the sandwich for each subject's leverage where that can matter, and
            tests by t and F. `"always"` corrects it in a large sample too. `"none"` gives the plain one, with z tests.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit. Print it for a summary. `tidy()` has the fixed effects under the component `mean` and the variances
        under `random` and `residual`, and `random_effects(data)` has each subject's BLUPs.

    Examples:
        Reactions slow by 10.5 ms with each day of short sleep.

        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> fit.tidy()[["term", "estimate", "std_error"]].head(2).round(1)
                term  estimate  std_error
        0  Intercept     251.4        6.8
        1       Days      10.5        1.5

    References:
        - Laird NM, Ware JH (1982). Random-effects models for longitudinal data. *Biometrics* 38, 963-974.
        - Patterson HD, Thompson R (1971). Recovery of inter-block information when block sizes are unequal.
          *Biometrika* 58, 545-554.
        - Bates D, Mächler M, Bolker B, Walker S (2015). Fitting linear mixed-effects models using lme4. *Journal of
          Statistical Software* 67(1), 1-48.
    """
    return run(Lmm, **locals())
