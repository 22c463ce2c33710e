"""Made-up rows that range over all that the rows behind some designs could have been.

Polynomials and splines that agree on them agree everywhere. Any other function of a number, such as `sqrt(t)` or
`t > 3`, is an unknown of its own, like another column. So an identity may be missed, but is not invented.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dlong.errors import DlongError
from dlong.formula import allowed
from dlong.formula.bases import Polynomials, Scaling, Splines
from dlong.formula.columns import Column
from dlong.formula.design import Design
from dlong.formula.evaluation import Evaluator
from dlong.formula.specification import columns_of
from dlong.formula.syntax import UNITS, Call, Elapsed, Literal, Name, Node, Operation, Sum, walk
from dlong.formula.values import Categories, Value, level_label
from dlong.numerics.arrays import Floats, Ints

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_SAME_VALUES = ("I", "factor", "relevel", "as.numeric")


class Unknowns:
    """Independent values for each unknown, by its text. They are the same in every call."""

    def __init__(self, designs: Sequence[Design], count: int) -> None:
        self.count, self._designs, self._generator = count, designs, np.random.default_rng(0)
        #: The unknowns whose every value some factor lists.
        self.listed: dict[str, Value] = {}
        #: For those in splines: the ends of the pieces, and whether no row lay beyond them.
        self.pieces: dict[str, list[tuple[Floats, bool]]] = defaultdict(list)
        self._drawn: dict[str, Floats] = {}
        for design in designs:
            for node in filter(design.is_factor, design.specification.variables):
                labels = design.levels[str(node)].labels
                self.listed.setdefault(_key(node), _values(labels, self._generator.permutation(count) % len(labels)))
        for design in designs:
            for call in design.specification.scanned:
                if isinstance(splines := design.bases[str(call)], Splines):
                    self._note_pieces(design, call, splines)

    def matrix(self, design: Design, columns: Sequence[Column]) -> Floats:
        """(rows, columns)."""
        evaluator = _Evaluator(self, design)
        nodes = dict.fromkeys(node for column in columns for node, _ in column.factors)
        variables = {node: design.variable(node, evaluator) for node in nodes}
        return np.reshape([design.product(own.factors, variables, self.count) for own in columns], (-1, self.count)).T

    def offset(self, design: Design) -> Floats:
        """The sum of a design's offsets."""
        return sum(map(_Evaluator(self, design).numbers, design.specification.offsets), np.zeros(self.count))

    def numbers(self, key: str, node: Node) -> Floats:
        """Values that lie in every piece of any spline, and otherwise reach past the constants of `node`'s columns."""
        if key not in self._drawn:
            pieces, reach = self.pieces.get(key, []), 2 * max([1.0, *map(abs, self._constants(node))])
            edges = np.concatenate([[-reach, reach], *(own for own, _ in pieces)])
            for own, is_all in pieces:
                edges = np.clip(edges, own.min(), own.max()) if is_all else edges
            edges = np.unique(edges)
            places = self._generator.uniform(0, len(edges) - 1, self.count)
            self._drawn[key] = np.interp(places, np.arange(len(edges)), edges)
        return self._drawn[key]

    def _constants(self, node: Node) -> Iterator[float]:
        names = set(columns_of(node))
        for design in self._designs:
            related = (own for own in design.specification.variables if names.intersection(columns_of(own)))
            for part in (part for own in related for part in walk(own)):
                match part if isinstance(part, Literal) else design.bases.get(str(part)):
                    case Literal(float(value)):
                        yield value
                    case Scaling(centre, spread) | Polynomials((centre, *_), (spread, *_)):
                        yield abs(centre) + abs(spread)

    def _note_pieces(self, design: Design, call: Call, splines: Splines) -> None:
        """In the units of the one unknown in which the argument is a straight line. Or else it is an unknown itself."""
        columns, constants = allowed.bind(call)
        key, edges = _key(columns["x"]), np.array([*splines.bounds, *splines.knots])
        with contextlib.suppress(DlongError):
            values = _Evaluator(self, design).numbers(columns["x"])
            if len(self._drawn) == 1:
                ((inner, drawn),) = self._drawn.items()
                slope, shift = np.polyfit(drawn, values, 1)
                if np.abs(values - slope * drawn - shift).max() < 1e-9 * np.ptp(values):
                    key, edges = inner, (edges - shift) / slope
        if self._drawn:
            self.pieces[key].append((edges, "Boundary.knots" not in constants))
        self._drawn.clear()


class _Evaluator(Evaluator):
    def __init__(self, unknowns: Unknowns, design: Design) -> None:
        super().__init__({}, unknowns.count, design.bases)
        self._unknowns = unknowns

    def _is_single(self, node: Node) -> bool:
        return False

    def _evaluate(self, node: Node) -> Any:
        unknowns, key = self._unknowns, _key(node)
        is_known = all(_key(part) in unknowns.listed for part in walk(node) if isinstance(part, Name))
        if _inside(node) is not node or (is_known and not isinstance(node, Name)):
            return super()._evaluate(node)
        if key in unknowns.listed:
            return unknowns.listed[key]
        if key in unknowns.pieces:
            return unknowns.numbers(key, node)
        if isinstance(node, Elapsed):
            return unknowns.numbers(f"days {node.inputs} {node.origin}", node) * (UNITS["days"] / UNITS[node.unit])
        if isinstance(node, Call) and (base := _BASES.get(allowed.function_name(node))):
            columns, constants = allowed.bind(node)
            return unknowns.numbers(f"log {_key(columns['x'])}", node) / np.log(constants.get("base", base))
        return super()._evaluate(node) if _is_polynomial(node) else unknowns.numbers(key, node)


def _is_polynomial(node: Node) -> bool:
    """In what stands directly below it, at least piece by piece."""
    match node:
        case Sum() | Operation("*" | "+" | "-", _):
            return True
        case Operation("/", (_, divisor)):
            return not columns_of(divisor)
        case Operation("^" | "**", (_, Literal(float(power)))):
            return power in range(allowed.MAX_DEGREE + 1)
    return isinstance(node, Call) and allowed.function_name(node) in allowed.SCANNED


def _inside(node: Node) -> Node:
    """Without what leaves its values as they are."""
    if isinstance(node, Operation) and node.operator == "(":
        return _inside(node.operands[0])
    if isinstance(node, Call) and allowed.function_name(node) in _SAME_VALUES:
        return _inside(allowed.bind(node)[0]["x"])
    return node


def _key(node: Node) -> str:
    return str(_inside(node))


def _values(labels: tuple[str, ...], codes: Ints) -> Value:
    """As the truth values or numbers that the labels spell, if they do."""
    if set(labels) == {"False", "True"}:
        return codes == labels.index("True")
    with contextlib.suppress(ValueError):
        if tuple(map(level_label, numbers := np.array(labels, np.float64))) == labels:
            return numbers[codes]
    return Categories(codes, labels)
