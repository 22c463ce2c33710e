"""Running a descriptive step on the user's data: from the arguments to its sums, with their groups and visits."""

from __future__ import annotations

import contextlib
import json
import numbers
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dlong import arguments
from dlong.data.pieces import Source
from dlong.data.sources import is_study, open_source, require_columns
from dlong.data.times import check_clocks, given_times
from dlong.descriptive import bins as binning
from dlong.descriptive import cells
from dlong.descriptive.variables import EMPTY, Traits, refuse_misread
from dlong.engine.dask_runner import dask_runner
from dlong.engine.steps import Runner, Step
from dlong.engine.summary import Summary
from dlong.errors import DlongError, warn
from dlong.formula import allowed
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.formula.syntax import Call, Name, Node, label, parse, walk

MISSING = "(missing)"


class Axis(NamedTuple):
    """The groups or the visits that have rows, in order: each one's name for a reader, by its level in the sums."""

    traits: Traits
    names: dict[str | None, str]
    is_binned: bool = False


class Tallied(NamedTuple):
    """A step's sums over all of the data, and what they go by."""

    sums: Summary
    groups: Axis | None
    visits: Axis | None


def opened(data: Any, storage_options: Mapping[str, Any] | None, purpose: str) -> Source:
    """The source of data that is at hand."""
    if is_study(data):
        raise DlongError(
            f"`{purpose}` does not run in a study, since sites answer only the steps of models. Each site can run it "
            "on its own file."
        )
    return open_source(data, storage_options)


def expression(argument: str, text: Any, source: Source) -> Node:
    """A column by its very name, or else an expression as in a formula."""
    if not isinstance(text, str) or not text.strip():
        raise DlongError(
            f"`{argument}` takes the name of a column, or an expression such as `log(x)`, not {text!r:.60}."
        )
    if text in source.names:
        return Name(text)
    try:
        allowed.check(node := parse(text))
    except DlongError:
        if "(" not in text:
            require_columns(source, [text])
        raise
    for call in walk(node):
        if isinstance(call, Call) and allowed.function_name(call) in allowed.SCANNED:
            raise DlongError(f"`{call}` is for models. Give `{label(allowed.bind(call)[0]['x'])}` in its place.")
    return node


@contextlib.contextmanager
def run(
    step: Step,
    source: Source,
    subject: str,
    *,
    by: str | None,
    time: str | None,
    bins: Any,
    variables: Sequence[Node] = (),
    outcome: Node | None = None,
) -> Iterator[Tallied]:
    """The step's sums. An error in the block is explained from the data, and the warnings about that follow it."""
    if not isinstance(subject, str) or not subject:
        raise DlongError(f"`subject` must name the column of subject ids, not {subject!r:.60}.")
    if bins is not None and time is None:
        raise DlongError("`bins` is for `time`. Give that too.")
    given = {name: expression(name, text, source) for name, text in (("by", by), ("time", time)) if text is not None}
    parts = {"mean": (tuple((node,) for node in variables),)} | {name: (((node,),),) for name, node in given.items()}
    design = Design(Specification({}, outcome, (), parts, subject, None, keeps_gaps=True))
    with dask_runner(source, design, "describing") as runner:
        yield rounds(runner, step, bins)
        warn(runner.notes)


def rounds(runner: Runner, step: Step, bins: Any) -> Tallied:
    """One round, unless the first shows times that need bins, or a `by` that both changes and has gaps."""
    by, time = (cells.role(runner.design, name) for name in ("by", "time"))
    count, cuts, clock = _asked(bins)
    sums, first = runner.reduce(step, cuts=cuts, fill=True), None
    if not sums["rows"]:
        subject = runner.design.specification.subject
        raise DlongError(f"No row has an id in `{subject}`." if sums["dropped"] else "The data has no rows.")
    again = bool(sums.get("changing") and sums["filled"])
    if time is not None:
        times = Traits.of(time, sums["time"])
        if times.kind == EMPTY:
            raise DlongError(f"`{label(time)}` is missing in every row, so it cannot be the time.")
        if times.has_levels and (bins is not None or len(_rows_by(sums, 1)) > cells.MOST_VISITS):
            refuse_misread(time, times.kind, _rows_by(sums, 1))
            if bins is None:
                raise cells.too_many_visits(time)
            raise DlongError(f"`bins` needs numbers or dates, but `{label(time)}` holds levels. Leave it out.")
        check_clocks("`bins`", clock, f"`{label(time)}`", times.kind)
        if "histogram" in sums and (count or sums["irregular"] or len(_rows_by(sums, 1)) > cells.MOST_TIMES):
            count, first = count or binning.default_count(sums["subjects"]), sums["histogram"].least
            cuts, again = binning.cuts_of(sums["histogram"], count, sums["subjects"], times.kind), True
    if again:
        sums = runner.reduce(step, cuts=cuts, fill=not sums.get("changing"))

    groups = visits = None
    if by is not None:
        if len(_rows_by(sums, 0)) > cells.MOST_GROUPS:
            raise cells.too_many_groups(by)
        groups = _axis(Traits.of(by, sums["by"]), sums, 0)
    if time is not None:
        visits = _axis(times, sums, 1, None if cuts is None else binning.names_of(cuts, times, first))
    return Tallied(sums, groups, visits)


def _asked(bins: Any) -> tuple[int | None, list[float] | None, str | None]:
    """The argument `bins` as a number of them, or as cuts on a clock."""
    if bins is None:
        return None, None, None
    if isinstance(bins, numbers.Real):
        return arguments.whole_number("bins", bins, 1, cells.MOST_VISITS), None, None
    cuts, clock = given_times(bins, "bins")
    if len(cuts) >= cells.MOST_VISITS or (np.diff(cuts) <= 0).any():
        raise DlongError(f"`bins` must be a number of bins, or fewer than {cells.MOST_VISITS} cuts in rising order.")
    return None, cuts.tolist(), clock


def _rows_by(sums: Summary, place: int) -> Counter[str]:
    """How many rows each group has, or each visit."""
    counts = Counter[str]()
    for name, (rows, _) in sums["cells"].items():
        if (level := json.loads(name)[place]) is not None:
            counts[level] += int(rows)
    return counts


def _axis(traits: Traits, sums: Summary, place: int, bins: Sequence[str] | None = None) -> Axis:
    counts = _rows_by(sums, place)
    names: dict[str | None, str]
    if bins is None:
        names = {level: traits.name(level) for level in traits.levels(counts) if level in counts}
    else:
        names = {str(k): name for k, name in enumerate(bins) if str(k) in counts}
    return Axis(traits, names | ({None: MISSING} if counts.total() < sums["rows"] else {}), bins is not None)
