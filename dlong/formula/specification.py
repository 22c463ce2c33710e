"""A model's formulas, parsed and checked, before any data is seen."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from dlong.errors import DlongError, listed
from dlong.formula import allowed
from dlong.formula.subjects import subject_columns
from dlong.formula.syntax import UNITS, Call, Elapsed, Literal, Name, Node, Operation, parse, substituted, walk
from dlong.formula.terms import INTERCEPT, Term, Terms, expand, term_label

#: The names that stand for a number, unless the data has such a column.
CONSTANTS = {"pi": math.pi, "np.pi": math.pi}


@dataclass(frozen=True)
class Specification:
    """The terms of each part of a model, and the columns with a role of their own.

    A part (`mean`, `random`, `variance`, `between`, `varying`) is a list of blocks of terms. Only `random` may have
    several.
    """

    formulas: Mapping[str, str]  # the user's text, by the name of its argument
    outcome: Node | None
    offsets: tuple[Node, ...]
    parts: Mapping[str, tuple[tuple[Term, ...], ...]] = field(repr=False)
    subject: str | None  # a column, or several as `site:no`
    weights: str | None
    time: str | None = None
    optional: tuple[str, ...] = ()  # the outcome's columns, in a prediction for rows that may lack them
    keeps_gaps: bool = False  # whether a row needs nothing but its id, so that missing values can be counted
    constants: tuple[str, ...] = ()  # the names that were taken for numbers, and so stay numbers on any other data

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        """Every expression that a term multiplies, once each."""
        terms = (term for blocks in self.parts.values() for block in blocks for term in block)
        return tuple(dict.fromkeys(variable for term in terms for variable in term))

    @cached_property
    def responses(self) -> tuple[Node, ...]:
        """The outcome and the offsets."""
        return (*([self.outcome] if self.outcome else []), *self.offsets)

    @cached_property
    def scanned(self) -> tuple[Call, ...]:
        """The calls whose constants a scan must fix, inner ones first."""
        calls = (node for node in self._nodes if isinstance(node, Call))
        return tuple(call for call in calls if allowed.function_name(call) in allowed.SCANNED)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that the expressions and the weights read."""
        names = [node.name for node in self._nodes if isinstance(node, Name)]
        return tuple(dict.fromkeys([*names, *([self.weights] if self.weights else [])]))

    @property
    def values(self) -> dict[Node, Node]:
        """What stands in place of the `constants`. Each prints as its name."""
        return {Name(name): Literal(CONSTANTS[name], name) for name in self.constants}

    def for_columns(self, available: Collection[str]) -> Specification:
        """With `pi` as the number, if the data has no such column and it stands only beside other columns."""
        reads = [set(columns_of(node)) for node in (*self.responses, *self.variables)]
        names = {name for own in reads for name in own if name in CONSTANTS and name not in available}
        return self if any(own <= names for own in reads) else self.with_constants(sorted(names))

    def with_constants(self, names: Sequence[str]) -> Specification:
        """With these of the `CONSTANTS` as numbers."""
        if not names:
            return self
        found = replace(self, constants=tuple(names))

        def put(nodes: tuple[Node, ...]) -> tuple[Node, ...]:
            return tuple(substituted(node, found.values) for node in nodes)

        parts = {part: tuple(tuple(map(put, block)) for block in blocks) for part, blocks in self.parts.items()}
        outcome = self.outcome and substituted(self.outcome, found.values)
        return replace(found, outcome=outcome, offsets=put(self.offsets), parts=parts)

    def spans(self, available: Collection[str]) -> list[Elapsed]:
        """The elapsed times to compute, in the formulas or as the time. A column of the very name comes first."""
        nodes = dict.fromkeys([*self._nodes, _as_elapsed(self.time)])
        return [node for node in nodes if isinstance(node, Elapsed) and node.name not in available]

    def inputs(self, names: Iterable[str], available: Collection[str]) -> list[str]:
        """The columns of the data behind these names."""
        made = {span.name: span.inputs for span in self.spans(available)}
        made |= {self.subject: subject_columns(self.subject, available)} if self.subject else {}
        return list(dict.fromkeys(own for name in names for own in made.get(name, [name])))

    @cached_property
    def _nodes(self) -> tuple[Node, ...]:
        return tuple(dict.fromkeys(node for root in (*self.responses, *self.variables) for node in walk(root)))

    def only(self, parts: Iterable[str], *, outcome: bool, subject: bool) -> Specification:
        """The same model cut down to what a prediction reads."""
        kept = {name: self.parts[name] for name in parts if name in self.parts}
        return replace(
            self,
            outcome=self.outcome if outcome else None,
            offsets=self.offsets if "mean" in kept else (),
            parts=kept,
            subject=self.subject if subject else None,
            weights=None,
            time=self.time if "varying" in kept else None,
        )


def _as_elapsed(time: str | None) -> Elapsed | None:
    with contextlib.suppress(DlongError):
        if time and time.partition("(")[0].strip() in UNITS and isinstance(node := parse(time), Elapsed):
            return node
    return None


