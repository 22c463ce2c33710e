"""The bag of little bootstraps and the ordinary bootstrap, with their arguments as users see them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from dlong import arguments, registry
from dlong.api.running import run_with
from dlong.data.sources import is_study
from dlong.declaration.model import Model
from dlong.declaration.options import declared
from dlong.errors import DlongError, listed, suggestion
from dlong.resampling import fit as resampling
from dlong.resampling.across_sites import check_plan
from dlong.resampling.plan import CENTRES, Plan
from dlong.resampling.result import ResampledFit


def blb(
    formula: str,
    data: Any,
    model: str = "lmm",
    subsets: int = 10,
    subset_size: int | None = None,
    replicates: int = 200,
    seed: int = 0,
    *,
    parametric: bool = False,
    center: str = "full",
    tolerance: float | None = None,
    max_subsets: int = 200,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> ResampledFit:
    """Fit a mixed model, with intervals by the bag of little bootstraps.

    Use it for a bootstrap's intervals, which assume neither normal errors nor a correct variance model, when the data
    is too large for `dlong.bootstrap` or lies at a study's sites. It draws small subsets of the N subjects, and
    resamples each up to the full size.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        model: The estimator to resample is `"lmm"`, `"wiser"` or `"mels"`.
        subsets: How many subsets are drawn. More of them lower the intervals' Monte Carlo error.
        subset_size: How many subjects each subset has. The default is N^0.6, but at least 200 and ten for each
            parameter, and at most N. Raise it if a factor has a rare level.
        replicates: How many replicates are fitted in each subset. Intervals beyond 95% need more.
        seed: The same seed gives the same answer, whatever the partitions and workers.
        parametric: Pass `True` to simulate normal outcomes from the fit, in place of reweighting the subjects. The
            intervals then rest on the model.
        center: `"full"` puts the intervals around the exact fit to all subjects. `"subsets"` is the paper's algorithm,
            whose estimate is the mean of the replicates. It needs no full fit, but in large data its centre errs by
            several standard errors.
        tolerance: Give a share, such as 0.02, to add subsets until the Monte Carlo error of each 95% interval's width
            is at most this share of it. They are added `subsets` at a time, which must then be five or more.
        max_subsets: With `tolerance`, the number of subsets at which the search stops with a warning.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.
        **options: The model's own arguments, such as `reml`, `variance` or `weights`, are passed on to it.

    Returns:
        The fit, whose standard errors and percentile intervals come from the replicates. Its `derive` gives intervals
        for functions of the parameters.

    Examples:
        The errors of these simulated data are skewed, and their true variance is 4.

        >>> scenario = dlong.simulate.blb_gamma
        >>> fit = dlong.blb(scenario.formula, scenario(subjects=2000, visits=5), subsets=5, replicates=100)
        >>> fit.tidy()[["term", "estimate", "conf_low", "conf_high"]].tail(1).round(1)
                     term  estimate  conf_low  conf_high
        23  var(Residual)       4.1       3.9        4.4

    References:
        - Kleiner A, Talwalkar A, Sarkar P, Jordan MI (2014). A scalable bootstrap for massive data. *Journal of the
          Royal Statistical Society, Series B* 76, 795-816.
        - Zhou X, Zhou JJ, Zhou H (2021). Bag of little bootstraps for massive and distributed longitudinal data.
          *Statistical Analysis and Data Mining*.
    """
    subsets = arguments.whole_number("subsets", subsets, least=1 if tolerance is None else 5)
    plan = Plan(
        "blb",
        subsets,
        None if subset_size is None else arguments.whole_number("subset_size", subset_size, least=2),
        *_shared(replicates, seed, parametric),
        arguments.choice("center", center, CENTRES),
        None if tolerance is None else arguments.probability("tolerance", tolerance, example=0.02),
        arguments.whole_number("max_subsets", max_subsets, least=1 if tolerance is None else subsets),
    )
    return _resample(_model(model, formula, options), plan, data, storage_options)


def bootstrap(
    formula: str,
    data: Any,
    model: str = "lmm",
    replicates: int = 1000,
    seed: int = 0,
    *,
    parametric: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> ResampledFit:
    """Fit a mixed model, with intervals by the cluster bootstrap, which resamples whole subjects.

    Use it for intervals of variance components, or of functions of the parameters, that assume neither normal errors
    nor a correct variance model. All subjects must fit in one process's memory. For larger data, or in a study, use
    `dlong.blb`.

    Args:
        formula: The outcome, the fixed effects and the random effects, in lme4's syntax with one grouping factor.
            `"y ~ t + arm + (t | id)"` gives each subject a random intercept and a random slope.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`.
        model: The estimator to resample is `"lmm"`, `"wiser"` or `"mels"`.
        replicates: How many replicates are fitted. More of them steady the intervals' ends, and
            `ResampledFit.monte_carlo_error` tells whether they suffice.
        seed: The same seed gives the same answer, whatever the partitions and workers.
        parametric: Pass `True` to simulate normal outcomes from the fit, as lme4's `bootMer` does, in place of drawing
            subjects. The intervals then rest on the model.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.
        **options: The model's own arguments, such as `reml`, `variance` or `weights`, are passed on to it.

    Returns:
        The fit, with the model's own estimates, and standard errors and percentile intervals from the replicates. Its
        `derive` gives intervals for functions of the parameters.

    Examples:
        >>> fit = dlong.bootstrap("log(bilirubin) ~ years + (1 | id)", "examples/pbc.csv", replicates=200)
        >>> fit.tidy()[["term", "estimate", "conf_low", "conf_high"]].round(2)
                     term  estimate  conf_low  conf_high
        0       Intercept      0.57      0.46       0.69
        1           years      0.10      0.07       0.12
        2  var(Intercept)      1.20      1.05       1.32
        3   var(Residual)      0.24      0.21       0.27

    References:
        - Efron B (1979). Bootstrap methods: another look at the jackknife. *Annals of Statistics* 7, 1-26.
    """
    plan = Plan("bootstrap", 1, None, *_shared(replicates, seed, parametric))
    return _resample(_model(model, formula, options), plan, data, storage_options)


def _shared(replicates: int, seed: int, parametric: bool) -> tuple[int, int, bool]:
    return (
        arguments.whole_number("replicates", replicates, least=2),
        arguments.whole_number("seed", seed, least=0),
        arguments.flag("parametric", parametric),
    )


def _model(name: str, formula: str, options: Mapping[str, Any]) -> Model:
    known = {model: sorted(declared(own).keys() - {"formula"}) for model, own in registry.with_refits().items()}
    name = arguments.choice("model", name, list(known))
    if (option := next((own for own in options if own not in known[name]), None)) is not None:
        owners = [model for model, own in known.items() if option in own]
        remedy = f"It belongs to {listed(owners)}; name one in `model`." if owners else suggestion(option, known[name])
        raise DlongError(f"The model `{name}` has no option `{option}`. {remedy}")
    model = registry.declaration(name)(formula=formula, **options)
    if idle := [own for own in model.inference if getattr(model.asymptotic(), own) != options.get(own) is not None]:
        raise DlongError(
            f"`{idle[0]}` has no part here, since tests and intervals come from the replicates. Leave it out."
        )
    return model.asymptotic()


def _resample(model: Model, plan: Plan, data: Any, storage_options: Mapping[str, Any] | None) -> ResampledFit:
    """The plan is no part of the model. Each request states it, so the journal is the plain fit's."""
    if is_study(data):
        check_plan(plan, model)
    estimator = functools.partial(resampling.fit, model=model, plan=plan)
    fitted, replicates = run_with(estimator, model, plan.method, data, storage_options)
    return ResampledFit(*fitted, replicates)
