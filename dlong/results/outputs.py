"""Tables about rows and subjects, in memory or written by partition. A `Predictor` gives their numbers."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlong.components.checks import outcome_name
from dlong.components.estimate import Sample
from dlong.data.batches import Batch, among_missing
from dlong.data.checks.ids import Unmatched
from dlong.data.pieces import IDS, Source
from dlong.data.rows import Rows
from dlong.engine.partition import build_partition
from dlong.engine.row_runner import Job
from dlong.engine.summary import Summary, added
from dlong.engine.writing import Destination
from dlong.errors import DlongError, warn
from dlong.formula.design import Design
from dlong.formula.specification import columns_of
from dlong.formula.values import as_numbers
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.covariance import Structure
from dlong.results.delivery import Output, rows_at_hand

_BEYOND = (
    "Some rows that lack a value have a level, a combination of levels or a time that no fitted row has. The fit says "
    "nothing of those, so their `population` and `fitted` are missing."
)


class Asked(NamedTuple):
    """What `predict` is asked for."""

    kind: str
    interval: str | None = None
    level: float = 0.95

    @property
    def is_of_subject(self) -> bool:
        """Whether it rests on the subjects' own outcomes."""
        return self.kind.startswith("subject")

    @property
    def is_variance(self) -> bool:
        """Whether it is a variance, and not a mean."""
        return self.kind.endswith("variance")


def predict(
    predictor: Any, data: Any, asked: Asked, observed: Any = None, keep: Any = (), out: Destination | None = None
) -> Any:
    """A series, or with an interval a table, unless it is written."""
    predictor.check(asked, observed is not None)
    source, design = rows_at_hand(data, predictor.storage_options), predictor.reads(asked)
    if (keep := _names(keep)) and out is None:
        raise DlongError("`keep` names columns to write to `out`. In memory, add the result to your own table.")
    job = Job(design, functools.partial(_predicted, predictor, asked, design), grouped=False)
    output = Output(source, job, "predicting")
    if asked.is_of_subject:
        output = _of_subjects(output, predictor, observed)
        output = output if observed is not None else _among_those_fitted(output, predictor)
    if out is not None:
        output = _with_ids(output, predictor)
        output.write(out, _inputs(design, source), keep)
        return None
    table = output.by_row()
    name = "variance" if asked.is_variance else outcome_name(predictor.design)
    return table if asked.interval else table["estimate"].rename(name)


def augment(predictor: Any, data: Any, observed: Any, keep: Any, out: Destination | None) -> pd.DataFrame | None:
    """Without the outcome there are no residuals, and without observed rows then no subject's own fitted values."""
    own = Asked("subject" if predictor.has_subjects else "population")
    predictor.check(own, observed is not None)
    source, whole = rows_at_hand(data, predictor.storage_options), predictor.design
    has_outcome, population = _has_outcome(whole, source), predictor.reads(Asked("population"))
    can_fit = has_outcome or observed is not None or not predictor.has_subjects
    fitted = predictor.reads(own) if can_fit else None
    measured = _changed(fitted, outcome=whole.specification.outcome) if fitted and has_outcome else None
    compute = _Augmenting(predictor, own, population, fitted, measured)
    design = fitted or population
    if measured:  # rows without an outcome are predicted too
        optional = tuple(set(measured.specification.columns) - set(design.specification.columns))
        design = _changed(measured, optional=optional)
    output = Output(source, Job(design, compute, grouped=False), "augmenting")
    if can_fit and predictor.has_subjects:
        output = _of_subjects(output, predictor, observed)
    elif not can_fit:
        message = (
            f"The data lacks the outcome `{outcome_name(whole)}`, from which the subjects' effects are estimated, so "
            "`fitted` and `residual` are missing. Pass rows that have it as `observed=` or --observed, or ask "
            "`predict` for the population's mean alone."
        )
        warn([message])
    columns = [name for name in _inputs(whole, source) if name in source.names]
    output = _with_ids(output, predictor)
    if out is None:
        return output.by_row([*columns, *_names(keep)])
    output.write(out, columns, _names(keep))
    return None


def random_effects(predictor: Any, data: Any, covariance: bool, out: Destination | None) -> pd.DataFrame | None:
    """A row for each subject. In memory they are in the order of their ids."""
    predictor.check(Asked("subject"))
    _require_outcome(predictor.design, source := rows_at_hand(data, predictor.storage_options))
    compute = functools.partial(_effects, predictor, covariance)
    job = Job(predictor.observed_design, compute, grouped=True, least_tasks=predictor.least_tasks)
    output = Output(source, job, "random effects")
    if out is not None:
        output.write(out)
        return None
    table = output.by_subject()
    return table.set_index(table.columns[0]).rename_axis(predictor.design.specification.subject).sort_index()


# What a task does with a batch


def _predicted(predictor: Any, asked: Asked, design: Design, batch: Batch, observed: Batch) -> dict[str, Floats]:
    rows = batch.rows(design)
    if asked.interval is None:
        return {"estimate": among_missing(predictor.values(asked, design, rows, observed), rows.kept)}
    found = predictor.interval(asked, design, rows, observed)
    return {name: among_missing(values, rows.kept) for name, values in found._asdict().items()}


def _effects(predictor: Any, covariance: bool, batch: Batch, observed: Batch) -> dict[str, Any]:
    (ids, means, covariances), names = predictor.effects(batch), predictor.effect_names
    columns = {IDS: ids, **dict(zip(names, means.T, strict=False))}
    if covariance:
        structure = Structure((len(names),))  # effects that are uncorrelated a priori are not so here
        columns |= dict(zip(structure.labels(names), structure.vector(covariances).T, strict=True))
    return columns


