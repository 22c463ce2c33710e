"""The commands that write data."""

from __future__ import annotations

from typing import Any

import click

import dlong
from dlong.cli.session import in_session

SCENARIOS = ("wiser-normal", "wiser-heavy-tailed", "blb-normal", "blb-gamma")


@click.command()
@click.argument("data")
@click.argument("store")
@click.option("--subject", required=True, metavar="COLUMN", help="The subject ids.")
@click.option("--time", metavar="COLUMN", help="Sort each subject's rows by this.")
@click.option("--columns", metavar="A,B,...", help="The other columns to keep.  [default: all]")
@click.option("--overwrite", is_flag=True, help="Replace a store that is already there.")
@in_session
def ingest(columns: str | None, **arguments: Any) -> None:
    """Copy DATA to a STORE, grouped by subject.

    Every model then reads the store without parsing or shuffling anything.

    \b
    Example:
      dlong ingest "visits/*.csv" visits.zarr --subject id --time day
    """
    stored = dlong.ingest(columns=None if columns is None else [c.strip() for c in columns.split(",")], **arguments)
    click.echo(f"Stored {stored.n_rows:,} rows of {stored.n_subjects:,} subjects.")


@click.command()
@click.argument("scenario", type=click.Choice(SCENARIOS), metavar="SCENARIO")
@click.argument("out")
@click.option("--subjects", type=int, required=True, metavar="N", help="How many subjects.")
@click.option("--visits", type=int, metavar="N", help="Rows for each subject.  [default: as in the paper]")
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same rows.")
@click.option("--dtype", type=click.Choice(["float64", "float32"]), default="float64", help="The columns' type.")
@click.option("--overwrite", is_flag=True, help="Replace earlier output.")
@in_session
def simulate(scenario: str, **arguments: Any) -> None:
    """Write simulated data from a paper's SCENARIO.

    SCENARIO is wiser-normal, wiser-heavy-tailed, blb-normal or blb-gamma. OUT is a .csv or .parquet file, a .zarr
    store, or with no ending a folder of Parquet files.

    \b
    Example:
      dlong simulate wiser-normal trial.parquet --subjects 100000
    """
    chosen: dlong.simulate.Scenario = getattr(dlong.simulate, scenario.replace("-", "_"))
    chosen.write(**arguments)
    click.echo(f"Formula: {chosen.formula}\nVariance: {chosen.variance}")
