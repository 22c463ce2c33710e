"""The frozen design: a specification with its levels and constants, which gives every partition the same columns."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from dlong.errors import DlongError, listed
from dlong.formula import allowed
from dlong.formula.bases import Basis, Scaling, is_sound
from dlong.formula.coding import Coded, code_terms
from dlong.formula.columns import Alias, Column, Factors, Position
from dlong.formula.contrasts import Contrast
from dlong.formula.evaluation import Evaluator
from dlong.formula.levels import Levels
from dlong.formula.margins import Margins
from dlong.formula.specification import Specification, specify, specify_marginal
from dlong.formula.syntax import Call, Name, Node, label
from dlong.formula.terms import Term, term_label
from dlong.formula.uses import computed_with
from dlong.formula.values import Categories, as_categories, as_numbers
from dlong.numerics.arrays import Array, Floats

MAX_COLUMNS = {"mean": 1_000, "variance": 1_000, "random": 40, "between": 40, "varying": 100}
PART_NAMES = {
    "mean": "The mean model",
    "random": "The random effects",
    "variance": "The variance model",
    "between": "The between-subject variance model",
}


@dataclass(frozen=True)
class Findings:
    """What the scan saw that changes no column, but may need a warning. It is not saved."""

    contrasts: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by factor, how R's would differ
    has_fractional_weights: bool = False


@dataclass(frozen=True)
class Design:
    """A specification, and what the scan has fixed. `levels` and `bases` go by the text of an expression."""

    specification: Specification
    levels: Mapping[str, Levels] = field(default_factory=dict)
    bases: Mapping[str, Basis] = field(default_factory=dict)
    #: The dropped columns, by part and name. The varying ones count among the mean's.
    aliases: Mapping[str, Mapping[str, Alias]] = field(default_factory=dict)
    #: Whether rows may be other than those that showed the aliases, and so must be held to them.
    is_fitted: bool = False
    findings: Findings = field(default_factory=Findings, compare=False)
    #: Known once a fit has seen all rows. They change no column, so no request has them.
    margins: Margins | None = field(default=None, compare=False)
    #: Whether factors have the contrasts that the formula chooses, and not treatment contrasts throughout.
    has_chosen_contrasts: bool = True

    @cached_property
    def columns(self) -> dict[str, tuple[Column, ...]]:
        """The columns of each part, but for those that are dropped."""
        return {
            part: tuple(column for column in columns if column.name not in self.aliases.get(_joined(part), ()))
            for part, columns in self.all_columns.items()
        }

    @cached_property
    def all_columns(self) -> dict[str, tuple[Column, ...]]:
        """The same with those."""
        return {part: self._lay_out(part, blocks) for part, blocks in self.specification.parts.items()}

    def named_columns(self, part: str) -> dict[str, Column]:
        """All that the aliases of a part can name."""
        return {c.name: c for own, columns in self.all_columns.items() if _joined(own) == part for c in columns}

    def without(self, part: str, aliases: Mapping[str, Alias]) -> Design:
        """The same design with these columns dropped too."""
        return replace(self, aliases={**self.aliases, part: {**self.aliases.get(part, {}), **aliases}})

    @cached_property
    def in_indicators(self) -> Design:
        """With treatment contrasts in place of any others, and then with no column dropped. It spans the same."""
        has_others = any(column.contrasts for columns in self.all_columns.values() for column in columns)
        return replace(self, aliases={}, has_chosen_contrasts=False) if has_others else self

    def is_factor(self, variable: Node) -> bool:
        """Whether the scan has found it to have levels."""
        return str(variable) in self.levels

    def is_indicator(self, column: Column) -> bool:
        """Whether a column depends on factors alone."""
        return all(self.is_factor(node) for node, _ in column.factors)

    def cell(self, positions: Mapping[Node, int]) -> str:
        """A level of each of some factors, in words."""
        levels = ((label(node), self.levels[str(node)].labels[k]) for node, k in positions.items())
        return " with ".join(f"{listed([name])} = {listed([level])}" for name, level in levels)

    @property
    def predictor(self) -> tuple[Column, ...]:
        """The columns of the mean's linear predictor: those whose coefficients vary in time, and then the others."""
        return (*self.columns.get("varying", ()), *self.columns["mean"])

    def names(self, part: str) -> list[str]:
        """The names of a part's columns."""
        return [column.name for column in self.columns[part]]

    def meaning(self, column: Column) -> frozenset[Any]:
        """What is equal for two columns that are evidently the same, in this design or in two."""
        return frozenset((node, self._meaning(node, at)) for node, at in column.factors)

    def _meaning(self, node: Node, at: Position) -> Any:
        if not self.is_factor(node):
            return at
        labels = self.levels[str(node)].labels
        return (at, labels) if isinstance(at, Contrast) else labels[at or 0]

    def block_sizes(self, part: str) -> tuple[int, ...]:
        """How many columns each of a part's blocks has."""
        return tuple(len(list(run)) for _, run in itertools.groupby(c.block for c in self.columns[part]))

    def only(self, *parts: str, outcome: bool = False, subject: bool = False) -> Design:
        """The same design cut down to what a prediction reads."""
        return replace(self, specification=self.specification.only(parts, outcome=outcome, subject=subject))

    def text_columns(self) -> frozenset[str]:
        """The columns whose levels came from text, and must not be read as numbers: 01 is not 1."""
        factors = [node for node in self.specification.variables if str(node) in self.levels]
        texts = [node for node in factors if self.levels[str(node)].kind == "text"]
        return frozenset(name for node in texts if (name := factor_column(node)))

    def numeric_columns(self) -> frozenset[str]:
        """The columns that cannot have been text."""
        plain = (node for node in self.specification.variables if isinstance(node, Name) and not self.is_factor(node))
        return computed_with(self.specification) | {node.name for node in plain}

    def derived_bytes(self) -> int:
        """The bytes for each row of the columns that are not the source's own."""
        total = 0
        for factors in {column.factors for columns in self.columns.values() for column in columns}:
            if all(str(node) in self.levels and isinstance(at, int) for node, at in factors):
                total += 1
            elif len(factors) > 1 or not isinstance(factors[0][0], Name):
                total += 8
        return total

    def materialise(self, evaluator: Evaluator) -> dict[str, tuple[Array | None, ...]]:
        """Each part's columns on a partition's rows. None is the intercept, and plain columns are not copied."""
        variables = {node: self.variable(node, evaluator) for node in self.specification.variables}

        @functools.cache
        def product(factors: Factors) -> Array | None:
            if not factors:
                return None
            (node, position), others = factors[-1], product(factors[:-1])
            values = self._entries(node, position, variables[node])
            if others is None:
                return values
            both_flags = others.dtype == values.dtype == bool
            return others & values if both_flags else np.multiply(others, values, dtype=np.float64)

        made = {part: tuple(product(column.factors) for column in self.columns[part]) for part in self.columns}
        for part in self.aliases.keys() & made.keys() if self.is_fitted else ():
            self._check_estimable(part, product, variables)
        product.cache_clear()  # it refers to itself, and would keep the arrays until the next garbage collection
        variables.clear()
        return made

    def product(self, factors: Factors, variables: Mapping[Node, Array], rows: int) -> Floats:
        """One column, from what `variable` gives for so many rows."""
        return math.prod((self._entries(node, at, variables[node]) for node, at in factors), start=np.ones(rows))

    def _entries(self, node: Node, position: Position, values: Array) -> Array:
        if position is None:
            return values
        if isinstance(position, Contrast):
            return position.scores[values]
        return values == position if str(node) in self.levels else values[position]

    def _check_estimable(self, part: str, product: Callable[..., Any], variables: Mapping[Node, Array]) -> None:
        """Refuse a row that would need a dropped column's coefficient, which is unknown and not zero."""
        columns = self.named_columns(part)
        for name, alias in self.aliases[part].items():
            values = {own: product(columns[own].factors) for own in (name, *alias.combination)}
            if len(rows := np.flatnonzero(alias.fails(values[name], values))):
                nodes = (node for own in values for node, _ in columns[own].factors if self.is_factor(node))
                cell = self.cell({node: int(variables[node][rows[0]]) for node in nodes})
                raise DlongError(
                    f"The fit says nothing of some rows that have {cell}: none like them was fitted, so it dropped "
                    f"`{name}`. Leave those rows out, or fit a model without `{columns[name].term}`."
                )

    def variable(self, node: Node, evaluator: Evaluator) -> Array:
        """A variable's numbers, or for a factor each row's position among the fitted levels."""
        value, levels = evaluator.value(node), self.levels.get(str(node))
        if levels is None:
            return as_numbers(value, node)
        if levels.kind == "boolean" and not isinstance(value, Categories) and _is_zero_or_one(value):
            return value
        categories = as_categories(value)
        # Files are read without the blanks around their values, which a data frame's levels may have had.
        known = {level.strip(): position for position, level in enumerate(levels.labels)}
        known |= {level: position for position, level in enumerate(levels.labels)}
        if levels.kind == "numbers":  # 0.2 may have been held in single precision, here or in the fit
            rough = {_single(level): position for position, level in enumerate(levels.labels)}
            new = (level for level in categories.labels if level not in known and "." in level)
            known |= {level: rough[_single(level)] for level in new if _single(level) in rough}
        if unseen := [level for level in categories.counts() if level not in known]:
            raise DlongError(
                f"`{label(node)}` has the level {listed(unseen)}, which the fit never saw. "
                f"Its levels are {listed(levels.labels, most=20)}."
            ).sharing(f"`{label(node)}` has a level that the request does not list.")
        return np.array([known.get(level, -1) for level in categories.labels], np.int16)[categories.codes]

    def _lay_out(self, part: str, blocks: tuple[tuple[Term, ...], ...]) -> tuple[Column, ...]:
        columns: list[Column] = []
        for block, terms in enumerate(blocks):
            for term, coded in self._coded(terms):
                choices = [self._choices(node, reduced) for node, reduced in coded]
                if len(columns) + math.prod(map(len, choices)) > MAX_COLUMNS[part]:
                    raise DlongError(
                        f"With `{term_label(term)}`, the {part} part of the model passes the limit of "
                        f"{MAX_COLUMNS[part]:,} columns. Merge levels or remove terms."
                    )
                for backwards in itertools.product(*reversed(choices)):  # the first variable varies fastest
                    name = ":".join(name for name, _ in reversed(backwards)) or "Intercept"
                    factors = tuple(factor for _, factor in reversed(backwards))
                    columns.append(Column(name, term_label(term), block, factors))
        return tuple(columns)

    def _coded(self, terms: tuple[Term, ...]) -> list[tuple[Term, Coded]]:
        """Varying and constant terms share one predictor, so their factors are coded as in one formula."""
        parts = self.specification.parts
        together = sorted((*parts["varying"][0], *parts["mean"][0]), key=len) if "varying" in parts else terms
        return [item for item in code_terms(together, self.is_factor) if item[0] in terms]

    def _choices(self, node: Node, reduced: bool) -> list[tuple[str, tuple[Node, Position]]]:
        name, levels, basis = label(node), self.levels.get(str(node)), self.bases.get(str(node))
        if levels and reduced and self.has_chosen_contrasts and (kind := allowed.coding_of(node)) in ("sum", "poly"):
            contrasts = (Contrast(str(kind), k, len(levels.labels)) for k in range(len(levels.labels) - 1))
            return [(f"{name}[{own.name(levels.labels)}]", (node, own)) for own in contrasts]
        if levels and levels.kind == "boolean" and reduced:
            return [(name, (node, 1))]
        if levels:
            named = [(f"{name}[{'T.' * reduced}{level}]", (node, k)) for k, level in enumerate(levels.labels)]
            return list(named[reduced:])
        if basis is None or isinstance(basis, Scaling):
            return [(name, (node, None))]
        return [(f"{name}[{suffix}]", (node, k)) for k, suffix in enumerate(basis.suffixes)]

    def to_json(self) -> dict[str, Any]:
        """Plain data from which `from_json` rebuilds a design with all its parts."""
        specification = self.specification
        return {
            **specification.formulas,
            **({} if "random" in specification.parts else {"subject": specification.subject, "time": None}),
            **({"time": specification.time} if specification.time else {}),
            "weights": specification.weights,
            **({"constants": list(specification.constants)} if specification.constants else {}),
            "levels": {key: asdict(levels) for key, levels in self.levels.items()},
            "bases": {key: {"kind": type(basis).__name__, **asdict(basis)} for key, basis in self.bases.items()},
            **({"dropped": {part: list(own) for part, own in self.aliases.items()}} if self.aliases else {}),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], frozen: bool = True) -> Design:
        """Rebuild a design, which has all its constants if it is `frozen`. Its formulas pass the allowed list again."""

        def fields(item: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in item.items()}

        kinds = {kind.__name__: kind for kind in get_args(Basis)}
        formula, weights = data["formula"], data["weights"]
        if "subject" in data:
            varying = data.get("varying")
            specification = specify_marginal(formula, data["subject"], data["time"], varying=varying, weights=weights)
        else:
            specification = specify(
                formula, weights=weights, **{n: data.get(n) for n in ("variance", "between", "time")}
            )
        specification = specification.with_constants(data.get("constants", ()))
        levels = {key: Levels(**fields(item)) for key, item in data["levels"].items()}
        calls = [str(call) for call in specification.scanned if frozen or str(call) in data["bases"]]
        stored = {call: fields(data["bases"][call]) for call in calls}
        bases = {key: kinds[item.pop("kind")](**item) for key, item in stored.items()}
        unsound = [key for key, basis in bases.items() if not is_sound(basis)]
        unsound += [key for key, item in levels.items() if not all(isinstance(level, str) for level in item.labels)]
        if unsound:
            raise ValueError(f"the constants of `{unsound[0]}` are impossible.")
        design = cls(specification, levels, bases)
        for part, names in data.get("dropped", {}).items():
            columns = design.named_columns(part)
            if not (frozen and all(columns[name].factors for name in names) and columns.keys() - set(names)):
                raise ValueError(f"the columns of `{part}` cannot be dropped.")
            design = design.without(part, dict.fromkeys(names, Alias({}, math.inf)))
        return design


def _joined(part: str) -> str:
    """The part with which this one's columns are estimated."""
    return "mean" if part == "varying" else part


def factor_column(node: Node) -> str | None:
    """The column whose own values are a factor's levels, if there is one."""
    while isinstance(node, Call) and allowed.function_name(node) in ("factor", "relevel", "I"):
        node = allowed.bind(node)[0]["x"]
    return node.name if isinstance(node, Name) else None


def _single(level: str) -> np.float32 | str:
    with contextlib.suppress(ValueError), np.errstate(over="ignore"):
        return np.float32(level)
    return level


def _is_zero_or_one(values: Array) -> bool:
    return bool(values.dtype == bool or np.isin(values, (0, 1)).all())
