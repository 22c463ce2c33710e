"""The commands that fit a model of the mean alone. Each mirrors the function of its name."""

from __future__ import annotations

import contextlib
import functools
from typing import TYPE_CHECKING, Any

import click

import dlong
from dlong.cli.models import fitting
from dlong.cli.reading import WIDE
from dlong.cli.session import with_options

if TYPE_CHECKING:
    from dlong.results.fit import Fit


def _value(text: str) -> Any:
    """A number if the text is one, and otherwise the text: a word, or a datetime."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text.strip()


def _values(text: str) -> list[Any]:
    return [_value(item) for item in text.split(",")]


def _count_or_edges(text: str) -> Any:
    return _values(text) if "," in text else _value(text)


def _option(name: str, default: str, meaning: str, **more: Any) -> Any:
    return click.option(name, default=default, show_default=True, help=meaning, **more)


_OPTIONS = [
    click.option("--subject", required=True, metavar="COLUMN", help="The subject ids."),
    _option("--family", "gaussian", "The outcome's.", type=click.Choice(["gaussian", "binomial", "poisson"])),
    _option("--correlation", "ar1", "The working one.", type=click.Choice(["independence", "ar1", "exchangeable"])),
    WIDE,
]


@click.command()
@click.option("--time", metavar="COLUMN", help="The times, which ar1 needs.")
@functools.partial(with_options, _OPTIONS)
@fitting
def qif(**arguments: Any) -> Fit:
    """Fit a marginal model by quadratic inference functions.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA has no random term.

    \b
    Example:
      dlong qif sleepstudy.csv "Reaction ~ Days" --subject Subject --time Days
    """
    return dlong.qif(**arguments)


@click.command(short_help="Fit coefficients that vary in time.")
@click.option("--varying", required=True, metavar="FORMULA", help='The terms with curves, such as "~ 1 + arm".')
@click.option("--time", required=True, metavar="COLUMN", help="The times.")
@functools.partial(with_options, _OPTIONS)
@_option("--blocks", "8", "How many blocks, or all their edges.", type=_count_or_edges, metavar="N|A,B,...")
@_option("--degree", "3", "Of the polynomial in each block.", type=int, metavar="D")
@_option("--smoothness", "1", "Match values, or slopes too.", type=int, metavar="0|1")
@_option("--penalty", "aic", "On roughness, or how to choose it.", type=_value, metavar="aic|gcv|NUMBER")
@_option("--weighting", "auto", "Of the blocks' moments.", type=click.Choice(["auto", "full", "block", "working"]))
@click.option("--curves-out", type=click.Path(dir_okay=False), help="Also write the curves here, as CSV.")
@click.option("--times", type=_values, metavar="A,B,...", help="At these times.  [default: 101 evenly spaced]")
@fitting
def scm(**arguments: Any) -> Fit:
    """Fit coefficients that vary in time, by the smooth constrained meta-estimator.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA holds the outcome and the terms
    with constant coefficients.

    \b
    Example:
      dlong scm day.csv "MIN ~ 0 + bmi" --varying "~ 1 + sex" --subject id \\
          --wide MIN --time minute --curves-out curves.csv
    """
    return dlong.scm(**arguments)
