"""A fit on one screen: as text, and as HTML for Jupyter."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from dlong.components.parameters import CURVES, HEADINGS, Parameter, Role
from dlong.declaration.model import Fitted
from dlong.errors import printable

_MOST_ROWS = 25
_WIDTH = 100
_ASSOCIATIONS, _VARIANCES = "Log variance on the effects", HEADINGS["random"]
_ORDER = (*(HEADINGS[part] for part in ("mean", "between", "variance")), _ASSOCIATIONS, _VARIANCES)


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


class Printed(str):
    """A display's text, which also shows as such at a prompt, and as tables in a notebook."""

    _html = ""

    @classmethod
    def of(cls, shown: Display) -> Printed:
        text = cls(shown.text())
        text._html = shown.html()
        return text

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def display(
    heading: str,
    facts: list[str],
    fitted: Fitted,
    table: pd.DataFrame,
    notes: tuple[str, ...],
    whole: bool,
    intervals: bool = False,
) -> Display:
    """Lay out a `tidy(df=True)` table. Unless `whole`, a long one is cut short. `intervals` is for variances."""
    specification, parameters = fitted.design.specification, fitted.estimate.parameters
    given = {**specification.formulas, **({"weights": specification.weights} if specification.weights else {})}
    header = [heading, *(f"{name.capitalize()}: {' '.join(text.split())}" for name, text in given.items()), *facts]
    sections: dict[str, list[int]] = {title: [] for title in _ORDER}
    for k, own in enumerate(parameters):
        if own.component != CURVES:
            sections.setdefault(_section(own), []).append(k)
    tables = [
        _variances(parameters, table, rows, intervals)
        if title == _VARIANCES
        else _coefficients(title, table.iloc[rows], any(parameters[k].is_testable for k in rows))
        for title, rows in sections.items()
        if rows
    ]
    for names, rows in tables:
        if len(rows) > _MOST_ROWS + 1 and not whole:
            rows[_MOST_ROWS:] = [[f"  and {len(rows) - _MOST_ROWS} more in tidy()", *[""] * (len(names) - 1)]]
    return Display(header, tables, notes)


def _section(own: Parameter) -> str:
    """The variance of the subjects' scales stands with those of their other effects."""
    if not own.group:
        return own.heading
    return _ASSOCIATIONS if own.role is Role.COEFFICIENT else _VARIANCES


def _coefficients(name: str, table: pd.DataFrame, is_tested: bool) -> _Table:
    has_df, rows = is_tested and bool((table["df"] < math.inf).any()), []
    for row in table.itertuples():
        test = [*[degrees_text(row.df)] * has_df, _number(row.statistic, ".2f"), _p_value(row.p_value)]
        numbers = [_number(row.estimate), _number(row.std_error), *test, _number(row.conf_low), _number(row.conf_high)]
        rows.append([f"  {row.term}", *numbers])
    tests = ["df", "t", "p"] if has_df else ["z" * is_tested, "p" * is_tested]
    return _Table([name, "Estimate", "Std. error", *tests, "2.5%", "97.5%"], rows)


def of_means(
    header: list[str], labels: list[list[str]], table: pd.DataFrame, level: float, notes: tuple[str, ...]
) -> Display:
    """Lay out marginal means or their contrasts. Each column of `labels` begins with its name."""
    has_df, has_test = bool((table["df"] < math.inf).any()), "p_value" in table
    tails = [f"{50 * (1 + sign * level):.4g}%" for sign in (-1, 1)]
    heading = ["Estimate", "Std. error", *["df"] * has_df, *["t" if has_df else "z", "p"] * has_test, *tails]
    lines = [heading]
    for row in table.to_dict("records"):
        test = [_number(row["statistic"], ".2f"), _p_value(row["p_value"])] if has_test else []
        numbers = [_number(row["estimate"]) or "NaN", _number(row["std_error"]), *[degrees_text(row["df"])] * has_df]
        lines.append([*numbers, *test, _number(row["conf_low"]), _number(row["conf_high"])])
    first, *rows = ([*([own[k] for own in labels] or [""]), *line] for k, line in enumerate(lines))
    return Display(header, [_Table(first, rows)], notes)


def of_anova(title: str, table: pd.DataFrame) -> Display:
    """Lay out the tests of a part's terms."""
    rows = [
        [row.term, _number(row.statistic) or "NaN", str(row.num_df), degrees_text(row.den_df), _p_value(row.p_value)]
        for row in table.itertuples()
    ]
    return Display([title], [_Table(["Term", "F", "Num. df", "Den. df", "p"], rows)], ())


def degrees_text(df: float) -> str:
    """Degrees of freedom, to the digits that matter."""
    return _number(df, ".1f" if df < 999.95 else ".0f" if df < 1e9 else ".1g")


def _variances(parameters: Sequence[Parameter], table: pd.DataFrame, chosen: list[int], intervals: bool) -> _Table:
    found, rows = list(zip((parameters[k] for k in chosen), table.iloc[chosen].itertuples(), strict=True)), []
    variances = {(own.group, own.columns): row.estimate for own, row in found if own.role is Role.VARIANCE}
    for own, row in found:
        if own.role is Role.VARIANCE:
            deviation, correlation = _number(math.sqrt(row.estimate)), ""
        else:
            scale = math.prod(math.sqrt(variances[own.group, frozenset([column])]) for column in own.columns)
            deviation, correlation = "", _number(row.estimate / scale, ".3f") if scale else ""
        ends = [_number(row.conf_low), _number(row.conf_high)] * intervals
        rows.append([f"  {row.term}", _number(row.estimate), _number(row.std_error), deviation, correlation, *ends])
    heading = [_VARIANCES, "Estimate", "Std. error", "Std. dev.", "Corr.", *["2.5%", "97.5%"] * intervals]
    return _Table(heading, rows)


def _p_value(value: float) -> str:
    return "<1e-16" if value < 1e-16 else _number(value, ".4f" if value >= 1e-4 else ".1e")


def _number(value: float, form: str = ".5g") -> str:
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else format(value, form)
