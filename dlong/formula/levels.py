"""Fixing a factor's levels, and their order, from what all partitions saw."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dlong.errors import DlongError, listed, suggestion
from dlong.formula import allowed, misreadings
from dlong.formula.syntax import Call, Name, Node, label, quoted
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
    labels = _all_levels(counts, orders, numeric)
    for reference in _references(node):
        if (level := _readings(reference, labels)[0]) not in counts:
            raise DlongError(f"`{node}` names a level that no used row has. {suggestion(level, counts)}")
        labels = _with_first(level, labels)
    return Levels(tuple(level for level in labels if level in counts), "numbers" if numeric else "text")


def differences_from_r(
    node: Node, origins: set[str], counts: Mapping[str, int], orders: Sequence[Sequence[str]], is_ordered: bool
) -> Iterator[str]:
    """Warnings for a factor that R would give other contrasts, another reference level or fewer levels."""
    labels, references = _all_levels(counts, orders, origins == {"numbers"}), _references(node)
    for reference in references:
        ours, theirs = _readings(reference, labels)
        if ours != theirs:
            yield (
                f"In `{node}` the reference is the level named {listed([ours])}. R takes a number for a position, "
                f"which is the level {listed([theirs])}. Write `ref={quoted(ours)}` or `ref={quoted(theirs)}`."
            )
        labels = _with_first(ours, labels)
    if is_ordered and not allowed.coding_of(node):
        yield (
            f"`{label(node)}` is an ordered categorical. Each level is compared with the first, where R would use "
            f"polynomial contrasts and give other coefficients. Confirm with `factor({node}, ordered=FALSE)`, or for "
            f"R's write `C({node}, poly)`."
        )
    if origins == {"numbers"}:
        if twins := [pair for pair in itertools.pairwise(sorted(counts, key=float)) if _print_alike(*pair)]:
            yield (
                f"`{label(node)}` has the levels {listed(twins[0])}, which differ by rounding alone. R would take them "
                "for one. Round the values, as in `factor(round(x, 6))`."
            )
    elif not counts or _declared(counts, orders):
        return
    elif allowed.coding_of(node) in ("sum", "poly"):
        if (rest := labels[len(set(references)) :]) != sorted(rest, key=_plain):
            yield (
                f"The levels of `{label(node)}` are in the order {listed(labels)}, since capitals sort first and "
                "accents last. R would mostly give other contrasts. Choose the order with `levels=c(...)`."
            )
    elif not references and (first := min(labels, key=_plain)) != labels[0]:
        yield (
            f"The reference level of `{label(node)}` is {listed(labels[:1])}, since capitals sort first and accents "
            f"last. In R it would mostly be {listed([first])}. Choose, as in `relevel({node}, ref={quoted(first)})`."
        )


def _print_alike(first: str, second: str) -> bool:
    return f"{float(first):.15g}" == f"{float(second):.15g}" and "." in first + second


def _plain(text: str) -> str:
    return "".join(own for own in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(own))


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
    return list(orders[used.index(whole)]) if used and agreed and len(whole) == len(counts) else None


def _all_levels(counts: Mapping[str, int], orders: Sequence[Sequence[str]], numeric: bool) -> list[str]:
    """In order, with any that are declared but not used."""
    return _declared(counts, orders) or sorted(counts, key=float if numeric else str)


def in_order(node: Node, counts: Mapping[str, int], orders: Sequence[Sequence[str]], numeric: bool) -> list[str]:
    """The levels as a table lists them: a model's, and any that are declared but not used."""
    labels = _all_levels(counts, orders, numeric)
    for reference in _references(node):
        if (level := _readings(reference, labels)[0]) not in labels:
            raise DlongError(f"`{node}` names a level that no row has. {suggestion(level, labels)}")
        labels = _with_first(level, labels)
    return labels


def _readings(reference: object, labels: Sequence[str]) -> tuple[str, str]:
    """The level that a `ref` means here, and in R. A number is a position in R; here only if it names no level."""
    named = level_label(reference)
    is_position = isinstance(reference, float) and reference in range(1, len(labels) + 1)
    placed = labels[int(named) - 1] if is_position else named
    return named if named in labels else placed, placed


def _with_first(reference: str, labels: Sequence[str]) -> list[str]:
    return [reference, *(level for level in labels if level != reference)]


def _references(node: Node) -> list[object]:
    """What `relevel` calls put first, from the innermost call on."""
    if not isinstance(node, Call):
        return []
    columns, constants = allowed.bind(node)
    if "ref" in constants:
        return [*_references(columns["x"]), constants["ref"]]
    return _references(columns["x"]) if allowed.coding_of(node) and "levels" not in constants else []
