"""Steps, the views of a partition that they read, and the runner that an estimator sees."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from dlong.data.sampling import Subsets
from dlong.engine.partition import build_partition
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.numerics.newton import Watch

#: What a step may use where the runner does not know the budget.
SOME_TASK_BYTES = 256_000_000


@dataclass(frozen=True)
class View:
    """Something derived from a piece of the data, which a runner may keep between rounds or build again.

    `build` takes the parent's value and the request's parameters named in `uses`; `design` is always one of a
    request's parameters. The value has an `nbytes` attribute. What does not fit in memory is built again in each
    round, unless the view is `costly`: then the value is a named tuple of arrays, and goes to disk.
    """

    name: str
    parent: View | None
    build: Callable[..., Any] | None
    uses: tuple[str, ...] = ()
    costly: bool = False

    @property
    def lineage(self) -> list[View]:
        """The views through which this one is built, and then itself."""
        return [*(self.parent.lineage if self.parent else ()), self]

    def used(self, parameters: Mapping[str, Any], design: Design) -> dict[str, Any]:
        """What `build` takes of a request's parameters."""
        return {name: design if name == "design" else parameters[name] for name in self.uses}


#: The complete rows, grouped by subject. Only the runner knows how to build them.
ROWS = View("rows", None, None)
#: The design columns.
PARTITION = View("design", ROWS, build_partition, uses=("design",))


@dataclass(frozen=True)
class Step:
    """A named, pure function of one view of a partition and a few small parameters.

    Journals refer to a step by name, so a step whose meaning changes needs a new name. A step that does much with each
    row asks for `least_tasks`, so that even a small table keeps the cores busy. The summary of a step that is
    `with_margins` also has the sums from which `keep_margins` takes the covariates' means.
    """

    name: str
    view: View
    function: Callable[..., Any]
    with_design: bool
    least_tasks: int = 1
    with_margins: bool = False
    #: Whether it or its view fills a partition's `ends`, which spares the checks a pass of their own through memory.
    finds_ends: bool = False
    #: Gives the entries that need no grouping by subject, if those are all that a fit without weights reads.
    by_row: Callable[..., Any] | None = None

    def own(self, parameters: Mapping[str, Any], design: Design) -> dict[str, Any]:
        """What `function` takes of a request's parameters."""
        used = {name for view in self.view.lineage for name in view.uses}
        own = {name: value for name, value in parameters.items() if name not in used}
        return {**own, "design": design} if self.with_design else own

    def __reduce__(self) -> tuple[Any, ...]:
        return _import_step, (self.function.__module__, self.name)


_REGISTRY: dict[str, Step] = {}


def step(
    name: str,
    view: View = PARTITION,
    *,
    with_design: bool = False,
    least_tasks: int = 1,
    with_margins: bool = False,
    finds_ends: bool = False,
    by_row: Callable[..., Any] | None = None,
) -> Callable[[Callable[..., Any]], Step]:
    """Register a function as a step. It gets the view's value, and the parameters that no view uses."""

    def register(function: Callable[..., Any]) -> Step:
        if name in _REGISTRY and _REGISTRY[name].function.__module__ != function.__module__:
            raise ValueError(f"there are two steps named {name}")
        _REGISTRY[name] = Step(name, view, function, with_design, least_tasks, with_margins, finds_ends, by_row)
        return _REGISTRY[name]

    return register


def _import_step(module: str, name: str) -> Step:
    importlib.import_module(module)
    return _REGISTRY[name]


class Runner(Protocol):
    """All that an estimator knows of the data."""

    #: What the partitions are built with. The scan sets it.
    design: Design
    #: How many times `reduce` has been called.
    rounds: int
    #: The memory that a step may use beside its partition.
    task_bytes: int
    #: What a search tells of its progress.
    watch: Watch

    def reduce(self, step: Step, **parameters: Any) -> Summary:
        """One round: the sum of the step's summaries over all partitions."""

    def peek(self, step: Step, **parameters: Any) -> Summary:
        """The step's summary of some rows, or of all: for hints that no answer depends on."""


@runtime_checkable
class SamplingRunner(Runner, Protocol):
    """A runner whose partitions are at hand, so that a look at a few costs far less than a round."""

    def sample(self, step: Step, share: float, **parameters: Any) -> Summary:
        """The step's sum over about this share of the subjects, for a start. The step takes one in every `stride`."""


class SubsetRunner(Runner, Protocol):
    """A runner that can also draw subsets of the subjects."""

    def resample(self, step: Step, subsets: Subsets, batches: int, **parameters: Any) -> Summary:
        """One round: the sum of the step's summaries over the subsets, each of which is one partition.

        The step runs `batches` times on each, and is told the numbers `subset` and `batch`.
        """


class Locality(NamedTuple):
    """What a site knows of itself. `secret` turns a seed into one that nobody else can work out."""

    subjects: int
    copies: float
    least_subset: int
    secret: Callable[[int], int]


class SiteStep(NamedTuple):
    """A named function of a site's own runner and its `Locality`, for work that is no sum over partitions."""

    name: str
    function: Callable[..., Summary]


def site_step(name: str) -> Callable[[Callable[..., Summary]], SiteStep]:
    """Name a function as such a step."""
    return lambda function: SiteStep(name, function)


@runtime_checkable
class SiteRunner(Runner, Protocol):
    """A runner whose subjects stay at their sites."""

    #: Each site's reply to the scan.
    scans: Mapping[str, Summary]

    def by_site(self, step: SiteStep, **parameters: Any) -> dict[str, Summary]:
        """One round, whose replies are kept apart."""
