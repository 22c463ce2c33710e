"""Marginal means and slopes, as combinations of a part's coefficients."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.components.estimate import Estimate
from dlong.components.parameters import CURVES
from dlong.declaration.model import Fitted
from dlong.errors import DlongError, listed
from dlong.formula.design import Design
from dlong.formula.margins import covariates
from dlong.formula.specification import columns_of
from dlong.formula.syntax import Name, Operation, children, label, parse
from dlong.formula.terms import expand
from dlong.inference import linear
from dlong.inference.anova import placed
from dlong.inference.grid import Grid, is_estimable, kept_columns
from dlong.inference.predictors import Predictor, offsets_of, predictors_of, resolve, variables_of
from dlong.inference.scales import Scale, scale_of
from dlong.numerics.arrays import Bools, Floats

_PARTS = ("mean", "variance", "between")


class Rows(NamedTuple):
    """`matrix @ coefficients + constants`, with a column for each of a part's, dropped or not."""

    fitted: Fitted
    part: str
    matrix: Floats
    constants: Floats

    def parameters(self) -> Floats:
        """With a column for each parameter of the fit. A row that cannot be estimated is zero."""
        design, part = self.fitted.design, self.part
        return placed(self.fitted, part, kept_columns(design, part, np.where(self._known[:, None], self.matrix, 0.0)))

    def combined(self) -> linear.Combinations:
        """A row that cannot be estimated is NaN."""
        values, errors, df = linear.combine(self.fitted.estimate, self.parameters())
        return linear.Combinations(*np.where(self._known, [values + self.constants, errors, df], np.nan))

    @property
    def _known(self) -> Bools:
        return is_estimable(self.fitted.design, self.part, self.matrix) & np.isfinite(self.constants)


@dataclass(frozen=True)
class Means:
    """A grid's means, or its slopes in the covariate `slope`. Its named predictors are the `specs` and then `by`."""

    fitted: Fitted
    grid: Grid
    by: tuple[str, ...]
    is_response: bool
    slope: str | None

    @property
    def specs(self) -> tuple[str, ...]:
        """The predictors whose values are compared."""
        return tuple(name for name in self.grid.named if name not in self.by)

    @cached_property
    def scale(self) -> Scale:
        """From the `rows` to what is shown."""
        own = scale_of(self.fitted, self.grid.part)
        return own if self.is_response and not self.slope else Scale(own.response if self.is_response else own.link)

    @cached_property
    def rows(self) -> Rows:
        """A slope of the response is no linear combination, and stands as its tangent at the estimate."""
        fitted, part = self.fitted, self.grid.part
        rows, scale = Rows(fitted, part, *self.grid.rows(self.slope)), scale_of(fitted, part)
        if not (self.slope and self.is_response and scale.steps):
            return rows
        levels = Rows(fitted, part, *self.grid.rows())
        (_, first, second), slopes = scale.back(levels.combined().values), rows.combined().values
        matrix = first[:, None] * rows.matrix + (second * slopes)[:, None] * levels.matrix
        tangent = Rows(fitted, part, matrix, np.zeros(len(matrix)))
        return tangent._replace(constants=first * slopes - tangent.combined().values)

    def values(self, name: str) -> list[Any]:
        """A named predictor's value in each cell."""
        return [self.grid.predictors[name].values[k] for k in self.grid.cells[name]]

    def table(self, level: float) -> pd.DataFrame:
        """The grid's columns, and each cell's estimate with its interval."""
        found, cells = self.rows.combined(), [(name, self.values(name)) for name in self.grid.named]
        return table_of(cells, found, linear.critical_values(found.df, level), self.scale, None)

    @property
    def title(self) -> str:
        """What they are."""
        if self.slope:
            return f"Marginal slopes of {self.scale.response} in `{self.slope}`"
        back = ", transformed back" * bool(self.scale.steps)
        return f"Marginal means of {self.scale.response}{back}"

    def facts(self) -> Iterator[str]:
        """What was averaged over, and what was held fixed."""
        grid = self.grid
        others = [own for name, own in grid.predictors.items() if name not in grid.named and self._matters(name)]
        if averaged := [own for own in others if len(own.values) > 1]:
            weights = "in proportion to the rows" if grid.is_proportional else "with equal weights"
            yield f"Averaged {weights} over {'; '.join(map(self._averaged, averaged))}"
        held = [own for own in others if len(own.values) == 1]
        held += [own for name in grid.named if not ((own := grid.predictors[name]).factor or own.is_given)]
        if held:
            yield "Held at " + "; ".join(_setting(own) + ", its mean" * (not own.is_given) for own in held)
        if offsets := offsets_of(grid.design, grid.part):
            yield f"With the offset {listed(offsets)}"

    def notes(self) -> Iterator[str]:
        """What to know of the fit, the scale and the grid."""
        if not self.fitted.estimate.converged:
            yield "The fit did not converge. Do not rely on these numbers."
        if self.is_response and self.grid.part == "mean" and self.fitted.model.outcome_family.link.name == "identity":
            scale = scale_of(self.fitted, "mean")
            if any(step.function != "linear" for step in scale.steps):
                yield f"For normal errors, a mean that is transformed back is the median of {scale.response}."
            elif not (scale.steps or isinstance(self.fitted.design.specification.outcome, Name)):
                yield f"The response scale does not undo {scale.link}, so it is the same as the link scale."
        for own in (self.grid.predictors[name] for name in self.grid.named):
            if not (own.factor or own.is_given):
                yield (
                    f"`{own.name}` holds numbers, so it is taken at its mean. To compare some of its values, give them "
                    f'as in `at={{"{own.name}": [0, 1]}}`.'
                )

    def _averaged(self, own: Predictor) -> str:
        within = self.grid.nests.get(own.name)
        return (_setting(own) if own.is_given else own.name) + (f" within {' and '.join(within)}" if within else "")

    def _matters(self, name: str) -> bool:
        """To a slope, only what shares a term with its covariate does."""
        if not self.slope or (self.is_response and scale_of(self.fitted, self.grid.part).steps):
            return True
        return name in _beside(self.grid.design, self.grid.part, self.slope, self.grid.predictors)


