"""The commands that write data."""

from __future__ import annotations

from typing import Any

import click

import dlong
from dlong.cli.session import in_session

SCENARIOS = (
    "wiser-normal",
    "wiser-heavy-tailed",
    "blb-normal",
    "blb-gamma",
    "kidney-nig",
    "kidney-normal",
    "mels-normal",
    "mels-skewed",
    "scm-gaussian",
    "scm-binomial",
    "scm-poisson",
)
WIDE = click.option(
    "--wide",
    multiple=True,
    metavar="[NAME=]PREFIX",
    help="Stack the columns PREFIX1, PREFIX2... over the times in --time.",
)


def lengthened(arguments: dict[str, Any]) -> dict[str, Any]:
    """A command's arguments, with what --wide asks for done to the data."""
    if prefixes := arguments.pop("wide"):
        if not arguments["time"]:
            raise click.UsageError("--wide needs --time, as a name for the times that the columns stand for.")
        from dlong.data.wide import stem

        columns = dict(text.split("=", 1) if "=" in text else (stem(text), text) for text in prefixes)
        options = arguments["storage_options"]
        arguments["data"] = dlong.wide(arguments["data"], columns, arguments["time"], storage_options=options)
    return arguments


@click.command()
@click.argument("data")
@click.argument("store")
@click.option("--subject", required=True, metavar="COLUMN", help="The subject ids.")
@click.option("--time", metavar="COLUMN", help="Sort each subject's rows by this.")
@click.option("--columns", metavar="A,B,...", help="The other columns to keep.  [default: all]")
@WIDE
@click.option("--overwrite", is_flag=True, help="Replace a store that is already there.")
@in_session
def ingest(columns: str | None, **arguments: Any) -> None:
    """Copy DATA to a STORE, grouped by subject.

    Every model then reads the store without parsing or shuffling anything.

    \b
    Example:
      dlong ingest "visits/*.csv" visits.zarr --subject id --time day
    """
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    stored = dlong.ingest(columns=names, **lengthened(arguments))
    click.echo(f"Stored {stored.n_rows:,} rows of {stored.n_subjects:,} subjects.")


@click.command()
@click.argument("scenario", type=click.Choice(SCENARIOS), metavar="SCENARIO")
@click.argument("out")
@click.option("--subjects", type=int, required=True, metavar="N", help="How many subjects.")
@click.option("--visits", type=int, metavar="N", help="Rows for each subject.  [default: the scenario's]")
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same rows.")
@click.option("--dtype", type=click.Choice(["float64", "float32"]), default="float64", help="The columns' type.")
@click.option("--overwrite", is_flag=True, help="Replace earlier output.")
@in_session
def simulate(scenario: str, **arguments: Any) -> None:
    """Write simulated data from a SCENARIO.

    SCENARIO is wiser-normal, wiser-heavy-tailed, blb-normal, blb-gamma, mels-normal, mels-skewed, scm-gaussian,
    scm-binomial, scm-poisson, kidney-nig or kidney-normal.
    OUT is a .csv or .parquet file, a .zarr store, or with no ending a folder of Parquet files.

    \b
    Example:
      dlong simulate wiser-normal trial.parquet --subjects 100000
    """
    chosen: dlong.simulate.Scenario = getattr(dlong.simulate, scenario.replace("-", "_"))
    chosen.write(**arguments)
    names = ("varying", "family") if isinstance(chosen, dlong.simulate.CurveScenario) else ("variance",)
    options = getattr(chosen, "options", {name: getattr(chosen, name) for name in names})
    for name, value in {"formula": chosen.formula, **options}.items():
        click.echo(f"{name.capitalize()}: {value}")
