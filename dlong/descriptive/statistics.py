"""From the sums over all partitions to the numbers of a description."""

from __future__ import annotations

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from dlong.descriptive.cells import key
from dlong.descriptive.running import MISSING, Tallied
from dlong.descriptive.steps import too_many_levels
from dlong.descriptive.variables import MOST_LEVELS, TRUTHS, Traits
from dlong.engine.summary import Summary, added
from dlong.formula.syntax import Node, label

OVERALL = "Overall"
#: Stands for all groups together, or for all visits.
ALL = ...
_COLUMNS = ["variable", "level", "time", "group", "unit", "n", "missing", "mean", "sd", "min", "max", "count", "share"]


class Statistics(NamedTuple):
    """Of one variable in one cell. Of its subjects or rows, `n` have a value."""

    n: int
    missing: int
    counts: Counter[str]
    mean: float = math.nan
    sd: float = math.nan
    least: float = math.nan
    greatest: float = math.nan


class Described(NamedTuple):
    """A variable's statistics by visit and then by group. One that is counted by subject has the visit `ALL` alone."""

    traits: Traits
    levels: list[str]
    is_binary: bool
    varying: int  # how many subjects have two values or more
    cells: dict[Any, list[Statistics]]

    @property
    def name(self) -> str:
        """As it was asked for."""
        return label(self.traits.node)


def headings(tallied: Tallied) -> dict[Any, str]:
    """The table's columns, by their levels. No group may pass for all subjects, or for those without a group."""
    if tallied.groups is None:
        return {ALL: OVERALL}
    names, by = tallied.groups.names, label(tallied.groups.traits.node)
    is_clashing = bool({OVERALL, MISSING} & names.keys())
    return {k: f"{by} = {name}" if is_clashing and k else name for k, name in names.items()} | {ALL: OVERALL}


def described(node: Node, tallied: Tallied) -> Described:
    """By subject if no subject has two different values, and otherwise by row."""
    found, groups = tallied.sums["variables"][str(node)], headings(tallied)
    traits, sums = Traits.of(node, found), defaultdict[tuple[Any, Any], list[Summary]](list)
    if found["varying"]:
        visits = [ALL, *(tallied.visits.names if tallied.visits else ())]
        for name, own in sorted(found["rows"].items()):
            group, visit = json.loads(name)
            for cell in ((ALL, ALL), (ALL, group), (visit, ALL), (visit, group)):
                sums[cell].append(own)
    else:
        visits = [ALL]
        sums.update({(ALL, group): [found["subjects"][_key(group)]] for group in groups})
    whole = added(*sums[ALL, ALL])
    values, counts = whole.get("values"), whole.get("levels", {})
    if len(counts) > MOST_LEVELS:
        raise too_many_levels(node)
    is_binary = bool(
        values and not (traits.is_timed or found["fractions"]) and 0 <= values.least <= values.greatest <= 1
    )
    levels = (["False", "True"] if traits.kind == TRUTHS else ["0", "1"]) if is_binary else traits.levels(counts)
    scale = 86_400 if traits.is_timed else 1
    cells = {
        visit: [_statistics(added(Summary(missing=0), *sums[visit, group]), levels, scale) for group in groups]
        for visit in visits
    }
    return Described(traits, levels, is_binary, found["varying"], cells)


def _key(group: Any) -> str:
    return key() if group is ALL else key(group)


def _statistics(sums: Summary, levels: list[str], scale: int = 1) -> Statistics:
    if (values := sums.get("values")) is None:
        return Statistics((counts := sums.get("levels", Counter())).total(), sums["missing"], counts)
    ones = round(values.mean * values.count) if levels else 0
    counts = Counter(dict(zip(levels, (values.count - ones, ones), strict=False)))
    mean, sd, least, greatest = (own / scale for own in (values.mean, values.sd, values.least, values.greatest))
    return Statistics(values.count, sums["missing"], counts, mean, sd, least, greatest)


def visits_per_subject(tallied: Tallied) -> list[Statistics]:
    """Of the number of rows that a subject has, by group."""
    return [_statistics(tallied.sums["visits"][_key(group)], []) for group in headings(tallied)]


def attendance(tallied: Tallied) -> dict[Any, list[tuple[int, int]]]:
    """The rows and the subjects, by visit and then by group."""
    found: dict[Any, list[tuple[int, int]]] = {}
    found[ALL] = [(round(own.n * own.mean), own.n) for own in visits_per_subject(tallied)]
    for visit in tallied.visits.names if tallied.visits else ():
        levels = tallied.groups.names if tallied.groups else [None]
        counts = [tuple(map(int, tallied.sums["cells"].get(key(group, visit), (0, 0)))) for group in levels]
        overall = sum(rows for rows, _ in counts), tallied.sums["attending"][key(visit)]
        found[visit] = [*((rows, subjects) for rows, subjects in counts if tallied.groups), overall]
    return found


def tidy(tallied: Tallied, variables: list[Described]) -> pd.DataFrame:
    """A row for each variable, visit, level and group."""
    records, groups = list[dict[str, Any]](), list(headings(tallied).values())
    for name, unit, place in (("Subjects", "subject", 1), ("Visits", "row", 0)):
        for visit, counts in attendance(tallied).items():
            about = {"variable": name, "time": _time(tallied, visit), "unit": unit, "missing": 0}
            records += [
                about | {"group": group, "n": own[place], "count": own[place]}
                for group, own in zip(groups, counts, strict=True)
            ]
    about = {"variable": "Visits per subject", "time": None, "unit": "subject"}
    records += _records(about, groups, visits_per_subject(tallied), [])
    for variable in variables:
        for visit, cells in variable.cells.items():
            unit = "row" if variable.varying else "subject"
            about = {"variable": variable.name, "time": _time(tallied, visit), "unit": unit}
            records += _records(about, groups, cells, variable.levels)
    table = pd.DataFrame(records, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[7:], float))
    return table if tallied.visits else table.drop(columns="time")


def _time(tallied: Tallied, visit: Any) -> Any:
    """A number for a visit that is one, and otherwise its name."""
    if visit is ALL or tallied.visits is None:
        return None
    traits, names, is_binned = tallied.visits
    is_number = traits.is_numeric and not (traits.is_timed or is_binned or visit is None)
    return float(visit) if is_number else names[visit]


def _records(
    about: dict[str, Any], groups: list[str], cells: list[Statistics], levels: list[str]
) -> Iterator[dict[str, Any]]:
    for level in list[str | None](levels) or [None]:
        for group, own in zip(groups, cells, strict=True):
            record = about | {"level": level, "group": group, "n": own.n, "missing": own.missing}
            if level is None:
                yield record | {"mean": own.mean, "sd": own.sd, "min": own.least, "max": own.greatest}
            else:
                yield record | {"count": own.counts[level], "share": own.counts[level] / own.n if own.n else math.nan}
