"""Running a model on the user's data."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from dlong.api.models import Model
from dlong.data.sources import is_study, open_source
from dlong.engine import settings
from dlong.engine.dask_runner import dask_runner
from dlong.engine.journal import Journal, JournaledRunner
from dlong.engine.monitor import Monitor
from dlong.engine.scan import freeze
from dlong.errors import DlongWarning
from dlong.formula.design import Design
from dlong.formula.levels import level_warnings
from dlong.models.catalogue import MODELS
from dlong.models.estimate import Estimate
from dlong.models.nglmm import fit as nglmm
from dlong.models.nglmm.mixtures import fit as mixtures
from dlong.models.nglmm.mixtures import laws
from dlong.models.qif import fit as qif
from dlong.models.resampling import fit as resampling
from dlong.models.resampling.across_sites import check_plan
from dlong.models.resampling.plan import Plan
from dlong.models.scm import fit as scm
from dlong.results.curves import ScmFit
from dlong.results.fit import Fit
from dlong.results.marginal import QifFit
from dlong.results.process import ProcessFit
from dlong.results.resampled import ResampledFit


def fit(model: Model, data: Any, storage_options: Mapping[str, Any] | None) -> Fit:
    """Fit a model to all subjects."""
    with _runner(model, model.name, data, storage_options) as runner:
        estimate = MODELS[model.name].fit(runner, freeze(runner), model.options)
        estimate = _finished(estimate, runner)
    return Fit(model.name, runner.rounds, model.options, runner.design, estimate)


def resample(model: Model, plan: Plan, data: Any, storage_options: Mapping[str, Any] | None) -> ResampledFit:
    """Fit a model and its replicates. The journal is the plain fit's, since each request states its plan."""
    if is_study(data):
        check_plan(plan, model.options)
    with _runner(model, plan.method, data, storage_options) as runner:
        estimate, replicates = resampling.fit(runner, freeze(runner), model.name, model.options, plan)
        estimate = _finished(estimate, runner)
    return ResampledFit(model.name, runner.rounds, model.options, runner.design, estimate, replicates)


def fit_qif(model: Model, data: Any, storage_options: Mapping[str, Any] | None) -> QifFit:
    """Fit by quadratic inference functions."""
    with _runner(model, model.name, data, storage_options) as runner:
        estimate, misfit = qif.fit(runner, freeze(runner), model.options)
        estimate = _finished(estimate, runner)
    return QifFit(model.name, runner.rounds, model.options, runner.design, estimate, misfit)


def fit_scm(model: Model, data: Any, storage_options: Mapping[str, Any] | None) -> ScmFit:
    """Fit curves."""
    with _runner(model, model.name, data, storage_options) as runner:
        estimate, smoothing = scm.fit(runner, model.options)
        estimate = _finished(estimate, runner)
    return ScmFit(model.name, runner.rounds, model.options, runner.design, estimate, smoothing)


def fit_nglmm(model: Model, data: Any, storage_options: Mapping[str, Any] | None) -> ProcessFit:
    """Fit a mixed model with a process."""
    with _runner(model, model.name, data, storage_options) as runner:
        if laws.is_gaussian(model.options):
            estimate, sampling = nglmm.fit(runner, freeze(runner), model.options["process"]), None
        else:
            estimate, sampling = mixtures.fit(runner, freeze(runner), model.options)
        estimate = _finished(estimate, runner)
    return ProcessFit(model.name, runner.rounds, model.options, runner.design, estimate, sampling)


@contextlib.contextmanager
def _runner(model: Model, title: str, data: Any, storage_options: Mapping[str, Any] | None) -> Iterator[Any]:
    with (
        _plain_runner(model, title, data, storage_options) as runner,
        contextlib.closing(Monitor(title, runner)) as monitor,
    ):
        runner.watch = monitor
        yield runner


@contextlib.contextmanager
def _plain_runner(model: Model, title: str, data: Any, storage_options: Mapping[str, Any] | None) -> Iterator[Any]:
    design, folder = Design(model.specification), settings.journal_folder()
    if is_study(data):
        from dlong.federation.study import Study  # which loads the cryptography

        study = data if isinstance(data, Study) else Study(data)
        with study._runner(model.name, model.options, design) as across_sites:
            yield across_sites
        return
    with dask_runner(open_source(data, storage_options), design, title) as runner:
        subject = {"model": model.name, "options": model.options, "design": design.to_json()}
        yield runner if folder is None else JournaledRunner(runner, Journal(folder, subject, runner.fingerprint()))


def _finished(estimate: Estimate, runner: Any) -> Estimate:
    """With its history, and with the warnings about the data before its own. All warnings are given."""
    design = runner.design
    texts = (*getattr(runner, "notes", ()), *level_warnings(design.levels, design.specification.variables))
    estimate = replace(estimate, warnings=(*texts, *estimate.warnings), history=runner.watch.history)
    for text in estimate.warnings:
        warnings.warn(text, DlongWarning, stacklevel=4)
    return estimate
