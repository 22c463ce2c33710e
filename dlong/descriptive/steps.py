"""What each partition adds to a description and to the mean profiles. All of it is sums over subjects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dlong.data.rows import Rows
from dlong.descriptive.cells import Cells, ends, key, runs
from dlong.descriptive.sums import Deviations
from dlong.descriptive.variables import MOST_LEVELS, Variable, refuse_misread, too_many
from dlong.engine.steps import ROWS, step
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.syntax import Name, Node
from dlong.formula.values import dates_error
from dlong.numerics.arrays import Floats, Ints


@step("dlong-tally", ROWS, with_design=True)
def tally(rows: Rows, design: Design, cuts: Sequence[float] | None, fill: bool) -> Summary:
    """Each variable by row and by subject, since only all partitions together show which of the two applies.

    `cells` counts the rows and the subjects of each group at each visit, and `attending` the subjects at each visit.
    Sums by row go by group and visit. Sums by subject go by group, and have an entry without one for all subjects.
    """
    cells = Cells.of(rows, design, cuts, fill)
    if cells.visits is None or not len(rows):
        return cells.found
    by_cell, by_group = dict(cells.split()), {}
    visits = {key(): _sums(np.diff(rows.offsets).astype(np.float64))}
    for (group, _), own in cells.split(by_visit=False) if cells.visits.labels else by_cell.items():
        offsets = runs(subjects := cells.subjects[own])
        by_group[key(group)], visits[key(group)] = subjects[offsets[:-1]], _sums(np.diff(offsets).astype(np.float64))
    by_row = {key(*cell): own for cell, own in by_cell.items()}
    by_visit = cells.split(by_group=False) if cells.visits.labels else ()
    variables = [node for (node,) in design.specification.parts["mean"][0]]
    return cells.found + Summary(
        cells=Summary({name: np.array([len(own), _subjects(cells, own)]) for name, own in by_row.items()}),
        attending=Summary({key(visit): _subjects(cells, own) for (_, visit), own in by_visit}),
        visits=Summary(visits),
        variables=Summary({str(node): _variable(node, rows, by_row, by_group) for node in variables}),
    )


def _subjects(cells: Cells, rows: Ints) -> int:
    return len(runs(cells.subjects[rows])) - 1


def _variable(node: Node, rows: Rows, by_row: dict[str, Ints], by_group: dict[str, Ints]) -> Summary:
    variable = Variable.of(node, rows)
    if variable.labels is not None and variable.as_levels(MOST_LEVELS) is None:
        refuse_misread(node, variable.kind, variable.counts(variable.values))
        raise too_many_levels(node)
    values, (low, high) = variable.values, ends(variable.values, rows.offsets)
    found = Summary(
        varying=int((low < high).sum()),
        fractions=int(np.count_nonzero((values > 0) & (values < 1))),  # with the ends, they tell a column of 0 and 1
        rows=Summary({name: _sums(values[own], variable) for name, own in by_row.items()}),
    )
    if not found["varying"]:
        chosen = {key(): high} | {name: high[own] for name, own in by_group.items()}
        found += Summary(subjects=Summary({name: _sums(own, variable) for name, own in chosen.items()}))
    return found + variable.traits()


def _sums(values: Floats, variable: Variable | None = None) -> Summary:
    known = values[~gaps] if (gaps := np.isnan(values)).any() else values
    found = Summary(missing=len(values) - len(known))
    if not len(known):
        return found
    if variable is not None and variable.labels is not None:
        return found + Summary(levels=variable.counts(known))
    return found + Summary(values=Deviations.of(known))


def too_many_levels(node: Node) -> DlongError:
    """The refusal of a column of ids or of free text."""
    return too_many(node, MOST_LEVELS, "Leave it out, merge its levels, or convert it if it is meant to be numeric.")


@step("dlong-profiles", ROWS, with_design=True)
def subject_means(rows: Rows, design: Design, cuts: Sequence[float] | None, fill: bool) -> Summary:
    """By group and visit, the sums of each subject's mean outcome and mean time. So a subject counts once in each."""
    cells, node = Cells.of(rows, design, cuts, fill), design.specification.responses[0]
    if cells.visits is None or not len(rows):
        return cells.found
    if isinstance(node, Name) and node.name in rows.clocks:
        raise dates_error(node.name)
    outcome, counts, means = Variable.of(node, rows, must_be_numeric=True).values, {}, {}
    for cell, every in cells.split():
        counts[key(*cell)] = np.array([len(every), _subjects(cells, every)])
        if cell[1] is not None and len(own := every[~np.isnan(outcome[every])]):
            offsets, columns = runs(cells.subjects[own]), {"outcome": outcome, "time": cells.times.values}
            sums = {name: np.add.reduceat(values[own], offsets[:-1]) for name, values in columns.items()}
            means[key(*cell)] = Summary({name: Deviations.of(sums[name] / np.diff(offsets)) for name in sums})
    return cells.found + Summary(cells=Summary(counts), means=Summary(means))
