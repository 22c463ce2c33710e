"""The runner that maps steps over partitions with Dask."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dlong.data.checks.findings import Findings, checked_rows
from dlong.data.columns import to_bytes
from dlong.data.elapsed import WithElapsed
from dlong.data.grouping import Portion
from dlong.data.pieces import IDS, Piece, Request, Source
from dlong.data.rows import Rows, complete_rows
from dlong.data.sampling import Subsets
from dlong.data.sources import require_columns
from dlong.engine import checking
from dlong.engine.blame import explained, texts_of
from dlong.engine.cache import EARLY_SHARE, Budget, Handle, Recipe
from dlong.engine.executor import Executor, Graph, open_executor
from dlong.engine.layout import Layout, lay_out
from dlong.engine.margins import margin_sums
from dlong.engine.steps import ROWS, Step, View
from dlong.engine.subsets import Task, add_tasks, waves
from dlong.engine.summary import Summary, added, to_json
from dlong.errors import ColumnError, DlongError
from dlong.formula.design import Design
from dlong.formula.levels import refuse_spoilt_numbers
from dlong.formula.specification import columns_of
from dlong.formula.subjects import subject_columns
from dlong.formula.syntax import Name
from dlong.formula.uses import computed_with, dates_in
from dlong.numerics.newton import Watch, unwatched
from dlong.spelling import looks_numeric

_PEEK_ROWS = 2_000
_SAMPLED = 6  # partitions


@dataclass(frozen=True)
class _Stage:
    """A view with its parameters. Two stages with the same key build the same value."""

    view: View
    key: Any
    build: Callable[[Any], Any]


class DaskRunner:
    """Runs steps on one source. It keeps the last view that a step read, as far as the budget allows."""

    def __init__(self, source: Source, design: Design, executor: Executor, grouped: bool) -> None:
        specification = design.specification
        self.design, self.rounds = design, 0
        self.watch: Watch = unwatched
        self.task_bytes = executor.allowance.task_bytes
        spans = specification.spans(source.names)
        self._source, self._executor = WithElapsed(source, spans) if spans else source, executor
        self._request = Request(
            specification.columns,
            specification.subject,
            executor.piece_bytes,
            design.text_columns(),
            grouped,
            time=specification.time,
            optional=specification.optional,
            numbers=computed_with(specification),
            bare=frozenset(node.name for node in specification.variables if isinstance(node, Name)),
            dates=dates_in(specification),
            keeps_gaps=specification.keeps_gaps,
        )
        require_columns(source, specification.inputs(self._request.names, source.names))
        self._checked = specification.inputs(self._request.values, source.names)
        self._findings: Findings | None = None
        self._id_notes: list[str] = []
        self._kept: list[Any] = []
        self._kept_keys: list[Any] = []
        self._portions = 1
        self._early: _Early | None = None
        self._unchecked = set(self._request.bare - self._request.as_text)

    @functools.cached_property
    def layout(self) -> Layout:
        """The source's pieces. Nothing is read until a step needs them."""
        return lay_out(self._source, self._request, self._executor, self._early)

    @property
    def notes(self) -> Sequence[str]:
        """The warnings from reading the source and from the checks of its rows, as far as those have been done."""
        notes = list(self.layout.notes) if "layout" in self.__dict__ else []
        if (found := self._findings) is None:
            return notes
        specification, request = self.design.specification, self._request
        notes += [*self._id_notes, *found.warnings(request.bare, self.design.text_columns(), self._source.stacked)]
        if request.subject:
            outcomes = [name for node in specification.responses for name in columns_of(node)]
            notes += found.baselines(subject_columns(request.subject, self._source.names), outcomes)
        return notes

    def explanations(self, error: DlongError) -> list[str]:
        """What is known of the data that may be the true cause of an error."""
        if self._early and self._findings is None and "layout" in self.__dict__ and self.layout.early is not None:
            with contextlib.suppress(DlongError):  # the checks ride on the round that was spared
                self.design = self._early.design
                self._run("checking", self._early.step, {}, _add_in_tree)
        hints = self.layout.hints if "layout" in self.__dict__ else {}
        named = [hint for name, hint in hints.items() if re.search(rf"`{re.escape(name)}[`\[]", str(error))]
        return [*named, *(self.notes or (self._findings.account_of_losses() if self._findings else ()))]

    def reduce(self, step: Step, **parameters: Any) -> Summary:
        """One round. Summaries are added in a fixed tree, so the order in which tasks end changes nothing."""
        self.rounds += 1
        if not parameters and self._may_ride(step) and self.layout.early is not None:
            return self.layout.early
        return self._run(f"round {self.rounds}", step, parameters, _add_in_tree)[0]

    def map(self, step: Step, **parameters: Any) -> list[Any]:
        """The step's value for each partition, in order. This is for output about subjects or rows."""
        return self._run(step.name, step, parameters, lambda graph, step, values: values)

    def resample(self, step: Step, subsets: Subsets, batches: int, **parameters: Any) -> Summary:
        """One round on subsets of the subjects. What was kept of all subjects makes room for them."""
        self.rounds += 1
        self._kept, self._kept_keys = [], []
        complete, *builds = (stage.build for stage in self._stages(step, parameters))
        work = _Work(builds, step, step.own(parameters, self.design))
        task = Task(step.name, complete, work.build, work.apply, batches)
        data_bytes = sum(self.layout.rows) * (8 * len(self._request.names) + self.design.derived_bytes())
        found = []
        for wave in waves(subsets, data_bytes, self._executor.allowance.share):
            graph = Graph()
            picks, summaries = add_tasks(graph, self.layout.pieces, wave, task)
            found += self._executor.run(f"round {self.rounds}", graph, summaries, counted=[*picks, *summaries])[0]
        return added(*found)

    def peek(self, step: Step, **parameters: Any) -> Summary:
        """The step's summary of the first rows."""
        self._may_ride(step)
        layout, graph = self.layout, Graph(is_serial=True)
        piece = layout.pieces[next((k for k, rows in enumerate(layout.rows) if rows), 0)]
        builds = [stage.build for stage in self._stages(step, parameters)]
        task = graph.add("dlong-peek", _peek, piece, _Work(builds, step, step.own(parameters, self.design)))
        return self._executor.run("reading", graph, [task])[0][0]

    def sample(self, step: Step, share: float, **parameters: Any) -> Summary:
        """Of a few partitions that lie evenly apart, whatever is kept. This keeps nothing, and is no round."""
        stages, portions, graph = self._stages(step, parameters), self._portions_for(step), Graph()
        is_kept = self._kept and (self._kept_keys, self._portions) == ([stage.key for stage in stages], portions)
        starts = self._kept if is_kept else self._pieces(graph, portions)
        count = min(max(_SAMPLED, math.ceil(share * len(starts))), len(starts))
        own = step.own(parameters, self.design) | {"stride": max(round(count / len(starts) / share), 1)}
        work = _Work([] if is_kept else [stage.build for stage in stages], step, own)
        values = [
            graph.add(step.name, _apply, starts[(2 * k + 1) * len(starts) // (2 * count)], work) for k in range(count)
        ]
        return self._executor.run("starting", graph, _add_in_tree(graph, step, values), counted=values)[0][0]

    def fold(self, name: str, of_piece: Callable[[Piece], Any], merge: Callable[..., Any]) -> Any:
        """A function of each piece with its incomplete rows, merged in a fixed tree."""
        return self._executor.fold("picking", name, of_piece, merge, self.layout.pieces)

    def fingerprint(self) -> Any:
        """Plain data that changes when the source does."""
        if (known := self._source.fingerprint()) is not None:
            return known
        return self._executor.map("hashing", "dlong-digest", _digest, self.layout.pieces)

    def close(self) -> None:
        """Let go of everything that is kept."""
        self._kept = []
        self.__dict__.pop("layout", None)

    def _may_ride(self, step: Step) -> bool:
        """Whether a shuffle takes this step on its way, which spares a pass. Only the first step can come in time."""
        if "layout" not in self.__dict__ and step.by_row and not self.design.specification.weights:
            self._early = _Early(step, self.design, replace(self._request, subject=None))
        return self._early is not None and self._early.step is step and self._early.design is self.design

    def _run(
        self, label: str, step: Step, parameters: Mapping[str, Any], combine: Callable[..., list[Any]]
    ) -> list[Any]:
        stages = self._stages(step, parameters)
        keys = [stage.key for stage in stages]
        portions = self._portions_for(step)
        usable = keys[:1] if step.with_margins else keys  # margins are sums of the rows themselves
        if usable[: len(self._kept_keys)] != self._kept_keys or portions != self._portions:
            self._kept, self._kept_keys, self._portions = [], [], portions
        graph = Graph(is_serial=portions * len(self.layout.pieces) == 1)
        starts = self._kept or self._pieces(graph, portions)
        missing = stages[len(self._kept_keys) :]
        work = _Work([stage.build for stage in missing], step, step.own(parameters, self.design))
        if not missing:
            values = [graph.add(step.name, _apply, start, work) for start in starts]
            return self._executor.run(label, graph, combine(graph, step, values), counted=values)[0]

        if step.with_margins:
            work = replace(work, margins=functools.partial(margin_sums, design=self.design))
        if is_first := self._findings is None:  # nothing is kept yet, so the first stage makes the rows
            weights = self.design.specification.weights
            request = replace(self._request, joined=self.layout.joined)
            check = functools.partial(checked_rows, request=request, weights=weights, names=self._checked)
            work = replace(work, check=check)
        built = [graph.add(step.name, _build_and_apply, start, work, self._executor.budget) for start in starts]
        views = [graph.add(f"dlong-{step.view.name}", operator.itemgetter(0), own) for own in built]
        shares_tree = is_first and combine is _add_in_tree  # tasks of their own would cost more than the checks do
        result = operator.itemgetter(1, 2) if shares_tree else operator.itemgetter(1)
        values = [graph.add(f"{step.name}-result", result, own) for own in built]
        wanted = [checking.add_with_summaries(graph, step, values)] if shares_tree else combine(graph, step, values)
        if is_first and not shares_tree:
            found = [graph.add("dlong-findings", operator.itemgetter(2), own) for own in built]
            wanted = [*wanted, checking.add_conclusion(graph, found)]
        results, self._kept = self._executor.run(label, graph, wanted, views, values)
        self._kept_keys = keys
        if is_first:
            *results, self._findings = results[0] if shares_tree else results
            self._id_notes = checking.id_warnings(self._findings, self.layout, self._request.subject, self._executor)
        return results

    def _check_factors(self) -> None:
        """Levels that are all numbers may be text only because of a word in a row that is dropped."""
        for name in sorted(self._unchecked) if self.design.levels else ():
            self._unchecked.remove(name)
            levels = self.design.levels.get(str(Name(name)))
            if levels and levels.kind == "text" and all(map(looks_numeric, levels.labels)):
                texts = texts_of(self.layout.pieces, name, self._executor)
                if not all(map(looks_numeric, texts)):
                    refuse_spoilt_numbers(Name(name), texts)

    def _stages(self, step: Step, parameters: Mapping[str, Any]) -> list[_Stage]:
        """What builds the step's view from a piece, first to last."""
        self._check_factors()
        stages = []
        for view in step.view.lineage:
            if view.build is None:
                weights = self.design.specification.weights
                build, key = functools.partial(complete_rows, request=self._request, weights=weights), None
            else:
                used = view.used(parameters, self.design)
                build, key = functools.partial(view.build, **used), to_json(used)
            stages.append(_Stage(view, (view.name, key), build))
        return stages

    def _portions_for(self, step: Step) -> int:
        """Into how many parts to cut each piece, since dummies and splines can dwarf the columns behind them."""
        least = math.ceil(step.least_tasks / len(self.layout.rows))
        if step.view is ROWS:
            return least
        return max(
            math.ceil(self.design.derived_bytes() * max(self.layout.rows) / (2 * self._request.piece_bytes)), least
        )

    def _pieces(self, graph: Graph, portions: int) -> list[Any]:
        if portions == 1:
            return self.layout.pieces
        grouped = self._request.grouped
        return [
            graph.add("dlong-portion", Portion, p, k, portions, grouped)
            for p in self.layout.pieces
            for k in range(portions)
        ]


@contextlib.contextmanager
def dask_runner(source: Source, design: Design, title: str, *, grouped: bool = True) -> Iterator[DaskRunner]:
    """A runner for one fit or prediction. When it ends, for whatever reason, its caches and scratch files go."""
    with open_executor(title) as executor:
        runner = DaskRunner(source, design, executor, grouped)
        with explaining(runner, source, executor):
            yield runner


@contextlib.contextmanager
def explaining(runner: DaskRunner, source: Source, executor: Executor) -> Iterator[None]:
    """Add to an error what is known of the data, and close the runner."""
    with contextlib.closing(runner):
        try:
            yield
        except ColumnError as error:
            raise explained(error, source, executor) from None
        except DlongError as error:
            if explanations := runner.explanations(error):
                error.args = ("\n".join([str(error), *explanations]), *error.args[1:])
            raise


@dataclass(frozen=True)
class _Work:
    """What one round does to each partition. In the first, `check` makes the rows, and looks at them on the way."""

    builds: Sequence[Callable[[Any], Any]]
    step: Step
    parameters: Mapping[str, Any]
    check: Callable[..., tuple[Rows, Findings]] | None = None
    margins: Callable[[Rows], Summary] | None = None

    def build(self, value: Any) -> Any:
        return _through(self.builds, value)

    def apply(self, value: Any, **more: Any) -> Any:
        return self.step.function(value, **self.parameters, **more)


@dataclass(frozen=True)
class _Early:
    """A step on rows that are not yet grouped. Plain numbers need no scan, and errors are left to an ordinary round."""

    step: Step
    design: Design
    request: Request

    def __call__(self, table: pa.Table) -> Summary | None:
        kinds = (table[name].type for name in self.request.columns)
        are_numbers = all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in kinds)
        if self.step.by_row and not (
            are_numbers and all(isinstance(n, Name) for n in self.design.specification.variables)
        ):
            with contextlib.suppress(DlongError):
                rows = complete_rows(
                    table.filter(table[IDS].is_valid()) if table[IDS].null_count else table, self.request, None
                )
                return self.step.by_row(rows, self.design) + Summary(dropped=table[IDS].null_count)
        return None


def _through(builds: Sequence[Callable[[Any], Any]], value: Any) -> Any:
    for build in builds:
        value = build(value)
    return value


def _apply(start: Handle, work: _Work) -> Any:
    return work.apply(work.build(start.get()))


def _build_and_apply(start: Handle, work: _Work, budget: Budget) -> tuple[Handle, Any, Findings | None]:
    view = work.step.view
    share = EARLY_SHARE if view is ROWS else 1.0
    to_keep = isinstance(start, Piece) and not view.costly and budget.has_room(share)
    value, found = start.get_to_keep() if to_keep else start.get(), None  # type: ignore[attr-defined]
    builds, early = work.builds[bool(work.check) :], list[tuple[Any, Any]]()
    if work.check:

        def first(rows: Rows) -> None:
            early.append((built := _through(builds, rows), work.apply(built)))

        value, found = work.check(value, first=first if work.step.finds_ends else None)
        early[:] = [] if value.ends is None else early
    margins = []
    for build in builds:  # here, so that each stage's input is freed
        margins += [work.margins(value)] if work.margins and isinstance(value, Rows) else []
        value = early[0][0] if early else build(value)
    recipe = None if view.costly else Recipe(functools.partial(_through, work.builds), start)
    return budget.keep(value, share, recipe), added(early[0][1] if early else work.apply(value), *margins), found


def _peek(piece: Piece, work: _Work) -> Summary:
    return work.apply(work.build(piece.head(_PEEK_ROWS)))


def _digest(piece: Piece) -> str:
    return hashlib.sha256(to_bytes(piece.get())).hexdigest()


def _add_in_tree(graph: Graph, step: Step, summaries: list[Any]) -> list[Any]:
    return [graph.fold(f"{step.name}-sum", added, summaries)]
