"""Which group and which visit each row belongs to."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlong.data.grouping import subject_of_rows
from dlong.data.rows import Rows
from dlong.descriptive.sums import Histogram
from dlong.descriptive.variables import EMPTY, Variable, refuse_misread, too_many
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.syntax import Node, label
from dlong.numerics.arrays import Floats, Ints

MOST_GROUPS = 200
#: Times with more distinct values are no schedule of visits, and go into bins. A factor may have more.
MOST_TIMES, MOST_VISITS = 30, 500
#: The levels of a group and of a visit. Each is None where it is missing or not asked for.
Cell = tuple[str | None, str | None]


def role(design: Design, name: str) -> Node | None:
    """The expression that is given as `by` or as `time`."""
    parts = design.specification.parts
    return parts[name][0][0][0] if name in parts else None


def key(*levels: str | None) -> str:
    """Levels as the name of an entry in a summary."""
    return json.dumps(levels)


class Cells(NamedTuple):
    """A partition's rows by group and visit. `visits` is None if the times need bins that have not been given."""

    subjects: Ints  # each row's
    groups: Variable
    times: Variable
    visits: Variable | None
    found: Summary  # what the driver needs to know of them

    @classmethod
    def of(cls, rows: Rows, design: Design, cuts: Sequence[float] | None, fill: bool) -> Cells:
        """With `fill`, a row that lacks its group takes that of its subject's other rows."""
        subjects, by, time = subject_of_rows(rows.offsets), role(design, "by"), role(design, "time")
        groups = times = Variable(np.full(len(rows), np.nan), EMPTY, ())
        found, visits = Summary(subjects=len(rows.offsets) - 1, rows=len(rows), dropped=rows.dropped), None
        if by is not None:
            if (levels := Variable.of(by, rows).as_levels(MOST_GROUPS)) is None:
                raise too_many_groups(by)
            low, high = ends(levels.values, rows.offsets)
            filled = np.where(gaps := np.isnan(levels.values), high[subjects], levels.values) if fill else levels.values
            groups, count = levels._replace(values=filled), int((gaps & ~np.isnan(filled)).sum()) if fill else 0
            found += Summary(by=groups.traits(), changing=int((low < high).sum()), filled=count)
        if time is None:
            return cls(subjects, groups, times, times, found)
        times = Variable.of(time, rows)
        if times.labels is not None:
            if (visits := times.as_levels(MOST_VISITS)) is None:
                refuse_misread(time, times.kind, times.counts(times.values))
                raise too_many_visits(time)
        elif cuts is not None:
            visits = _binned(times, cuts)
        else:
            visits, known = times.as_levels(MOST_TIMES), times.values[~np.isnan(times.values)]
            found += Summary(histogram=Histogram.of(known)) if len(known) else Summary()
        return cls(subjects, groups, times, visits, found + Summary(time=times.traits(), irregular=int(visits is None)))

    def split(self, by_group: bool = True, by_visit: bool = True) -> Iterator[tuple[Cell, Ints]]:
        """The rows of each cell that has any, in their order. So each subject's stand together."""
        assert self.visits is not None
        codes, names = np.zeros(len(self.subjects), np.intp), []
        for variable, is_used in ((self.groups, by_group), (self.visits, by_visit)):
            names.append([None, *((variable.labels or ()) if is_used else ())])
            if len(names[-1]) > 1:
                codes = codes * len(names[-1]) + np.fmax(variable.values + 1, 0).astype(np.intp)
        if not len(codes):
            return
        codes = codes.astype(np.min_scalar_type(codes.max()))  # numpy sorts small integers by their digits
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, runs(codes[order])[1:-1]):
            group, visit = divmod(int(codes[rows[0]]), len(names[1]))
            yield (names[0][group], names[1][visit]), rows


def runs(values: np.ndarray) -> Ints:
    """The offsets of the runs of equal values, of which there is at least one."""
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]])


def ends(values: Floats, offsets: Ints) -> tuple[Floats, Floats]:
    """Each subject's least and greatest value, which are NaN if it has none."""
    return np.fmin.reduceat(values, offsets[:-1]), np.fmax.reduceat(values, offsets[:-1])


def _binned(times: Variable, cuts: Sequence[float]) -> Variable:
    """A bin's label is its position. It holds the cut below it."""
    edges = np.array(cuts, np.float64)
    if times.is_single:  # whose 0.7 is below 0.7. A cut just above a stored time stays there.
        rounded = edges.astype(np.float32).astype(np.float64)
        edges = np.where(np.nextafter(rounded, np.inf) == edges, edges, rounded)
    codes = np.where(np.isnan(times.values), np.nan, np.searchsorted(edges, times.values, side="right"))
    return times._replace(values=codes, labels=tuple(map(str, range(len(cuts) + 1))))


def too_many_groups(by: Node) -> DlongError:
    """The refusal of a `by` that is more like a measurement."""
    return too_many(by, MOST_GROUPS, f"`by` needs a few groups. Split numbers, as in `{by} > 50`, or merge levels.")


def too_many_visits(time: Node) -> DlongError:
    """The refusal of a `time` that is neither a few named visits nor something to put into bins."""
    remedy = f"For bins, `time` must be numbers or dates. `inspect` shows how `{label(time)}` is read."
    return too_many(time, MOST_VISITS, remedy)
