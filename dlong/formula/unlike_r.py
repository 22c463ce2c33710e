"""Where the same formula gives other numbers in R, and the data at hand make that matter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dlong.errors import listed
from dlong.formula import allowed
from dlong.formula.coding import span
from dlong.formula.contrasts import Contrast
from dlong.formula.design import PART_NAMES, Design
from dlong.formula.evaluation import Evaluator
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Call, Literal, Node, Operation, Sum, children, label, parse, substituted, walk
from dlong.formula.terms import INTERCEPT, Term, terms_of
from dlong.numerics.arrays import Bools


def formula_warnings(design: Design) -> Iterator[str]:
    """Of all that the formulas and the scan show."""
    yield from _contrast_warnings(design)
    yield from _margin_warnings(design)
    yield from _truth_warnings(design)
    for text in design.specification.formulas.values():
        yield from _operator_warnings(children(parse(text))[-1])


def _operator_warnings(node: Node) -> Iterator[str]:
    """Within a function the operators are arithmetic, and mean the same."""
    match node:
        case Call():
            return
        case Operation("%in%", (inner, outer)) if len(terms := terms_of(outer)) > 1:
            joined = ":".join(dict.fromkeys(str(variable) for term in terms for variable in term))
            yield (
                f"`{node}` is taken as `({inner}):{outer}`, where R reads `({inner}):{joined}`. Write the one that "
                "you mean."
            )
        case Sum(signs, operands):
            for sign, item in zip(signs, operands, strict=True):
                if sign == "-" and _operator(item) == "-" and not isinstance(added := children(item)[0], Literal):
                    yield f"`- {item}` adds `{added}`, where R would pass over it. Write one sign."
    for child in children(node):
        yield from _operator_warnings(child)


def _truth_warnings(design: Design) -> Iterator[str]:
    """An `ifelse` of TRUE and FALSE gives numbers here, and a factor in R."""
    blocks = [terms for blocks in design.specification.parts.values() for terms in blocks]
    for node in design.specification.variables:
        if _operator(node) == "ifelse" and all(
            isinstance(branch, Literal) and isinstance(branch.value, bool) for branch in children(node)[1:]
        ):
            factors = {node, *filter(design.is_factor, design.specification.variables)}
            if any(span(terms, factors.__contains__) != span(terms, design.is_factor) for terms in blocks):
                yield (
                    f"`{node}` gives the numbers 1 and 0, where R would make it a factor and add a column. Write it "
                    f"with 1 and 0, or for R's model write `I({children(node)[0]})`."
                )


def _contrast_warnings(design: Design) -> Iterator[str]:
    """Of factors that R codes otherwise. That is no matter where a factor has a column for every level."""
    columns = [column for own in design.all_columns.values() for column in own]
    names = [column.name for column in columns]
    coded = {node for column in columns for node, at in column.factors if isinstance(at, Contrast)}
    for node in design.specification.variables:
        if node in coded or any(f"{label(node)}[T." in name for name in names):
            yield from design.findings.contrasts.get(str(node), ())


def _margin_warnings(design: Design) -> Iterator[str]:
    """Of interactions to which R gives fewer columns, since it takes a margin that is left out to be there."""
    formulas, parts = design.specification.formulas, design.specification.parts
    for part, blocks in parts.items() if design.levels and "varying" not in parts else ():
        for terms in (terms for terms in blocks if any(len(term) > 1 for term in terms)):
            whole = substituted(parse(formulas.get(part, formulas["formula"])), design.specification.values)
            order = list(dict.fromkeys(walk(whole)))
            if lost := span(terms, design.is_factor) - _span_in_r(terms, design, order):
                margins = sorted(":".join(map(str, sorted(piece, key=order.index))) or "1" for piece in lost)
                yield (
                    f"{PART_NAMES[part]} would have fewer columns in R, and another fit: R's contrasts leave out "
                    f"{listed(margins)}, which the interactions imply here. Add `{' + '.join(margins)}` to the "
                    "formula, which changes no fitted value here, and the two agree."
                )


def _span_in_r(terms: Sequence[Term], design: Design, order: Sequence[Node]) -> set[frozenset[Node]]:
    """R gives a factor contrasts if the rest of its term lies within any earlier term, whatever else is in that.

    Without an intercept, the first factor keeps all its levels.
    """
    pieces, has_constant = set(), INTERCEPT in terms
    for k, term in enumerate(terms):
        whole = set()
        for factor in sorted(filter(design.is_factor, term), key=order.index):
            rest = set(term) - {factor}
            if not has_constant or (rest and not any(rest <= set(earlier) for earlier in terms[:k])):
                whole.add(factor)
            has_constant = True
        pieces |= span([term], whole.__contains__)
    return pieces


def may_skip_missing(node: Node) -> bool:
    """Whether R can give an expression a value in a row that lacks one of its columns."""
    return any(_operator(part) in ("ifelse", "%in%", "&", "|") for part in walk(node))


def known_in_r(node: Node, present: Mapping[str, Bools], evaluator: Evaluator) -> Any:
    """The rows in which R gets a value that is not NA. The evaluator may have any value where one is missing."""
    if not may_skip_missing(node):
        return np.all([present[name] for name in columns_of(node)], axis=0)
    operator = _operator(node)
    below = tuple(allowed.bind(node)[0].values()) if isinstance(node, Call) else children(node)
    known = np.broadcast_arrays(*(known_in_r(child, present, evaluator) for child in below))
    if operator == "%in%":
        return np.ones_like(known[0])
    if operator == "ifelse":
        return known[0] & np.where(evaluator.numbers(below[0]) != 0, known[1], known[2])
    rows = np.all(known, axis=0)
    for child, own in zip(below, known, strict=True) if operator in ("&", "|") else ():
        rows = rows | (own & ((evaluator.numbers(child) != 0) == (operator == "|")))  # one side decides
    return rows


def _operator(node: Node) -> str:
    return allowed.function_name(node) if isinstance(node, Call) else getattr(node, "operator", "")
