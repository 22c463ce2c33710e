"""The mixed model with a process: its declaration, and its public function."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast, get_type_hints

import numpy as np

from dlong import arguments
from dlong.api.running import run
from dlong.components.contracts import Sizes
from dlong.components.estimate import Estimate
from dlong.components.parameters import Parameter
from dlong.declaration.model import Model
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.kinds import INTEGER, as_table, of_type, record, require, table
from dlong.models.lmm.steps import KERNELS
from dlong.models.nglmm import fit, plots, steps
from dlong.models.nglmm.kernels import whiten
from dlong.models.nglmm.mixtures import fit as mixtures
from dlong.models.nglmm.mixtures import laws
from dlong.models.nglmm.mixtures import steps as sampler_steps
from dlong.models.nglmm.mixtures.kernels import sample_scores
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.models.nglmm.mixtures.report import Sampling
from dlong.models.nglmm.options import CHOICES, NglmmOptions
from dlong.models.nglmm.prediction import ProcessPredictor
from dlong.models.nglmm.processes import KAPPA
from dlong.models.nglmm.result import ProcessFit


@dataclass(frozen=True, kw_only=True)
class Nglmm(NglmmOptions, Model):
    """If all parts are normal the likelihood is exact. Otherwise a sampler maximises it."""

    contracts = (*steps.CONTRACTS, sampler_steps.CONTRACT)
    result = ProcessFit
    predictor = ProcessPredictor
    plots = plots.PLOTS

    @property
    def is_gaussian(self) -> bool:
        """Whether all parts are normal."""
        return laws.is_gaussian(vars(self))

    def check(self, specification: Specification) -> None:
        if self.process == "none" and self.driver != "normal":
            raise DlongError(f'`driver` is "{self.driver}", but there is no process to drive. Name one in `process`.')
        if self.mixing == "subject" and self.noise == "normal":
            raise DlongError('`mixing="subject"` needs noise that is a mixture. Use `noise="nig"` or `noise="t"`.')
        if self.reml and not self.is_gaussian:
            raise DlongError("REML needs a Gaussian model. Leave out `reml`, or make all three parts normal.")
        self.settle("skew", _skewed(self.skew, vars(self)))
        if self.time is None and self.process != "none":
            raise DlongError(
                f'The process `{self.process}` runs in time, so `time` must name a column. Or give `process="none"`.'
            )

    @property
    def options(self) -> dict[str, Any]:
        """The sampler's play no part in an exact fit."""
        exact = ("process", "reml", *CHOICES)
        return {name: value for name, value in super().options.items() if name in exact or not self.is_gaussian}

    @property
    def kernels(self) -> Sequence[Callable[..., Any]]:
        return (*KERNELS, whiten, *[sample_scores] * (not self.is_gaussian))

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        if self.is_gaussian:
            return fit.fit(runner, means, self.process, reml=self.reml, df=self.df)
        return mixtures.fit(runner, means, self.options)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return laws.parameters(design, self.options)

    @property
    def title(self) -> str:
        kind, how = ("Gaussian", "") if self.is_gaussian else ("Non-Gaussian", "Monte Carlo ")
        method = "REML" if self.reml else f"{how}maximum likelihood"
        return f"{kind} mixed model with the process `{self.process}`, by {method}"

    @property
    def without_likelihood(self) -> str | None:
        text = "The sampler gives no value of the likelihood. Judge the distributions with `check`."
        return None if self.is_gaussian else text

    def check_nesting(self, other: Model) -> None:
        if isinstance(other, Nglmm) and "none" not in (self.process, other.process):
            first, second = ((own.process.partition("-")[0], own.specification.time) for own in (self, other))
            if first != second:
                raise DlongError("The fits have different processes or times, so neither is nested. Compare their AIC.")

    def saved(self, details: Sampling) -> dict[str, Any]:
        arrays = {"monte_carlo_errors": as_table(details.errors), "traces": as_table(details.traces)}
        return {"sampling": {"mesh": details.mesh._asdict(), "draws": details.draws, **arrays}}

    def loaded(self, document: Mapping[str, Any], design: Design) -> Sampling | None:
        if self.is_gaussian:
            return None
        n = len(parameters := self.parameters(design))
        mesh = record({name: of_type(kind) for name, kind in get_type_hints(Mesh).items()}, Mesh)
        kinds = {"mesh": mesh, "draws": INTEGER, "monte_carlo_errors": table(n), "traces": table(None, None, n)}
        sampling = Sampling(*require(document["sampling"], kinds).values())
        if not sampling.mesh.is_possible(KAPPA in parameters):
            raise ValueError("its mesh is impossible.")
        return sampling

    def check_loaded(self, estimate: Estimate) -> None:
        if not self.is_gaussian and not (
            np.isfinite(estimate.values).all() and estimate.values[estimate.positive].all()
        ):
            raise ValueError("it holds a variance or a shape of zero, or a value that is no number.")
        if not 0 < estimate.sample.outcome_deviation**2 < math.inf:
            raise ValueError("its outcome has no spread.")
        if "effects" in self.skew and np.linalg.slogdet(estimate.random_factor).sign == 0:
            raise ValueError("its skewed effects have a singular covariance.")

    def parameter_count(self, design: Design, given: Mapping[str, Any]) -> int:
        """The most that a step allows: two of the process, and for the sampler three `nu` and every `mu`."""
        sizes = Sizes.of(design)
        return sizes.parameters + 2 + (5 + sizes.q) * ("laws" in given)


