"""Fixing a factor's levels, and their order, from what all partitions saw."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dlong.errors import DlongError, listed, suggestion
from dlong.formula import allowed, misreadings
from dlong.formula.syntax import Call, Name, Node, label
from dlong.formula.values import Categories, dates_error, level_label
from dlong.spelling import looks_numeric

MAX_LEVELS = 500


@dataclass(frozen=True)
class Levels:
    """A factor's levels. The first is the reference."""

    labels: tuple[str, ...]
    kind: str  # what the labels stand for: "text", "numbers" or "boolean"


def fix_levels(
    node: Node, origins: set[str], counts: Mapping[str, int], orders: Sequence[Sequence[str]]
) -> Levels | None:
    """The levels of a variable, or None if it is numeric. Levels that no used row has are dropped, as in lme4."""
    if origins == {"numeric"}:
        return None
    if origins == {"boolean"}:
        return Levels(("False", "True"), "boolean")
    if origins & {"numeric", "boolean"}:
        raise DlongError(f"`{label(node)}` has different types in different parts of the data. Give it one type.")
    if "dates" in origins:
        raise dates_error(label(node))
    _check_level_count(node, min(origins), counts)
    if origins == {"text"}:
        refuse_spoilt_numbers(node, counts)
    if len(counts) == 1:
        raise DlongError(
            f"`{label(node)}` has only the level {listed(counts)} in the rows used. Remove it from the formula."
        )

    numeric = origins == {"numbers"}
    labels = _declared(counts, orders) or sorted(counts, key=float if numeric else str)
    for reference in _references(node):
        if reference not in labels:
            raise DlongError(f"`{node}` names a level that no used row has. {suggestion(reference, labels)}")
        labels = [reference, *(level for level in labels if level != reference)]
    return Levels(tuple(labels), "numbers" if numeric else "text")


def level_counts(node: Node, value: Categories) -> dict[str, int]:
    """What one partition reports of a factor. Its size is bounded."""
    counts = value.counts()
    if len(counts) > MAX_LEVELS and value.origin == "text" and all(map(looks_numeric, counts)):
        # The word that made this column text lies in another partition, and the refusal should show it.
        return dict.fromkeys(itertools.islice(counts, MAX_LEVELS + 1), len(value) // (MAX_LEVELS + 1))
    _check_level_count(node, value.origin, counts)
    return counts


def _check_level_count(node: Node, origin: str, counts: Mapping[str, int]) -> None:
    """Refuse a factor with too many levels, before any column is made for them."""
    if len(counts) > MAX_LEVELS:
        if origin == "dates" or (origin == "text" and misreadings.are_dates(list(counts)[:MAX_LEVELS])):
            raise dates_error(label(node))
        if origin == "text":
            refuse_spoilt_numbers(node, counts)
        raise DlongError(
            f"`{label(node)}` has at least {len(counts):,} levels, and the limit for a factor is {MAX_LEVELS}. "
            "Merge levels, or convert the column if it is meant to be numeric."
        )


def refuse_spoilt_numbers(node: Node, counts: Mapping[str, int]) -> None:
    """A column of numbers with a stray word, or with decimal commas, must not quietly become a factor."""
    if offending := misreadings.spoilers(counts):
        start, ending = "looks numeric, but it holds text", f"If it is a factor, write `factor({node})`."
        raise misreadings.not_numbers(label(node), offending, start, ending)


def level_warnings(levels: Mapping[str, Levels], variables: Sequence[Node]) -> list[str]:
    """What may be amiss with the factors that come from text."""
    notes = []
    for node in variables:
        if (own := levels.get(str(node))) and own.kind == "text":
            notes += misreadings.level_warnings(label(node), own.labels, isinstance(node, Name))
            if isinstance(node, Name) and misreadings.are_dates(own.labels):
                notes.append(f"Each value is taken as a level, but {dates_error(node.name)}")
    return notes


def _declared(counts: Mapping[str, int], orders: Sequence[Sequence[str]]) -> list[str] | None:
    """The order that the table declares, if one covers every level and no partition contradicts it."""
    used = [[level for level in order if level in counts] for order in orders]
    whole = max(used, key=len, default=[])
    agreed = all(order == [level for level in whole if level in order] for order in used)
    return whole if agreed and len(whole) == len(counts) else None


def _references(node: Node) -> list[str]:
    """The levels that `relevel` calls put first, from the innermost call on."""
    if not isinstance(node, Call):
        return []
    columns, constants = allowed.bind(node)
    return [*_references(columns["x"]), level_label(constants["ref"])] if "ref" in constants else []
