"""The grammar of formulas: R's expressions, with R's precedence, as a tree."""

from __future__ import annotations

import contextlib
import datetime
import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

from dlong.errors import DlongError

MAX_LENGTH = 50_000
MAX_DEPTH = 50
#: In seconds. A year has 365.25 days, and a month a twelfth of that.
UNITS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>{_NAME})
      | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<operator>%in%|%/%|%%|\*\*|\|\||[=!<>]=|[-+*/^:|&!<>~=(),\[\]])
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_PRECEDENCE = {
    "~": 1, "|": 2, "||": 2, "&": 3, "==": 5, "!=": 5, "<": 5, "<=": 5, ">": 5, ">=": 5, "+": 6, "-": 6,
    "*": 7, "/": 7, "%%": 8, "%/%": 8, "%in%": 8, ":": 9, "^": 11, "**": 11,
}  # fmt: skip
_PREFIX_PRECEDENCE = {"~": 1, "!": 4, "+": 10, "-": 10}
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str

    def __str__(self) -> str:
        return self._text

    @functools.cached_property
    def _text(self) -> str:
        plain = re.fullmatch(_NAME, self.name) and self.name not in _TRUTHS
        return self.name if plain else f"`{self.name}`"


@dataclass(frozen=True)
class Elapsed(Name):
    """A call such as `years(visit, birth)`. It stands for a column of numbers that the reader makes from its `inputs`.

    The origin is the second of those, or else `origin`. A duration needs none.
    """

    unit: str
    inputs: tuple[str, ...]
    origin: datetime.datetime | None

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Literal:
    """A number, a quoted text or a truth value."""

    value: float | str | bool
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Coding(Literal):
    """The contrasts that `C(f, contr.sum)` chooses, however they are spelt: "treatment", "sum" or "poly"."""


@dataclass(frozen=True)
class Call:
    """A function and its arguments. A list in square brackets is a call of `c`."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()
    bracketed: bool = False

    def __str__(self) -> str:
        inside = ", ".join([*map(str, self.arguments), *(f"{key}={value}" for key, value in self.keywords)])
        return f"[{inside}]" if self.bracketed else f"{self.function}({inside})"


@dataclass(frozen=True)
class Operation:
    """An operator with one or two operands. Parentheses are the operator `(`."""

    operator: str
    operands: tuple[Node, ...]

    def __str__(self) -> str:
        if self.operator == "(":
            return f"({self.operands[0]})"
        if len(self.operands) == 1:
            return f"{self.operator}{self.operands[0]}"
        return (":" if self.operator == ":" else f" {self.operator} ").join(map(str, self.operands))


@dataclass(frozen=True)
class Sum:
    """Operands joined by `+` and `-`. It is flat, so that a thousand terms make no deep tree."""

    signs: tuple[str, ...]
    operands: tuple[Node, ...]

    def __str__(self) -> str:
        return " ".join(f"{sign} {item}" for sign, item in zip(self.signs, self.operands, strict=True))[2:]


Node = Name | Literal | Call | Operation | Sum


def children(node: Node) -> tuple[Node, ...]:
    """The nodes directly below this one."""
    if isinstance(node, Call):
        return (*node.arguments, *(value for _, value in node.keywords))
    return node.operands if isinstance(node, Operation | Sum) else ()


def walk(node: Node) -> Iterator[Node]:
    """This node and all below it, inner ones first."""
    for child in children(node):
        yield from walk(child)
    yield node


def substituted(node: Node, values: Mapping[Node, Node]) -> Node:
    """With some names replaced."""
    if isinstance(node, Call):
        arguments = tuple(substituted(own, values) for own in node.arguments)
        return replace(node, arguments=arguments, keywords=tuple((k, substituted(v, values)) for k, v in node.keywords))
    if isinstance(node, Operation | Sum):
        return replace(node, operands=tuple(substituted(own, values) for own in node.operands))
    return values.get(node, node)


def label(node: Node) -> str:
    """A node's name in results and messages."""
    return node.name if isinstance(node, Name) else str(node)


def quoted(level: str) -> str:
    """A level as a formula names it."""
    return f"'{level}'" if '"' in level else f'"{level}"'


def parse(text: str) -> Node:
    """The tree of a formula."""
    if not isinstance(text, str):
        order = " It comes before the data." * hasattr(text, "columns")
        raise DlongError(f'A formula is text, such as "y ~ t + (t | id)", not a {type(text).__name__}.{order}')
    if len(text) > MAX_LENGTH:
        raise DlongError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    if re.search("[\ud800-\udfff]", text):
        raise DlongError(f"The formula {text!a:.200} holds bytes that are no text. Check the terminal's encoding.")
    return _parsed(text)


