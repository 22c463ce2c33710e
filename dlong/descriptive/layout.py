"""A description's numbers as the lines and the notes of a table."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

import numpy as np

from dlong.data.times import DURATIONS, NUMBERS, shown
from dlong.descriptive import statistics
from dlong.descriptive.running import Tallied
from dlong.descriptive.statistics import ALL, Described, Statistics
from dlong.descriptive.variables import EMPTY, TRUTHS, Traits
from dlong.formula.syntax import label
from dlong.results.table import Line, Table, checked_labels, number_form

_NOTHING = "-"
_FEW = 0.02  # if a column varies within no more of the subjects, a slip may be the cause


@dataclass(frozen=True)
class Layout:
    """The arguments of `describe` that change no number."""

    tallied: Tallied
    labels: Mapping[str, str]
    digits: int
    max_levels: int

    def table(self, variables: list[Described]) -> Table:
        """The counts, and then the variables in the order given: first those by subject, and then those by row."""
        axes = [axis for axis in self.tallied[1:] if axis]
        named = [(axis.traits, list(axis.names.values())) for axis in axes]
        named += [(own.traits, own.levels) for own in variables]
        known = [text for traits, levels in named for text in (label(traits.node), *_keys(traits, levels))]
        checked_labels(self.labels, dict.fromkeys(known))
        lines = list(self._counts())
        for title, is_varying in (("Counted by subject", False), ("Counted by row (visit)", True)):
            own = [line for each in variables if bool(each.varying) == is_varying for line in self._variable(each)]
            lines += [Line(title), *own] if own else []
        numbers = statistics.tidy(self.tallied, variables)
        return Table(("", *self._headings()), tuple(lines), tuple(self._notes(variables)), numbers)

    def _name(self, traits: Traits) -> str:
        return self.labels.get(name := label(traits.node), name)

    def _level(self, traits: Traits, level: str, with_name: bool = False) -> str:
        (key,) = _keys(traits, [level])
        return self.labels.get(key, f"{self._name(traits)} = {level}" if with_name else level)

    def _headings(self) -> Iterator[str]:
        groups = self.tallied.groups
        for level, name in statistics.headings(self.tallied).items():
            if groups is None or level is ALL:
                yield name
            else:  # a number alone would not say what it is
                yield self._level(groups.traits, name, level is not None and groups.traits.kind in (NUMBERS, TRUTHS))

    def _visit(self, visit: Any) -> str:
        if visit is ALL or self.tallied.visits is None:
            return "All visits"
        return self._level(self.tallied.visits.traits, self.tallied.visits.names[visit])

    def _counts(self) -> Iterator[Line]:
        counts, each = statistics.attendance(self.tallied), statistics.visits_per_subject(self.tallied)
        yield Line("Subjects", tuple(f"{subjects:,}" for _, subjects in counts[ALL]))
        yield Line("Visits", tuple(f"{rows:,}" for rows, _ in counts.pop(ALL)))
        form = _form(each[-1], min(self.digits, 2))
        yield Line("Visits per subject, mean (SD)", tuple(_mean(own, form) for own in each))
        yield Line("Visits per subject, range", tuple(f"{own.least:,.0f} to {own.greatest:,.0f}" for own in each))
        if self.tallied.visits:
            repeat = any(rows > subjects for own in counts.values() for rows, subjects in own)
            yield Line(f"Subjects{' (visits)' * repeat} by {self._name(self.tallied.visits.traits)}")
            for visit, own in counts.items():
                cells = (f"{subjects:,}" + f" ({rows:,})" * repeat for rows, subjects in own)
                yield Line(self._visit(visit), tuple(cells), 1)

    def _variable(self, variable: Described) -> Iterator[Line]:
        """A variable that has one row of numbers has them beside its name. Each visit is laid out as a variable is."""
        traits, name = variable.traits, self._name(variable.traits)
        if variable.is_binary:
            (key,) = _keys(traits, variable.levels[1:])
            name = self.labels.get(key, name if traits.kind == TRUTHS else f"{name} = 1")
        if variable.levels:
            name += ", n (%)"
        elif traits.kind == DURATIONS:
            name += f", {'hours' if _unit(variable) > 1 else 'days'}, mean (SD)"
        elif traits.kind != EMPTY:
            name += ", range" if _is_dated(traits) else ", mean (SD)"
        if not (is_by_visit := len(variable.cells) > 1):
            yield from self._block(variable, name, variable.cells[ALL], 1)
        elif self.tallied.visits:
            yield Line(f"{name}, by {self._name(self.tallied.visits.traits)}", depth=1)
        for visit, cells in variable.cells.items() if is_by_visit else ():
            yield from self._block(variable, self._visit(visit), cells, 2)

    def _block(self, variable: Described, name: str, cells: Sequence[Statistics], depth: int) -> Iterator[Line]:
        whole = variable.cells[ALL][-1]
        if variable.is_binary:
            yield Line(name, tuple(_share(own.counts[variable.levels[1]], own.n) for own in cells), depth)
        elif variable.levels:
            yield Line(name, depth=depth)
            for level, merged in self._shown_levels(variable):
                counts = (sum(own.counts[part] for part in merged) for own in cells)
                yield Line(level, tuple(map(_share, counts, (own.n for own in cells))), depth + 1)
        elif _is_dated(variable.traits):
            yield Line(name, tuple(_dates(own, whole, variable.traits.kind) for own in cells), depth)
        else:
            unit = _unit(variable)
            whole, *scaled = (own._replace(mean=unit * own.mean, sd=unit * own.sd) for own in (whole, *cells))
            yield Line(name, tuple(_mean(own, _form(whole, self.digits)) for own in scaled), depth)
        if any(own.missing for own in cells):
            yield Line("Missing", tuple(_share(own.missing, own.n + own.missing) for own in cells), depth + 1)

    def _shown_levels(self, variable: Described) -> list[tuple[str, list[str]]]:
        """Each row's name, and its levels. Of too many, the rarest share the last row."""
        levels, counts = variable.levels, variable.cells[ALL][-1].counts
        rare = sorted(levels, key=lambda level: -counts[level])[self.max_levels - 1 :]
        merged = set(rare if len(rare) > 1 else ())
        rows = [(self._level(variable.traits, level), [level]) for level in levels if level not in merged]
        return rows + [(f"{len(rare):,} other levels", rare)] * bool(merged)

    def _notes(self, variables: Sequence[Described]) -> Iterator[str]:
        sums, groups, _ = self.tallied
        yield "A visit is a row of the data. What is constant within every subject is counted once for each."
        if any(own.cells[ALL][-1].missing for own in variables):
            yield (
                "Statistics are of the known values, and the share that is missing is of all. Where subjects are "
                "counted, one is missing if none of its rows has the value."
            )
        for own in variables:
            if 0 < own.varying <= _FEW * sums["subjects"]:
                few = f"{own.varying:,} of {sums['subjects']:,} subjects"
                yield f"{self._name(own.traits)} is counted by row, since it varies within {few}."
        if groups and sums["changing"]:
            yield (
                f"{self._name(groups.traits)} changes within {sums['changing']:,} of the subjects. Each row counts in "
                "its own group, and a subject in every group in which it has a row, but only once overall."
            )
        elif groups and sums["filled"]:
            by = self._name(groups.traits)
            yield f"Rows that lack {by} count in their subject's group: {sums['filled']:,} in all."
        if sums["dropped"]:
            yield f"Rows without a subject's id are left out: {sums['dropped']:,} in all."


