"""The estimators as users call them: check the arguments, open the data, and run the model's loop."""

from __future__ import annotations

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from dlong import arguments
from dlong.data.sources import open_source
from dlong.engine import settings
from dlong.engine.dask_runner import dask_runner
from dlong.engine.journal import Journal, JournaledRunner
from dlong.engine.scan import freeze
from dlong.engine.steps import Runner
from dlong.errors import DlongError, DlongWarning
from dlong.formula.design import Design
from dlong.formula.specification import Specification, specify
from dlong.models.estimate import Estimate
from dlong.models.lmm import fit as lmm_model
from dlong.models.wiser import fit as wiser_model
from dlong.results.fit import Fit


def lmm(
    formula: str,
    data: Any,
    reml: bool = True,
    *,
    weights: str | None = None,
    robust: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit the linear mixed model `y = X beta + Z b + e`, with `b ~ N(0, Sigma)` and `e ~ N(0, sigma^2 I)`.

    Args:
        formula: In lme4's syntax with one grouping factor, such as `"y ~ t + arm + (t | id)"`.
        data: A pandas, Polars, Arrow or Dask table, a path, glob or URL, or a store. Rows may be in any order.
        reml: Restricted maximum likelihood if true, and maximum likelihood if false.
        weights: A column of frequency weights: a subject of weight 2 counts as two such subjects.
        robust: Cluster-robust (sandwich) standard errors in place of model-based ones.
        storage_options: For fsspec, if `data` is a URL.
    """
    options = {"reml": arguments.flag("reml", reml), "robust": arguments.flag("robust", robust)}
    estimator = functools.partial(lmm_model.fit, reml=options["reml"], robust=options["robust"])
    return _fit("lmm", specify(formula, weights=weights), estimator, options, data, storage_options)


def wiser(
    formula: str,
    data: Any,
    variance: str = "~ 1",
    *,
    reweightings: int | None = None,
    start: str | Fit | Mapping[str, Mapping[str, float]] | None = None,
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit WiSER: `E y = X beta` and `Var y = Z Sigma Z' + diag(exp(W tau))`, with sandwich standard errors.

    Args:
        formula: The mean and the random effects in lme4's syntax, such as `"y ~ t + arm + (t | id)"`.
        data: A pandas, Polars, Arrow or Dask table, a path, glob or URL, or a store. Rows may be in any order.
        variance: The terms of the log within-subject variance, such as `"~ t + arm"`.
        reweightings: How often to update the working covariance. By default until nothing changes; the paper
            uses 2.
        start: `"least-squares"` (the paper's, and the default with `reweightings`), `"moments"`, an earlier fit,
            or values as `{component: {term: value}}`. The converged estimator needs none.
        weights: A column of frequency weights: a subject of weight 2 counts as two such subjects.
        storage_options: For fsspec, if `data` is a URL.
    """
    if reweightings is not None:
        reweightings = arguments.whole_number("reweightings", reweightings, least=1)
    values = _start_values(start)
    recorded = values if not isinstance(values, Mapping) else [[*label, value] for label, value in values.items()]
    estimator = functools.partial(wiser_model.fit, reweightings=reweightings, start=values)
    specification = specify(formula, variance="~ 1" if variance is None else variance, weights=weights)
    return _fit(
        "wiser", specification, estimator, {"reweightings": reweightings, "start": recorded}, data, storage_options
    )


def _start_values(start: Any) -> wiser_model.Start:
    if start is None or isinstance(start, str):
        return start if start is None else arguments.choice("start", start, wiser_model.START_NAMES)
    if isinstance(start, Fit):
        return {
            (row.component, row.term): row.estimate for row in start.tidy().itertuples() if row.component != "residual"
        }
    if isinstance(start, Mapping) and all(isinstance(part, Mapping) for part in start.values()):
        values = {(str(name), str(term)): value for name, part in start.items() for term, value in part.items()}
        if all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values.values()):
            return {label: float(value) for label, value in values.items()}
    raise DlongError(
        '`start` must be "least-squares", "moments", a fit, or finite numbers by component and term, as in '
        '{"variance": {"Intercept": 0.0, "t": 0.1}}.'
    )


def _fit(
    model: str,
    specification: Specification,
    estimator: Callable[..., Estimate],
    options: Mapping[str, Any],
    data: Any,
    storage_options: Mapping[str, Any] | None,
) -> Fit:
    design, folder = Design(specification), settings.journal_folder()
    with dask_runner(open_source(data, storage_options), design, model) as data_runner:
        runner: Runner = data_runner
        if folder is not None:
            subject = {"model": model, "options": options, "design": design.to_json()}
            runner = JournaledRunner(data_runner, Journal(folder, subject, data_runner.fingerprint()))
        estimate = estimator(runner, freeze(runner))
    for text in estimate.warnings:
        warnings.warn(text, DlongWarning, stacklevel=3)
    return Fit(model, runner.rounds, options, runner.design, estimate)