def _spelt(time: str | None) -> str | None:
    """As a formula would name it, so that the two are seen to be one."""
    return span.name if (span := _as_elapsed(time)) else time


def columns_of(node: Node) -> list[str]:
    """The columns that an expression reads."""
    return [part.name for part in walk(node) if isinstance(part, Name)]


def specify(
    formula: str,
    *,
    variance: str | None = None,
    between: str | None = None,
    weights: str | None = None,
    time: str | None = None,
) -> Specification:
    """Parse a mixed model's formula, and those of its variances within and between subjects if it has them."""
    outcome, terms = _two_sides(formula, example="y ~ t + (1 | id)")
    if terms.subject is None:
        raise DlongError(f'The formula "{formula}" has no random term. Add one, such as `(1 | id)`.')
    _check_sides(outcome, terms.fixed, *terms.random)
    _check_name("weights", weights)
    _check_name("time", time)
    if time == terms.subject:
        raise DlongError(f"`{time}` cannot be both the subject and the time.")

    formulas, parts = {"formula": formula}, {"mean": (terms.fixed,), "random": terms.random}
    for part, text in (("variance", variance), ("between", between)):
        if text is not None:
            formulas[part], parts[part] = text, (_variance_terms(part, text),)
    return Specification(formulas, outcome, terms.offsets, parts, terms.subject, weights, _spelt(time))


def specify_marginal(
    formula: str, subject: str, time: str | None, *, varying: str | None = None, weights: str | None = None
) -> Specification:
    """Parse the formula of a model without random effects, and that of its time-varying terms if it has any."""
    outcome, terms = _two_sides(formula, example="y ~ t + arm")
    if terms.random:
        raise DlongError(
            f'This model has no random effects. Remove the random term from "{formula}"; `subject` names the ids.'
        )
    for name, column in (("subject", "" if subject is None else subject), ("time", time), ("weights", weights)):
        _check_name(name, column)
    if subject == time:
        raise DlongError(f"`{subject}` cannot be both the subject and the time.")

    formulas, parts = {"formula": formula}, {"mean": (terms.fixed,)}
    if varying is not None:
        formulas["varying"], parts["varying"] = varying, (_varying_terms(varying, terms.fixed),)
    elif not terms.fixed:
        raise DlongError(f'The formula "{formula}" has no term to estimate.')
    _check_sides(outcome, *(block for (block,) in parts.values()))
    return Specification(formulas, outcome, terms.offsets, parts, subject, weights, _spelt(time))


def _two_sides(formula: str, example: str) -> tuple[Node, Terms]:
    match parse(formula):
        case Operation("~", (outcome, right_side)):
            allowed.check(outcome)
            terms = expand(right_side)
        case _:
            raise DlongError(f'The formula "{formula}" needs an outcome and a `~`, as in "{example}".')
    if isinstance(outcome, Call) and allowed.function_name(outcome) in allowed.SEVERAL_COLUMNS:
        raise DlongError(f"The outcome must be one column, and `{outcome}` gives several.")
    return outcome, terms


def _check_sides(outcome: Node, *blocks: tuple[Term, ...]) -> None:
    if any((outcome,) in block for block in blocks):
        raise DlongError(f"The outcome `{outcome}` stands on both sides of the formula. Remove it from the right.")


def _check_name(argument: str, column: object) -> None:
    if column is not None and not isinstance(column, str):
        raise DlongError(f"`{argument}` is the name of a column, not a {type(column).__name__}.")
    if column == "":
        raise DlongError(f"`{argument}` must name a column.")


def _one_side(part: str, formula: str) -> tuple[Term, ...]:
    match parse(formula):
        case Operation("~", (right_side,)):
            terms = expand(right_side)
        case _:
            raise DlongError(f'The {part} formula "{formula}" must start with `~`, as in "~ t + arm".')
    if terms.random or terms.offsets:
        raise DlongError(f'The {part} formula "{formula}" can hold neither random terms nor offsets.')
    return terms.fixed


def _variance_terms(part: str, formula: str) -> tuple[Term, ...]:
    if INTERCEPT not in (terms := _one_side(part, formula)):
        absorbed = "the outcome's units" + " and the subjects' own scales" * (part == "variance")
        raise DlongError(
            f'The {part} formula "{formula}" must keep its intercept, which absorbs {absorbed}. Remove the `0` or `-1`.'
        )
    return terms


def _varying_terms(formula: str, constant: tuple[Term, ...]) -> tuple[Term, ...]:
    if not (terms := _one_side("varying", formula)):
        raise DlongError(f'The varying formula "{formula}" has no term. If no coefficient varies, use `qif`.')
    if both := [term for term in terms if set(term) in map(set, constant)]:
        remedy = (
            'Write `0 +` in the formula, as in "y ~ 0 + age".' if both == [INTERCEPT] else "Keep it in one formula."
        )
        raise DlongError(f"{listed(map(term_label, both))} cannot be both constant and varying. {remedy}")
    return terms