def part_of(fitted: Fitted, component: Any, method: str) -> str:
    """The argument `component`, checked."""
    if CURVES in fitted.design.columns:
        raise DlongError(
            f"`{method}` needs coefficients that are constant, and some of this fit's are curves. Test those with "
            "`test_zero` and `test_constant`, and the others with `wald`. `curves` has their values with bands, and "
            "`predict` the mean of any row."
        )
    parts = [part for part in _PARTS if part in fitted.design.columns and fitted.estimate.positions(part)]
    return arguments.choice("component", component, parts)


def marginal_means(
    fitted: Fitted, specs: Any, by: Any, at: Any, weights: Any, scale: Any, component: Any, slope: Any = None
) -> Means:
    """From the user's arguments."""
    design, part = fitted.design, part_of(fitted, component, "emmeans" if slope is None else "emtrends")
    is_proportional = arguments.choice("weights", weights, ["equal", "proportional"]) == "proportional"
    is_response = arguments.choice("scale", scale, ["link", "response"]) == "response"
    specs, by = named_predictors(design, part, specs, by)
    at, optional = given_values(design, part, at), set[str]()
    if slope is not None:
        slope = resolve(design, part, slope)
        if not (is_response and scale_of(fitted, part).steps):
            optional = set(covariates(design)) - {*specs, *by} - _beside(design, part, slope, {})
    predictors = predictors_of(design, part, at, (*specs, *by), optional)
    if slope is not None:
        _check_covariate(design, part, slope, predictors)
    nests = Grid(design, part, predictors, ()).nests
    specs, by = (tuple(dict.fromkeys([*own, *(p for name in own for p in nests.get(name, ()))])) for own in (specs, by))
    grid = Grid(design, part, predictors, tuple(name for name in specs if name not in by) + by, is_proportional)
    if not grid.count:
        raise DlongError(f"No row has the levels that `at` gives to {listed(grid.named)}. Choose others.")
    means = Means(fitted, grid, by, is_response, slope)
    _ = means.rows  # so that the call itself refuses what it cannot evaluate
    return means


