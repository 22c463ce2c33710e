"""A table for a paper, in each form that one is printed in."""

from __future__ import annotations

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from dlong.errors import DlongError, printable, suggestion

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
_NOTE_WIDTH = 80
Row = tuple[str, ...]


class Line(NamedTuple):
    """A row's name and cells, and how far it is indented. One that is not indented and has no cells is a title."""

    name: str
    cells: Row = ()
    depth: int = 0


@dataclass(frozen=True, repr=False)
class Table:
    """A table for a paper, as `dlong.describe` and `dlong.tabulate` return it.

    It prints as text, and shows as HTML in Jupyter. Names from the data are escaped in every form.

    Examples:
        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> print(dlong.tabulate({"Sleep": fit}, digits=1))
                                   Sleep
        Mean
          Intercept              251 (7)
          Days                    10 (2)
        Variance components
          var(Intercept)       612 (289)
          var(Days)              35 (15)
          cov(Intercept,Days)    10 (47)
          var(Residual)         655 (77)
        Fit
          Subjects                    18
          Rows                       180
          REML log-likelihood    -871.81
          REML AIC               1755.63
          REML BIC               1774.79
        <BLANKLINE>
        Standard errors are in parentheses.
        Effects on the mean are differences in Reaction.
    """

    _heading: Row
    _lines: tuple[Line, ...]
    _notes: tuple[str, ...]
    _numbers: pd.DataFrame = field(compare=False)

    def tidy(self) -> pd.DataFrame:
        """Give the table's numbers unrounded, under the names that they have without `labels`.

        Returns:
            For `tabulate`, each fit's `tidy(df=True)`, with the columns `model` and `is_ratio`. For `describe`, a row
            for each `variable`, `level`, `group` and any `time`. Its `unit` is `"subject"` or `"row"`, of which `n`
            have a value and so many are `missing`. Numbers have a `mean`, `sd`, `min` and `max`, and levels have a
            `count` and its `share` of `n`. Durations count days, and so do dates, from 1970.

        Examples:
            >>> table = dlong.describe("examples/pbc.csv", ["age"], subject="id", by="arm")
            >>> table.tidy().query("variable == 'age'")[["group", "unit", "n", "mean"]].round(3)
                        group     unit    n    mean
            9         control  subject  154  48.587
            10  penicillamine  subject  158  51.422
            11        Overall  subject  312  50.022
        """
        return self._numbers.copy()

    def to_text(self) -> str:
        """Give the table as plain text, for a terminal or a log.

        Returns:
            Lines with aligned columns, and the notes below them.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> dlong.tabulate([fit]).to_text().splitlines()[3].split()
            ['Days', '10.47', '(1.55)']
        """
        rows = [tuple(map(printable, row)) for row in (self._heading, *self._rows("{}", "  "))]
        widths, lines = [max(map(_width, column)) for column in zip(*rows, strict=True)], []
        for name, *cells in rows:
            after, *before = (" " * (width - _width(text)) for text, width in zip((name, *cells), widths, strict=True))
            lines.append("  ".join([name + after, *map(str.__add__, before, cells)]).rstrip())
        return "\n".join([*lines, "", *self._wrapped_notes()])

    def to_markdown(self) -> str:
        """Give the table as Markdown, for Quarto, R Markdown or pandoc.

        Returns:
            A pipe table, and the notes below it.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> dlong.tabulate([fit]).to_markdown().splitlines()[4]
            '| Days | 10.47 (1.55) |'
        """

        def escaped(text: str) -> str:
            return re.sub(r"[\\`*_\[\]|$~!@]", r"\\\g<0>", html.escape(printable(text), quote=False))

        rule = (":--", *["--:"] * (len(self._heading) - 1))
        indented = self._rows("**{}**", "&emsp;", escaped)  # below a bold title, the first indent is needless
        rows = [tuple(map(escaped, self._heading)), rule, *((a.removeprefix("&emsp;"), *b) for a, *b in indented)]
        return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", "\n\n".join(map(escaped, self._notes))])

    def to_latex(self) -> str:
        """Give the table as LaTeX, for a paper.

        Returns:
            A `tabular` environment that needs no package, with the notes in its last row.

        Examples:
            >>> from pathlib import Path
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> _ = Path("table.tex").write_text(dlong.tabulate([fit]).to_latex())
        """

        def escaped(text: str) -> str:
            return re.sub(r"(?<![^ (])-(?=\d)", "$-$", "".join(_LATEX.get(own, own) for own in printable(text)))

        heading, *rows = [tuple(map(escaped, self._heading)), *self._rows(r"\textit{{{}}}", r"\quad ", escaped)]
        lines = [
            rf"\begin{{tabular}}{{l{'r' * (len(heading) - 1)}}}",
            r"\hline",
            rf"{' & '.join(heading)} \\",
            r"\hline",
        ]
        lines += [*(rf"{' & '.join(row)} \\" for row in rows), r"\hline"]
        notes = r" \\ ".join(map(escaped, self._wrapped_notes()))
        notes = rf"\shortstack[l]{{{notes}}}" if len(self._wrapped_notes()) > 1 else notes
        lines += [rf"\multicolumn{{{len(heading)}}}{{l}}{{\footnotesize {notes}}}", r"\end{tabular}"]
        return "\n".join(lines)

    def to_html(self) -> str:
        """Give the table as HTML, for a web page or to paste into a word processor.

        Returns:
            A `table` element, with the notes as its caption.

        Examples:
            >>> from pathlib import Path
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> _ = Path("table.html").write_text(dlong.tabulate([fit]).to_html())
        """

        def line(row: Row, tag: str) -> str:
            cells = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in row[1:])
            return f'<tr><{tag} style="text-align:left">{row[0]}</{tag}>{cells}</tr>'

        heading = line(tuple(map(html.escape, self._heading)), "th")
        body = "\n".join(line(row, "td") for row in self._rows("<strong>{}</strong>", "&emsp;", html.escape))
        caption = f'<caption style="caption-side:bottom">{"<br>".join(map(html.escape, self._notes))}</caption>'
        return f"<table>{caption}<thead>{heading}</thead><tbody>\n{body}\n</tbody></table>"

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _wrapped_notes(self) -> list[str]:
        return [
            line for note in self._notes for line in textwrap.wrap(printable(note), _NOTE_WIDTH, break_on_hyphens=False)
        ]

    def _rows(self, title: str, indent: str, escaped: Callable[[str], str] = str) -> list[Row]:
        rows: list[Row] = []
        for name, cells, depth in self._lines:
            first = indent * depth + escaped(name) if cells or depth else title.format(escaped(name))
            rows.append((first, *map(escaped, cells or [""] * (len(self._heading) - 1))))
        return rows


def _width(text: str) -> int:
    """In a terminal, where a combining accent takes no room, and a Chinese character twice a letter's."""
    return sum(0 if unicodedata.combining(own) else 1 + (unicodedata.east_asian_width(own) in "WF") for own in text)


def number_form(size: float, digits: int) -> str:
    """The format that shows so many significant digits of a number of this size."""
    decimals = digits - 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
    return f".{max(decimals, 0)}f" if decimals <= 5 + digits else f".{digits}e"


def checked_labels(labels: Any, known: Collection[Any] | None = None) -> dict[Any, str]:
    """The argument `labels`. Each must be for something that is `known`, if that is given."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) for text in labels.values()):
        raise DlongError('`labels` must be a dict from names to texts, such as {"age": "Age, years"}.')
    if known is not None and (unknown := [name for name in labels if name not in known]):
        offer = suggestion(str(unknown[0]), [name for name in known if isinstance(name, str)])
        raise DlongError(f"There is a label for `{unknown[0]}`, which the table does not have. {offer}")
    return dict(labels)