def _keys(traits: Traits, levels: Sequence[str]) -> list[str]:
    """What `labels` calls levels."""
    return [f"{label(traits.node)}[{level}]" for level in levels]


def _is_dated(traits: Traits) -> bool:
    return traits.is_timed and traits.kind != DURATIONS


def _unit(variable: Described) -> int:
    """Short durations are shown in hours, and not in days."""
    whole = variable.cells[ALL][-1]
    return 24 if variable.traits.kind == DURATIONS and max(-whole.least, whole.greatest) <= 3 else 1


def _form(whole: Statistics, digits: int) -> str:
    """One format for all of a variable's cells."""
    return number_form(float(f"{whole.sd if whole.sd > 0 else abs(whole.mean):.12g}"), digits)


def _number(value: float, form: str) -> str:
    """Halves round up. The last digits of a sum depend on its order, so they are dropped first."""
    if not (form.endswith("f") and abs(value) < 1e15):
        return format(value, form.replace("f", "e") if math.isfinite(value) else "")
    decimals = int(form[1:-1])
    rounded = Decimal(f"{value:.{decimals + 7}f}").scaleb(decimals).to_integral(ROUND_HALF_UP).scaleb(-decimals)
    return f"{rounded + 0:,.{decimals}f}"


def _mean(own: Statistics, form: str) -> str:
    if not own.n:
        return _NOTHING
    return f"{_number(own.mean, form)} ({_NOTHING if own.n == 1 else _number(own.sd, form)})"


def _share(count: int, total: int) -> str:
    if not total:
        return _NOTHING
    text = _number(100 * count / total, ".1f")
    text = {"0.0": "<0.1", "100.0": ">99.9"}.get(text, text) if 0 < count < total else text
    return f"{count:,} ({text})"


def _dates(own: Statistics, whole: Statistics, clock: str) -> str:
    """With the time of day only if all lie within a few days."""
    if not own.n:
        return _NOTHING
    ends = shown(np.round(np.array([own.least, own.greatest]) * 86_400), clock)
    has_hours = whole.greatest - whole.least < 7 and bool(whole.least % 1 or whole.greatest % 1)
    return " to ".join(str(end)[: 16 if has_hours else 10] for end in ends)
