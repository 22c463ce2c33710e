"""The commands that resample. Each mirrors the function of its name."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import dlong
from dlong.cli.models import LMM_OPTIONS, MELS_OPTIONS, WISER_OPTIONS, fitting
from dlong.cli.session import with_options

if TYPE_CHECKING:
    from dlong.results.fit import Fit

_OPTIONS = [
    click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same answer."),
    click.option("--parametric", is_flag=True, help="Simulate normal outcomes, in place of drawing subjects."),
    click.option("--replicates-out", type=click.Path(dir_okay=False), help="Also write the replicates here, as CSV."),
    click.option("--model", type=click.Choice(["lmm", "wiser", "mels"]), default="lmm", help="Its options follow."),
    *LMM_OPTIONS,
    *WISER_OPTIONS,
    *MELS_OPTIONS,
]


@click.command()
@click.option("--subsets", type=int, default=10, show_default=True, metavar="S", help="How many subsets.")
@click.option("--subset-size", type=int, metavar="B", help="Subjects in each.  [default: N^0.6, at least 200]")
@click.option("--replicates", type=int, default=200, show_default=True, metavar="R", help="Replicates of each.")
@click.option("--center", type=click.Choice(["full", "subsets"]), default="full", help="subsets is the paper's way.")
@click.option("--tolerance", type=float, metavar="SHARE", help="Add subsets until the widths are this precise.")
@click.option("--max-subsets", type=int, default=200, show_default=True, metavar="S", help="But stop here.")
@functools.partial(with_options, _OPTIONS)
@fitting
def blb(**arguments: Any) -> Fit:
    """Intervals by the bag of little bootstraps, at any scale.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong blb "visits/*.parquet" "y ~ t + (t | id)" --tolerance 0.02
    """
    return dlong.blb(**_given(arguments))


@click.command()
@click.option("--replicates", type=int, default=1000, show_default=True, metavar="R", help="How many replicates.")
@functools.partial(with_options, _OPTIONS)
@fitting
def bootstrap(**arguments: Any) -> Fit:
    """Intervals by the ordinary bootstrap of subjects.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong bootstrap sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --parametric
    """
    return dlong.bootstrap(**_given(arguments))


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Only what the user wrote, so that one model's defaults do not reach another."""
    source = click.get_current_context().get_parameter_source
    return {name: value for name, value in arguments.items() if source(name) is not ParameterSource.DEFAULT}
