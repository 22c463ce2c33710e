"""The commands that present saved fits."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import dlong
from dlong.cli import output
from dlong.cli.options import LocalPath, command, labels, option, output_format
from dlong.cli.reading import opened, reading_options
from dlong.cli.session import check_destination, in_session, plain_messages


def _matching(context: click.Context, parameter: click.Parameter, paths: Sequence[str]) -> tuple[str, ...]:
    """Windows' shells leave wildcards to the program."""
    found = ([path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True)) or [path] for path in paths)
    return tuple(path for own in found for path in own)


_FITS = click.argument("fits", nargs=-1, required=True, type=LocalPath(), callback=_matching, metavar="FIT...")


def _loaded(paths: Sequence[str]) -> dict[str, Any]:
    """By their files' names, or their whole paths if those repeat."""
    names = [Path(path).stem for path in paths]
    return dict(zip(names if len(set(names)) == len(names) else paths, map(dlong.load, paths), strict=True))


@command()
@_FITS
@option("--out", required=True, type=LocalPath(dir_okay=False), help="The page's file.")
@option("--title", default="dlong report", metavar="TEXT", help="The page's heading.")
@option("--data", metavar="DATA", help="Add the plots that show rows and subjects.")
@reading_options()
@in_session
def report(fits: tuple[str, ...], out: str, title: str, **source: Any) -> None:
    """Write saved fits as one HTML page, with their plots.

    Each FIT is a file from --out or `fit.save`.

    \b
    Example:
      dlong report fit.json --out report.html --data visits.csv
    """
    for path in filter(None, [*fits, source["data"]]):
        check_destination("--out", out, path)
    if not source["data"] and any(value not in (None, ()) for value in source.values()):
        raise click.UsageError("The options for reading need --data.")
    data = opened(source)["data"] if source["data"] else None
    dlong.report(_loaded(fits), out, data, title=title, storage_options=source["storage_options"])


@command()
@_FITS
@output_format(output.TABLE_FORMS)
@option("--digits", type=int, default=3, metavar="N", help="Significant digits of a standard error.")
@option("--level", type=float, metavar="SHARE", help="Give intervals, such as 0.95.  [default: standard errors]")
@option("--p-values", is_flag=True, help="Add a column of p-values beside each fit.")
@option("--exponentiate", is_flag=True, help="Give ratios for coefficients that are logarithms.")
@option("--nested", is_flag=True, help="Test each fit against the one before it, by their likelihoods.")
@labels("Your name for a term, or for a fit in place of its file's. Repeat it for more.")
def tabulate(fits: tuple[str, ...], form: str, **options: Any) -> None:
    """Print saved fits side by side.

    \b
    Example:
      dlong tabulate lmm.json wiser.json --p-values --label "arm[T.b]=Drug" --format latex
    """
    with plain_messages():
        click.echo(output.paper_table(dlong.tabulate(_loaded(fits), **options), form), nl=False)


@command()
@click.argument("fits", nargs=-1, required=True, type=LocalPath(), callback=_matching, metavar="FIT FIT")
@click.option("--assume-nested", is_flag=True, help="They are nested, though only the data could show it.")
@output_format("text|json")
def compare(fits: tuple[str, ...], assume_nested: bool, form: str) -> None:
    """Test one saved fit within another, by their likelihoods.

    They must be nested, and may be given in either order. Fits by REML may differ in their random effects only.

    \b
    Example:
      dlong compare intercept.json slope.json
    """
    if len(fits) != 2:
        raise click.UsageError(f"Give two fits, not {len(fits)}.")
    with plain_messages():
        test = dlong.compare(*map(dlong.load, fits), assume_nested=assume_nested)
        click.echo(output.chi_square(test, form), nl=False)
