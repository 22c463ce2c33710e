"""The predictors of a reference grid: the data's columns behind a part's terms, each with the values that it takes."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dlong.errors import DlongError, listed, suggestion
from dlong.formula.design import PART_NAMES, Design, factor_column
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Node, label
from dlong.formula.values import Categories, Value, level_label
from dlong.numerics.arrays import Ints


class Predictor(NamedTuple):
    """A column of the data, or a factor such as `I(age > 60)` whose columns have no value on the grid.

    Attributes:
        name: The column's, or the factor's.
        values: Its levels or numbers.
        factor: The variable that has its levels, unless it is a covariate.
        is_given: Whether the user chose the values. Otherwise they are all levels, or the mean.
    """

    name: str
    values: tuple[Any, ...]
    factor: Node | None = None
    is_given: bool = False

    def column(self, positions: Ints) -> Value:
        """Its values at these positions, as an evaluator takes them."""
        if isinstance(self.values[0], str):
            return Categories(positions, self.values)
        return np.array(self.values, bool if isinstance(self.values[0], bool) else np.float64)[positions]

    def places(self, labels: Sequence[str]) -> list[int]:
        """Where a factor's values stand among these levels."""
        known = [_typed(own, self.values[0]) for own in labels]
        return [known.index(value) for value in self.values]


def variables_of(design: Design, part: str) -> list[Node]:
    """All that a part's terms multiply."""
    return list(dict.fromkeys(node for term in design.specification.parts[part][0] for node in term))


def offsets_of(design: Design, part: str) -> tuple[Node, ...]:
    """Only the mean has any."""
    return design.specification.offsets if part == "mean" else ()


def name_of(factor: Node) -> str:
    """That of a factor's predictor: `visit` for `factor(visit)`."""
    return factor_column(factor) or label(factor)


def resolve(design: Design, part: str, name: Any) -> str:
    """The predictor that a user means by a column's name, or by a factor as the formula has it."""
    variables = variables_of(design, part)
    known = {own: own for node in (*variables, *offsets_of(design, part)) for own in columns_of(node)}
    known |= {text: name_of(node) for node in filter(design.is_factor, variables) for text in (label(node), str(node))}
    if isinstance(name, str):
        if found := known.get(name) or {_squeezed(key): own for key, own in known.items()}.get(_squeezed(name)):
            return found
        if inner := next((columns_of(node) for node in variables if _squeezed(label(node)) == _squeezed(name)), None):
            raise DlongError(f"Marginal means go by the data's columns. Name {listed(set(inner))}, not `{name}`.")
    offer = suggestion(str(name), dict.fromkeys(known.values()))
    raise DlongError(f"{PART_NAMES[part]} has no predictor {listed([name])}. {offer}")


def predictors_of(
    design: Design, part: str, at: Mapping[str, Any], named: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, Predictor]:
    """By name. Factors have all their levels and covariates their means, unless `at` has other values.

    A column that is a factor anywhere in the part has its levels everywhere in it. A factor that is computed from
    columns follows those, if they have values and it is not `named`. The `optional` covariates need no mean.
    """
    variables, found = variables_of(design, part), dict[str, Predictor]()
    factors = [node for node in variables if design.is_factor(node)]
    for node in filter(factor_column, factors):
        found.setdefault(name_of(node), _factor(design, node, at))
    numeric = [node for node in (*variables, *offsets_of(design, part)) if node not in factors]
    wanted = [name for node in numeric for name in columns_of(node)]
    wanted += [name for node in factors for name in columns_of(node) if name in at or name in named]
    covariates = {name: _covariate(design, name, at, name in optional) for name in wanted if name not in found}
    if lacking := [name for name, own in covariates.items() if own is None]:
        raise _without_values(design, lacking)
    found |= {name: own for name, own in covariates.items() if own}

    asked = [node for node in factors if name_of(node) in (*named, *at)]
    own = [node for node in factors if not factor_column(node) and (node in asked or set(columns_of(node)) - {*found})]
    for first, second in itertools.combinations(own, 2):
        if shared := sorted({*columns_of(first)} & {*columns_of(second)} - {*found}):
            raise DlongError(
                f"`{first}` and `{second}` both follow from {listed(shared)}, so their levels cannot be crossed. "
                f"Name that column in their place, and give its values: {_example(shared)}."
            )
    return found | {label(node): _factor(design, node, at) for node in own}


