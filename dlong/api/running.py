"""Running a model on the user's data."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from dlong.api.cautions import model_warnings
from dlong.components.aliasing import without_aliased
from dlong.components.estimate import Estimate
from dlong.data.sources import is_study, open_source
from dlong.declaration.model import Fitted, Model
from dlong.engine import settings
from dlong.engine.dask_runner import dask_runner
from dlong.engine.executor import local_cores
from dlong.engine.journal import Journal, JournaledRunner
from dlong.engine.monitor import Monitor
from dlong.errors import warn
from dlong.formula.design import Design
from dlong.jit.ahead import compiling_ahead
from dlong.results.fit import Fit

Extra = TypeVar("Extra")


def run(
    declaration: type[Model], /, data: Any, storage_options: Mapping[str, Any] | None = None, **arguments: Any
) -> Fit:
    """A model's public function: from its arguments to its fit."""
    model = declaration(**arguments)
    return Fit._of(run_with(lambda *given: (model.fit(*given), None), model, model.name, data, storage_options)[0])


def run_with(
    estimator: Callable[[Any, Mapping[str, float]], tuple[Estimate, Extra]],
    model: Model,
    title: str,
    data: Any,
    storage_options: Mapping[str, Any] | None,
) -> tuple[Fitted, Extra]:
    """Give an estimator a runner and the scan's means. The warnings about the data come before the estimate's own."""
    with _runner(model, title, data, storage_options) as runner, contextlib.closing(Monitor(title, runner)) as monitor:
        runner.watch = monitor
        estimate, extra = without_aliased(estimator, runner, model.scan(runner))
        texts = (*getattr(runner, "notes", ()), *model_warnings(runner, model, estimate.sample))
        if model.inference.get("df") == "asymptotic":  # also of a corrected sandwich
            estimate = replace(estimate, degrees={})
        estimate = replace(estimate, warnings=(*texts, *estimate.warnings), history=monitor.history)
        warn(estimate.warnings)
    return Fitted(model, runner.rounds, replace(runner.design, is_fitted=True), estimate), extra


@contextlib.contextmanager
def _runner(model: Model, title: str, data: Any, storage_options: Mapping[str, Any] | None) -> Iterator[Any]:
    if is_study(data):
        from dlong.federation.study import Study  # which loads the cryptography

        study = data if isinstance(data, Study) else Study(data)
        with study._runner(model, Design(model.specification)) as across_sites:
            yield across_sites
        return
    folder, source = settings.journal_folder(), open_source(data, storage_options)
    design = Design(model.specification.for_columns(source.names))
    with compiling_ahead(model.kernels, local_cores()), dask_runner(source, design, title) as runner:
        subject = model.described(design)
        yield runner if folder is None else JournaledRunner(runner, Journal(folder, subject, runner.fingerprint()))