@dataclass(frozen=True)
class _Augmenting:
    """The designs are those of the rows that have each value, or None if none has it."""

    predictor: Any
    own: Asked
    population: Design
    fitted: Design | None
    measured: Design | None

    def __call__(self, batch: Batch, observed: Batch) -> dict[str, Floats]:
        """A fit never sees the levels of the rows that it drops, so those rows must not stop the others."""
        try:
            return self._columns(batch, observed)
        except DlongError:
            if self.measured is None or not (is_beyond := self._is_beyond(batch)).any():
                raise
        batch.notes.add(_BEYOND)
        found = self._columns(replace(batch, table=batch.table.filter(~is_beyond)), observed)
        return {name: among_missing(values, ~is_beyond) for name, values in found.items()}

    def _columns(self, batch: Batch, observed: Batch) -> dict[str, Floats]:
        population = _predicted(self.predictor, Asked("population"), self.population, batch, observed)["estimate"]
        fitted = outcome = np.full(len(batch), np.nan)
        if self.fitted and self.own.is_of_subject:
            fitted = _predicted(self.predictor, self.own, self.fitted, batch, observed)["estimate"]
        elif self.fitted:
            fitted = population
        if self.measured and (node := self.measured.specification.outcome):
            rows = batch.rows(self.measured)
            outcome = among_missing(as_numbers(rows.evaluator(self.measured).value(node), node), rows.kept)
        return {"population": population, "fitted": fitted, "residual": outcome - fitted}

    def _is_beyond(self, batch: Batch) -> Bools:
        assert self.measured
        is_beyond, is_complete = np.zeros(len(batch), bool), batch.rows(self.measured).used
        for design in filter(None, [self.population, self.fitted]):
            rows = batch.rows(design)
            is_beyond[rows.used] |= self.predictor.is_beyond(rows, design)
        return is_beyond & ~is_complete


# What a job needs of its sources


def _of_subjects(output: Output, predictor: Any, observed: Any) -> Output:
    """With whole subjects in each batch, beside the rows from which their effects are estimated."""
    job, design = replace(output.job, grouped=True, least_tasks=predictor.least_tasks), predictor.observed_design
    if observed is None:
        _require_outcome(design, output.source)
        return replace(output, job=replace(job, design=design))
    _require_outcome(design, source := rows_at_hand(observed, predictor.storage_options))
    job = replace(job, observed=(source, design), tally=_unmatched)
    return replace(output, job=job, warnings=lambda found: functools.reduce(operator.add, found).warnings())


def _unmatched(rows: Rows, observed: Rows) -> Unmatched:
    return Unmatched.of(rows.ids, observed.ids)


def _among_those_fitted(output: Output, predictor: Any) -> Output:
    """With a warning if outcomes that the fit never saw are about to predict themselves."""
    fitted, weights = predictor.estimate.sample, predictor.design.specification.weights
    is_comparable = weights is None or weights in output.source.names
    design = _changed(output.job.design, weights=weights if is_comparable else None)

    def warnings(tallies: Sequence[Summary]) -> list[str]:
        if not (found := added(*tallies))["counts"][1]:
            return []
        sample = Sample.of(found["counts"], found["totals"], fitted.outcome_mean)
        if sample.rows == fitted.rows and (sample.has_outcome_of(fitted) or not is_comparable):
            return []
        return [
            "These rows are not those of the fit, or not all of them, and the subjects' effects are estimated from "
            f"their own outcomes `{outcome_name(design)}`, so the predictions look better than any forecast would. To "
            "predict from the rows of the fit, pass those as `observed=`. If this is what you mean, pass these rows as "
            "`observed=` too."
        ]

    tally = functools.partial(_totals, _changed(design, parts={}), fitted.outcome_mean)
    return replace(output, job=replace(output.job, design=design, tally=tally), warnings=warnings)


def _totals(design: Design, centre: float, rows: Rows, observed: Rows) -> Summary:
    partition = build_partition(rows, design)
    return Summary(counts=partition.counts(), totals=partition.totals(centre))


def _with_ids(output: Output, predictor: Any) -> Output:
    """It reads the ids even if it does not need them, unless the data has none."""
    whole, names = predictor.design.specification, output.source.names
    if not set(whole.inputs([whole.subject], names)) <= set(names):
        return output
    return replace(output, job=replace(output.job, design=_changed(output.job.design, subject=whole.subject)))


def _changed(design: Design, **changes: Any) -> Design:
    return replace(design, specification=replace(design.specification, **changes))


def _inputs(design: Design, source: Source) -> list[str]:
    """The source's columns that a design reads, beside the ids."""
    own = design.specification
    return own.inputs([*own.columns, *filter(None, [own.time])], source.names)


def _has_outcome(design: Design, source: Source) -> bool:
    own = design.specification
    return set(own.inputs(columns_of(own.responses[0]), source.names)) <= set(source.names)


def _require_outcome(design: Design, source: Source) -> None:
    if not _has_outcome(design, source):
        raise DlongError(
            f"A fit holds no subjects, so their effects are estimated from the outcome `{outcome_name(design)}`, which "
            "this data lacks. Pass rows that have it; to `predict`, as `observed=`."
        )


def _names(keep: Any) -> list[str]:
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    if not all(isinstance(name, str) for name in names):
        raise DlongError(f"`keep` must be the name of a column, or a list of names, not {keep!r:.60}.")
    return names