def _factor(design: Design, node: Node, at: Mapping[str, Any]) -> Predictor:
    name, levels = name_of(node), design.levels[str(node)]
    like = False if set(levels.labels) == {"False", "True"} else 0 if levels.kind == "numbers" else ""
    if like is False and levels.kind == "text" and name == label(node):  # a column of these very words
        like = ""
    values = {own: _typed(own, like) for own in levels.labels}
    if name not in at:
        return Predictor(name, tuple(values.values()), node)
    if levels.kind == "boolean":
        values |= {"0": False, "1": True, "FALSE": False, "TRUE": True, "false": False, "true": True}
    chosen = [_level(own, levels.kind) for own in _several(name, at[name])]
    if unknown := [own for own in chosen if own not in values]:
        raise DlongError(f"`{name}` has no level {listed(unknown[:1])}. {suggestion(unknown[0], levels.labels)}")
    return Predictor(name, tuple(dict.fromkeys(values[own] for own in chosen)), node, is_given=True)


def _covariate(design: Design, name: str, at: Mapping[str, Any], is_optional: bool) -> Predictor | None:
    means = design.margins.means if design.margins else {}
    if name in at:
        values = [_number(own) for own in _several(name, at[name])]
        is_text = name not in means and name not in design.numeric_columns()
        if is_text and any(isinstance(own, str) for own in values):
            return Predictor(name, tuple(dict.fromkeys(map(level_label, _several(name, at[name])))), is_given=True)
        if wrong := [own for own in values if not (isinstance(own, int | float) and np.isfinite(own))]:
            raise DlongError(f"`{name}` is a covariate, so `at` must give it finite numbers, not {wrong[0]!r}.")
        return Predictor(name, tuple(dict.fromkeys(values)), is_given=True)
    if name in means:
        return Predictor(name, (float(means[name]),))
    for node in design.specification.variables:  # text that is compared with a level may be a factor in another part
        if design.is_factor(node) and factor_column(node) == name and design.levels[str(node)].kind == "text":
            return _factor(design, node, at)
    return Predictor(name, (0.0,)) if is_optional else None


def _without_values(design: Design, names: Sequence[str]) -> DlongError:
    if design.margins:
        cause = f"The fit knows neither a mean nor the levels of {listed(names)}, which the formula only compares"
    else:
        cause = f"This fit was saved or run without the mean of {listed(names)}"
    return DlongError(f"{cause}. Give values: {_example(names)}.{' Or fit it again.' * (not design.margins)}")


def _example(names: Iterable[str]) -> str:
    entries, flags = zip(*((f'"{name}": ...', f'--at "{name}=..."') for name in names), strict=True)
    return f"`at={{{', '.join(entries)}}}` or `{' '.join(flags)}`"


def _several(name: str, given: Any) -> list[Any]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    if not (values := [given] if is_one else list(given)):
        raise DlongError(f"`at` has no value for `{name}`. Give one, or a list.")
    return values


def _number(value: Any) -> Any:
    """As Python's own number, if it is one or spells one."""
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    try:
        return float(str(value)) if isinstance(value, float | np.floating) else _typed(value, 0)
    except (TypeError, ValueError):
        return value


def _level(value: Any, kind: str) -> str:
    return level_label(_number(value) if kind == "numbers" else value)


def _typed(level: str, like: Any) -> Any:
    """A level's name as a value of the same type as another."""
    if isinstance(like, bool | str):
        return level == "True" if isinstance(like, bool) else level
    return int(number) if (number := float(level)).is_integer() else number


def _squeezed(text: str) -> str:
    return "".join(text.split())