@functools.lru_cache(16)
def _parsed(text: str) -> Node:
    """A model is made anew for each of its subsets and requests. Trees are frozen, so they can be shared."""
    return _Parser(text).formula()


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0

    def formula(self) -> Node:
        for token in self.tokens:
            if token.kind == "name" and any(re.fullmatch("__.*__", part) for part in token.text.split(".")):
                self.fail(token, "Names with double underscores are not allowed. Put a column's name in backticks.")
            if token.kind in ("operator", "other") and self.text.startswith(("$", "::"), token.position):
                self.fail(token, "Write a name on its own, as `age` for `d$age`, or `ns` for `splines::ns`.")
        tree = self.expression(0, 0)
        if self.tokens[self.position].kind != "end":
            self.fail(self.tokens[self.position], "An operator may be missing, or a name may need backticks.")
        return tree

    def expression(self, above: int, depth: int) -> Node:
        """An expression whose operators all bind tighter than `above`."""
        left = self.operand(depth)
        while (precedence := _PRECEDENCE.get(operator := self.upcoming(), 0)) > above:
            depth += 1
            if operator in ("+", "-"):
                signs, operands = ["+"], [left]
                while (sign := self.upcoming()) in ("+", "-"):
                    self.position += 1
                    signs.append(sign)
                    operands.append(self.expression(precedence, depth))
                left = Sum(tuple(signs), tuple(operands))
            else:
                self.position += 1
                right_first = operator in ("^", "**")
                left = Operation(operator, (left, self.expression(precedence - right_first, depth)))
            if _depth(left) > MAX_DEPTH:
                self.too_deep()
        return left

    def operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self.too_deep()
        token = self.tokens[self.position]
        self.position += 1
        if token.kind == "number":
            return Literal(float(token.text), token.text)
        if token.kind == "text":
            return Literal(token.text[1:-1], token.text)
        if token.kind == "name" and self.accept("("):
            call = Call(token.text, *self.arguments(")", depth + 1))
            return _elapsed(call) if call.function in UNITS else _with_coding(call) if call.function == "C" else call
        if token.kind == "name" and token.text in _TRUTHS:
            return Literal(_TRUTHS[token.text], token.text)
        if token.kind in ("name", "quoted"):
            return Name(token.text)
        if token.kind == "operator" and token.text == "[":
            return Call("c", *self.arguments("]", depth + 1), bracketed=True)
        if token.kind == "operator" and token.text == "(":
            inside = self.expression(0, depth + 1)
            self.expect(")")
            return Operation("(", (inside,))
        if token.kind == "operator" and token.text in _PREFIX_PRECEDENCE:
            return Operation(token.text, (self.expression(_PREFIX_PRECEDENCE[token.text], depth + 1),))
        self.fail(token, "A column, a number or a function should stand there.")

    def arguments(self, closer: str, depth: int) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        positional: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        while not self.accept(closer):
            if positional or keywords:
                self.expect(",", closer)
            token = self.tokens[self.position]
            if token.kind == "name" and self.tokens[self.position + 1][:2] == ("operator", "="):
                self.position += 2
                keywords.append((token.text, self.expression(0, depth)))
            else:
                positional.append(self.expression(0, depth))
        return tuple(positional), tuple(keywords)

    def upcoming(self) -> str:
        token = self.tokens[self.position]
        return token.text if token.kind == "operator" else ""

    def accept(self, operator: str) -> bool:
        found = self.upcoming() == operator
        self.position += found
        return found

    def expect(self, operator: str, alternative: str = "") -> None:
        if not self.accept(operator):
            wanted = f"`{operator}` or `{alternative}`" if alternative else f"`{operator}`"
            self.fail(self.tokens[self.position], f"{wanted} should stand there.")

    def too_deep(self) -> NoReturn:
        raise DlongError(f"The formula is nested more than {MAX_DEPTH} deep. Compute some columns beforehand.")

    def fail(self, token: _Token, remedy: str) -> NoReturn:
        place = "at its end" if token.kind == "end" else f"at `{token.text}`, character {token.position + 1}"
        shown = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        raise DlongError(f'The formula "{shown}" cannot be read {place}. {remedy}')


def _elapsed(call: Call) -> Elapsed:
    given = [*call.arguments, *(node if key == "origin" else call for key, node in call.keywords)]
    name, unit = f"{call.function}({', '.join(map(str, given))})", call.function
    match given:
        case [_] | [_, _] if all(type(node) is Name for node in given) and call.arguments:
            return Elapsed(name, unit, tuple(map(label, given)), None)
        case [Name(column) as first, Literal(str(text))] if type(first) is Name:
            with contextlib.suppress(ValueError):
                origin = datetime.datetime.fromisoformat(text)
                return Elapsed(f'{unit}({first}, "{text}")', unit, (column,), origin)
    raise DlongError(
        f"`{call}` must name a column of dates and its origin: another column, or a date with the year first, as in "
        f'`{unit}(visit, "2020-01-31")`.'
    )


def _with_coding(call: Call) -> Call:
    """The name of its contrasts is no column, and so must not stay a `Name`."""

    def coding(node: Node) -> Node:
        is_bare = isinstance(node, Call) and not children(node)
        name = node.function if isinstance(node, Call) and is_bare else label(node).strip("\"'")
        kind = name.removeprefix("contr.").lower()
        return Coding(kind, str(node)) if kind in ("treatment", "sum", "poly") else node

    arguments = tuple(coding(node) if k == 1 else node for k, node in enumerate(call.arguments))
    keywords = tuple(
        (key, coding(node) if key in ("contr", "contrast", "contrasts") else node) for key, node in call.keywords
    )
    return Call(call.function, arguments, keywords)


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, children(node)), default=0)