def named_predictors(design: Design, part: str, specs: Any, by: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Each is a name or a list of them. `specs` may also be as in R: `~ arm * sex | visit`."""
    groups = _listed("by", by)
    if isinstance(specs, str) and _is_formula(design, part, specs):
        inside = children(parse(specs if "~" in specs else f"~ {specs}"))[-1]
        sides = children(inside) if isinstance(inside, Operation) and inside.operator == "|" else [inside]
        specs, *more = ([label(node) for term in expand(side).fixed for node in term] for side in sides)
        groups = [*itertools.chain(*more), *groups]
    found = [[resolve(design, part, name) for name in own] for own in (_listed("specs", specs), groups)]
    return tuple(dict.fromkeys(found[0])), tuple(dict.fromkeys(found[1]))


def given_values(design: Design, part: str, at: Any) -> dict[str, Any]:
    """The argument `at`, by predictor."""
    if not (at is None or isinstance(at, Mapping)):
        raise DlongError(f'`at` must give values by name, as `{{"age": [50, 70]}}` does, not {at!r}.')
    return {resolve(design, part, name): values for name, values in (at or {}).items()}


def statistics_of(found: linear.Combinations) -> Floats:
    """Against zero. What the model fixes has none."""
    return found.values / np.where(found.errors > 0, found.errors, np.nan)


def table_of(
    labels: Sequence[tuple[str, Sequence[Any]]],
    found: linear.Combinations,
    critical: Floats,
    scale: Scale,
    p_values: Floats | None,
) -> pd.DataFrame:
    """Intervals and tests are made before the scale is changed, and standard errors follow by the delta method."""
    (values, slopes, _), margins = scale.back(found.values), critical * found.errors
    ends = [scale.back(found.values + sign * margins)[0] for sign in (-1, 1)]
    numbers = {"estimate": values, "std_error": np.abs(slopes) * found.errors, "df": found.df}
    numbers |= {} if p_values is None else {"statistic": statistics_of(found), "p_value": p_values}
    numbers |= {"conf_low": np.minimum(*ends), "conf_high": np.maximum(*ends)}
    columns: dict[str, Any] = {}
    for name, own in labels:  # a predictor may be called `df` or `contrast`
        columns[name + "_" * (name in numbers or name in columns)] = own
    return pd.DataFrame(columns | numbers)


def unknown_notes(estimate: Estimate, found: linear.Combinations, labels: Sequence[str], what: str) -> Iterator[str]:
    """Of the rows that lack an estimate, a standard error or enough subjects."""
    if lost := [labels[k] for k in np.flatnonzero(np.isnan(found.values)).tolist()]:
        yield (
            f"The {what} {listed(lost, 4)} cannot be estimated, and is NaN: it needs a cell in which the data has no "
            "row. Give `at` levels that occur together, or fit a model without that interaction."
        )
    if bare := [labels[k] for k in np.flatnonzero(np.isnan(found.errors) & ~np.isnan(found.values)).tolist()]:
        yield (
            f"The {what} {listed(bare, 4)} has no standard error: it needs a coefficient that has none, or that has "
            "no finite estimate. The fit's `notes` say more."
        )
    yield from linear.few_subjects_notes(estimate, found, labels, what)


def shown(value: Any) -> str:
    """A level or a covariate's value."""
    return f"{value:.6g}" if isinstance(value, float) and abs(value) < 1e6 else str(value)


def _setting(own: Predictor) -> str:
    return f"{own.name} = {', '.join(map(shown, own.values[:6]))}{', ...' * (len(own.values) > 6)}"


def _is_formula(design: Design, part: str, text: str) -> bool:
    """A predictor of the very name comes first."""
    with contextlib.suppress(DlongError):
        return not resolve(design, part, text)
    return text == "1" or any(sign in text for sign in "~|*+:")


def _listed(argument: str, names: Any) -> list[Any]:
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    if not isinstance(names, list | tuple | pd.Index):
        raise DlongError(f"`{argument}` must be the name of a predictor, or a list of names, not {names!r}.")
    return list(names)


def _beside(design: Design, part: str, covariate: str, predictors: Mapping[str, Predictor]) -> set[str]:
    """The columns and the factors on which a covariate's slope depends."""
    terms = [*design.specification.parts[part][0], *((node,) for node in offsets_of(design, part))]
    nodes = {node for term in terms if any(covariate in columns_of(node) for node in term) for node in term}
    names = {name for node in nodes if label(node) != covariate for name in columns_of(node)}
    return names | {name for name, own in predictors.items() if own.factor in nodes}


def _check_covariate(design: Design, part: str, name: str, predictors: Mapping[str, Predictor]) -> None:
    numeric = (node for node in (*variables_of(design, part), *offsets_of(design, part)) if not design.is_factor(node))
    is_number = any(name in columns_of(node) for node in numeric)
    if not is_number or predictors[name].factor or isinstance(predictors[name].values[0], str):
        raise DlongError(
            f"`{name}` has levels in this model, and so no slope. To compare them, give it to `emmeans` and take "
            "contrasts."
        )