def nglmm(
    formula: str,
    data: Any,
    time: str | None = None,
    process: str | None = "irw",
    effects: str = "normal",
    driver: str = "normal",
    noise: str = "normal",
    seed: int = 0,
    *,
    skew: bool | str | Sequence[str] = True,
    mixing: str = "observation",
    mesh: int = 1,
    chains: int = 4,
    tolerance: float = 0.1,
    reml: bool = False,
    df: str = "satterthwaite",
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> ProcessFit:
    """Fit a mixed model with serial correlation, whose random parts may be heavy-tailed or skewed.

    Use it for a long follow-up in which few subjects keep to a straight line, to learn where each is now and how fast
    it is changing; or to discount outliers. The model is `y = X beta + Z b + W(t) + e`, where each subject drifts along
    a continuous-time process W of its own. It is fitted by maximum likelihood. If all parts are normal that is exact,
    and `seed` and the five arguments after it play no part. Otherwise a sampler maximises the likelihood but gives no
    value of it, so there is no AIC.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        time: The column of times as numbers, or dates with a unit, such as `"years(visit, entry)"`. Times may be
            irregular or tied. A random walk starts at time zero, and takes none below it. Without a process only
            `ProcessFit.track` needs a time.
        process: `"irw"`, an integrated random walk, lets each subject's slope wander, and `"rw"`, Brownian motion, its
            level. `"exponential"` is the stationary Ornstein-Uhlenbeck process, or continuous-time AR(1). `"matern"` is
            stationary and smooth; in `"matern-asymmetric"` a jump of the driver acts only afterwards. `"none"` leaves
            the process out. `"rw"` and `"exponential"` have no slope to track. With normal parts, choose by AIC.
        effects: The distribution of the random effects is `"normal"`, or `"nig"` (normal inverse Gaussian) to allow for
            unusual subjects.
        driver: The distribution of the shocks that move the process is `"normal"`, or, to let it jump, `"nig"`, `"gal"`
            (generalised asymmetric Laplace) or `"cauchy"`.
        noise: The distribution of the measurement error is `"normal"`, or `"nig"` or `"t"` to discount outliers.
        seed: The same seed gives the sampler the same result. Before you publish a shape, fit again with another.
        skew: Whether the parts that are `"nig"` or `"gal"` may be skewed. Pass `False` to keep all symmetric, or name
            those that may be, as in `["noise"]`.
        mixing: With `"observation"`, single readings may be outliers. With `"subject"`, all of a subject's noise shares
            one mixing variable, so each subject has its own variance. That needs `"nig"` or `"t"` noise.
        mesh: Into how many pieces each cell of the process's mesh is cut. Only a driver's tails depend on it. Fit again
            with 2 to see whether the default is fine enough.
        chains: How many chains, at least two, search for the point from which the last rounds start.
        tolerance: The Monte Carlo error to aim for in the fixed effects, in standard errors. Other parameters may have
            three times this. Halving it takes up to four times the draws.
        reml: If all parts are normal, pass `True` for restricted maximum likelihood. Use that with few subjects, unless
            you compare fixed effects by `dlong.compare` or AIC.
        df: If all parts are normal, `"satterthwaite"` gives t and F tests that allow for few subjects. `"asymptotic"`
            gives z and chi-square tests, as the sampler always does.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit, which can also `track` subjects and `check` the distributions. `tidy()` has the fixed effects under the
        component `mean`, the process's parameters under `process`, and tails and skewness under `shape`.

    Examples:
        A wandering slope lowers the AIC of the model of log bilirubin by 94.

        >>> formula, data = "log(bilirubin) ~ years + (years | id)", "examples/pbc.csv"
        >>> fit = dlong.nglmm(formula, data, time="years", process="irw")
        >>> round(fit.aic), round(dlong.nglmm(formula, data, process="none").aic)
        (2970, 3064)

    References:
        - Diggle PJ, Sousa I, Asar Ö (2015). Real-time monitoring of progression towards renal failure in primary care
          patients. *Biostatistics* 16, 522-536.
        - Asar Ö, Bolin D, Diggle PJ, Wallin J (2020). Linear mixed effects models for non-Gaussian continuous repeated
          measurement data. *Journal of the Royal Statistical Society, Series C* 69, 1015-1065.
    """
    return cast(ProcessFit, run(Nglmm, **locals()))


def _skewed(skew: Any, options: laws.Options) -> list[str]:
    able = laws.skewable(options)
    if not isinstance(skew, str | list | tuple | set):
        return able if arguments.flag("skew", skew) else []
    named = [arguments.choice("skew", part, list(CHOICES)) for part in ([skew] if isinstance(skew, str) else skew)]
    for part in named:
        if part not in able:
            raise DlongError(f'`skew` names the {part}, but "{options[part]}" is symmetric. Use `{part}="nig"`.')
    return [part for part in able if part in named]
