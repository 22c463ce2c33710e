"""Which columns a model computes with. Only the others may be read by a file's value labels."""

from __future__ import annotations

from collections.abc import Iterator

from dlong.formula import allowed
from dlong.formula.specification import Specification, columns_of
from dlong.formula.syntax import Call, Literal, Name, Node, Operation, children, walk


def computed_with(specification: Specification) -> frozenset[str]:
    """The outcome, offsets, time and weights, and what a term does arithmetic on or compares with a number."""
    names = [name for node in specification.responses for name in _computed_with(node, may_be_factor=False)]
    names += [name for node in specification.variables for name in _computed_with(node, may_be_factor=True)]
    return frozenset(filter(None, [*names, specification.time, specification.weights]))


def dates_in(specification: Specification) -> frozenset[str]:
    """The columns that may be read as dates: a model's time, and what is described as it stands."""
    if not specification.keeps_gaps:
        return frozenset(filter(None, [specification.time])) - set(specification.columns)
    nodes = (*specification.responses, *specification.variables)
    used = {name for node in nodes if not isinstance(node, Name) for name in columns_of(node)}
    return frozenset(specification.columns) - used


def _computed_with(node: Node, may_be_factor: bool) -> Iterator[str]:
    if isinstance(node, Name):
        yield from [node.name] * (not may_be_factor)
        return
    is_of_levels = isinstance(node, Call) and allowed.function_name(node) in ("factor", "relevel")
    is_of_levels = is_of_levels or (isinstance(node, Operation) and node.operator in ("==", "!=", "%in%"))
    names_a_number = any(isinstance(part, Literal) and isinstance(part.value, float) for part in walk(node))
    for child in children(node):
        yield from _computed_with(child, is_of_levels and not names_a_number)
