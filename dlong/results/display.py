"""A fit on one screen: as text, and as HTML for Jupyter."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd

from dlong.errors import printable
from dlong.formula.design import Design
from dlong.models.nglmm.mixtures.laws import is_gaussian
from dlong.models.qif.families import LINKS
from dlong.numerics.covariance import Structure

_MOST_ROWS = 25
_WIDTH = 100
COEFFICIENTS = {"mean": "Mean", "between": "Log between-subject variance", "variance": "Log within-subject variance"}
_MARGINAL = {"qif": "Quadratic inference functions", "scm": "Smooth constrained meta-estimator"}


class _Table(NamedTuple):
    heading: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Display:
    """The lines above the tables, the tables, and the notes below."""

    header: list[str]
    tables: list[_Table]
    notes: tuple[str, ...]

    def text(self) -> str:
        """Plain text with aligned columns."""
        lines = [printable(line) for line in self.header]
        every = [row for table in self.tables for row in (table.heading, *table.rows)]
        first, *widths = (max(len(printable(cell)) for cell in column) for column in zip_longest(*every, fillvalue=""))
        for heading, rows in self.tables:
            lines.append("")
            for name, *cells in (heading, *rows):
                numbers = (cell.rjust(width) for cell, width in zip(cells, widths, strict=False))
                lines.append("  ".join([printable(name).ljust(first), *numbers]).rstrip())
        return "\n".join(lines + [f"\n{textwrap.fill(printable(note), _WIDTH)}" for note in self.notes])

    def with_curves(self, curves: Sequence[tuple[str, float, float, float, float]], *notes: str) -> Display:
        """With a first table of each curve's name, least and greatest value, and two p-values."""
        rows = [[f"  {name}", _number(low), _number(high), *map(_p_value, tests)] for name, low, high, *tests in curves]
        table = _Table(["Curves", "Least", "Greatest", "p(zero)", "p(constant)"], rows)
        return Display(self.header, [table, *self.tables], (*self.notes, *notes))

    def html(self) -> str:
        """The same with all text escaped."""

        def line(cells: list[str], tag: str) -> str:
            name, *numbers = (html.escape(cell.strip()) for cell in cells)
            rest = "".join(f"<{tag}>{number}</{tag}>" for number in numbers)
            return f'<tr><{tag} style="text-align:left">{name}</{tag}>{rest}</tr>'

        title, *rest = map(html.escape, self.header)
        parts = [f"<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>"]
        for heading, rows in self.tables:
            body = "".join(line(row, "td") for row in rows)
            parts.append(f"<table><thead>{line(heading, 'th')}</thead><tbody>{body}</tbody></table>")
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])


def method(model: str, options: Mapping[str, Any]) -> str:
    """The model, and how it was fitted."""
    if model == "lmm":
        return f"Linear mixed model by {'REML' if options['reml'] else 'maximum likelihood'}"
    if model in _MARGINAL:
        family = options["family"]
        return f"{_MARGINAL[model]}, {family} outcome, {LINKS[family]} link, {options['correlation']} basis"
    if model == "nglmm":
        kind, how = ("Gaussian", "") if is_gaussian(options) else ("Non-Gaussian", "Monte Carlo ")
        return f"{kind} mixed model with the process `{options['process']}`, by {how}maximum likelihood"
    if model == "mels":
        count = options["iterations"]
        fast = f"FastRegLS with {count} iteration{'s' * (count > 1)}"
        return f"Location-scale model by {'maximum likelihood' if options['method'] == 'ml' else fast}"
    count = options["reweightings"]
    return "WiSER run to convergence" if count is None else f"WiSER with {count} reweighting{'s' * (count > 1)}"


def title(model: str, options: Mapping[str, Any]) -> str:
    """The method, and what its standard errors are."""
    if model in _MARGINAL:
        return method(model, options)
    errors = "sandwich" if model == "wiser" else "cluster-robust" if options.get("robust") else "model-based"
    return f"{method(model, options)}, {errors} standard errors"


def display(
    heading: str,
    facts: list[str],
    design: Design,
    table: pd.DataFrame,
    notes: tuple[str, ...],
    whole: bool,
    intervals: bool = False,
) -> Display:
    """Lay out a `tidy()` table. Unless `whole` is true, a long one is cut short. `intervals` is for variances."""
    specification = design.specification
    given = {**specification.formulas, **({"weights": specification.weights} if specification.weights else {})}
    header = [heading, *(f"{name.capitalize()}: {' '.join(text.split())}" for name, text in given.items()), *facts]
    tables = [
        _coefficients(name, table[table["component"] == component])
        for component, name in COEFFICIENTS.items()
        if (table["component"] == component).any()
    ]
    of_scale, is_variance = table["component"] == "scale", table["term"].str.startswith("var(")
    if (associations := table[of_scale & ~is_variance]).size:
        tables.append(_coefficients("Log variance on the effects", associations))
    if (variances := table[table["component"].isin(["random", "residual"]) | (of_scale & is_variance)]).size:
        tables.append(_variances(design, variances, intervals))
    if (process := table[table["component"] == "process"]).size:
        rows = [
            [name, value, error, "", "", *ends] for name, value, error, _, _, *ends in _coefficients("", process).rows
        ]
        tables.append(_Table(["Process", "Estimate", "Std. error", "", "", "2.5%", "97.5%"], rows))
    if (shapes := table[table["component"] == "shape"]).size:
        tables.append(_coefficients("Tails and skewness", shapes))
    for names, rows in tables:
        if len(rows) > _MOST_ROWS + 1 and not whole:
            rows[_MOST_ROWS:] = [[f"  and {len(rows) - _MOST_ROWS} more in tidy()", *[""] * (len(names) - 1)]]
    return Display(header, tables, notes)


def _coefficients(name: str, table: pd.DataFrame) -> _Table:
    rows = []
    for row in table.itertuples():
        low, high = _number(row.conf_low), _number(row.conf_high)
        rows.append(
            [
                f"  {row.term}",
                _number(row.estimate),
                _number(row.std_error),
                _number(row.statistic, ".2f"),
                _p_value(row.p_value),
                low,
                high,
            ]
        )
    return _Table([name, "Estimate", "Std. error", "z", "p", "2.5%", "97.5%"], rows)


def _variances(design: Design, table: pd.DataFrame, intervals: bool) -> _Table:
    pairs, values = Structure(design.block_sizes("random")).pairs.tolist(), table["estimate"].tolist()
    rows = []
    for k, row in enumerate(table.itertuples()):
        a, b = pairs[k] if k < len(pairs) else (k, k)
        scale = math.sqrt(values[a]) * math.sqrt(values[b])
        deviation = _number(math.sqrt(row.estimate)) if a == b else ""
        correlation = _number(row.estimate / scale, ".3f") if a != b and scale else ""
        ends = [_number(row.conf_low), _number(row.conf_high)] * intervals
        rows.append([f"  {row.term}", _number(row.estimate), _number(row.std_error), deviation, correlation, *ends])
    heading = ["Variance components", "Estimate", "Std. error", "Std. dev.", "Corr.", *["2.5%", "97.5%"] * intervals]
    return _Table(heading, rows)


def _p_value(value: float) -> str:
    return "<1e-16" if value < 1e-16 else _number(value, ".4f" if value >= 1e-4 else ".1e")


def _number(value: float, form: str = ".5g") -> str:
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else format(value, form)
