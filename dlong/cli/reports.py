"""The commands that present saved fits."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import dlong
from dlong.cli.reading import WIDE, opened, reading_options
from dlong.cli.session import check_destination, in_session, plain_messages

_FITS = click.argument("fits", nargs=-1, required=True, metavar="FIT...")


def _loaded(paths: Sequence[str]) -> dict[str, Any]:
    """By their files' names, or their whole paths if those repeat."""
    names = [Path(path).stem for path in paths]
    return dict(zip(names if len(set(names)) == len(names) else paths, map(dlong.load, paths), strict=True))


@click.command()
@_FITS
@click.option("--out", required=True, type=click.Path(dir_okay=False), help="The page's file.")
@click.option("--title", default="dlong report", metavar="TEXT", help="The page's heading.")
@click.option("--data", metavar="DATA", help="Add the plots that show rows and subjects.")
@WIDE
@click.option("--time", metavar="NAME", help="With --wide, the name of the times.")
@reading_options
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


@click.command()
@_FITS
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "markdown", "latex", "html"]),
    default="text",
    help="How to print it.",
)
@click.option("--digits", type=int, default=3, show_default=True, metavar="N", help="Of a standard error.")
@click.option("--level", type=float, metavar="SHARE", help="Give intervals, such as 0.95.  [default: standard errors]")
def tabulate(fits: tuple[str, ...], form: str, **options: Any) -> None:
    """Print saved fits side by side.

    \b
    Example:
      dlong tabulate lmm.json wiser.json --format latex
    """
    with plain_messages():
        click.echo(getattr(dlong.tabulate(_loaded(fits), **options), f"to_{form}")())
