"""The command that makes a paper's first table."""

from __future__ import annotations

import contextlib
import datetime
from typing import Any

import click

import dlong
from dlong.cli import output
from dlong.cli.options import SUBJECT, command, is_open, labels, option, output_format
from dlong.cli.reading import opened, reading_options
from dlong.cli.session import in_session


def _bins(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    """A whole number alone counts the bins. Anything else lists cuts."""
    if text is None or text.strip().isdecimal():
        return text and int(text)
    parts = [part.strip() for part in text.split(",") if part.strip()]
    for read in (float, datetime.datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return list(map(read, parts))
    return parts  # times of day, or what the function refuses


@command()
@click.argument("data")
@click.argument("columns", nargs=-1, metavar="COLUMN...")
@SUBJECT
@option("--by", metavar="COLUMN", help="The groups, such as a trial's arms.")
@option("--time", metavar="COLUMN", help="Also give what varies within subjects for each visit.")
@option("--bins", callback=_bins, metavar="N|A,B,...", help="How many bins of time, or where to cut them.")
@labels("Your name for a column, or for a level such as sex[f]. Repeat it for more.")
@option("--digits", type=int, default=3, metavar="N", help="Significant digits of a standard deviation.")
@option("--max-levels", type=int, default=20, metavar="N", help="The most rows for a column's levels.")
@output_format(output.TABLE_FORMS)
@reading_options(has_time=True)
@in_session
def describe(form: str, columns: tuple[str, ...], **arguments: Any) -> None:
    """Print a paper's first table of DATA, by group.

    Each COLUMN is a name, or an expression such as "factor(stage)". Commas may part them too. One that is constant
    within subjects is counted by subject, and any other by row.

    \b
    Example:
      dlong describe visits.csv age sex "log(y)" --subject id --by arm --format markdown
    """
    from dlong.descriptive import running

    arguments = opened(arguments)
    source = arguments["data"] = running.opened(arguments["data"], arguments["storage_options"], "describe")
    names = [name for text in columns for name in ([text] if text in source.names else _parted(text))]
    click.echo(output.paper_table(dlong.describe(columns=names, **arguments), form), nl=False)


def _parted(text: str) -> list[str]:
    """At the commas that lie outside brackets."""
    parts = [""]
    for piece in text.split(","):
        parts[-1:] = [f"{parts[-1]},{piece}"] if is_open(parts[-1]) else [parts[-1], piece]
    return [part.strip() for part in parts if part.strip()]
