"""The commands that apply a saved fit to data, and give a table about its rows or subjects."""

from __future__ import annotations

import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

import dlong
from dlong.cli.options import OUTPUT, SEED, LocalPath, choice, command, option, together
from dlong.cli.reading import opened, reading_options
from dlong.cli.session import in_session

_LEVEL = option("--level", type=float, default=0.95, metavar="SHARE", help="The intervals' confidence level.")
_KINDS = ("population", "subject", "variance", "subject_variance", "link")


def _writing(write: Callable[..., None]) -> Callable[..., None]:
    """Turn a function that writes a fit's table to `out` into a command, which without --out prints it."""

    @functools.wraps(write)
    def run(fit: str, out: str | None, **arguments: Any) -> None:
        if arguments["data"].lower().endswith(".json") and not fit.lower().endswith(".json"):
            raise click.UsageError("FIT comes first, and then DATA.")
        loaded, given = dlong.load(fit), opened(dict(arguments))
        if arguments.get("observed"):
            given["observed"] = opened(arguments | {"data": arguments["observed"]})["data"]
        if out is not None:
            write(loaded, out=out, **given)
            return
        from dlong.data.scratch import scratch_folder

        # Through a file, so that an error in a late partition prints no part of the table.
        with tempfile.TemporaryDirectory(prefix="dlong-", dir=scratch_folder()) as folder:
            write(loaded, out=(path := os.path.join(folder, "table.csv")), **given)
            with open(path, "rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)

    return run


def _applying(endings: str) -> Callable[[Callable[..., None]], Any]:
    return together(
        click.argument("fit", type=LocalPath()),
        click.argument("data"),
        option("--out", metavar="PATH", help=f"{endings}  [default: print it as CSV]", section=OUTPUT),
        option("--overwrite", is_flag=True, help="Replace earlier output.", section=OUTPUT),
        reading_options(),
        in_session,
        _writing,
    )


_ANY_ENDING = _applying("Write a .parquet, .csv, .tsv or .csv.gz file, or with no ending a folder of Parquet files.")


@command()
@option("--kind", type=click.Choice(_KINDS), help="Give this one prediction, as `estimate`.")
@option("--interval", type=click.Choice(["confidence", "prediction"]), help="For the mean, or for a new observation.")
@_LEVEL
@option(
    "--observed", metavar="DATA", help="The rows that tell the subjects' effects, read as DATA is.  [default: DATA]"
)
@option("--keep", metavar="A,B,...", help="Further columns of DATA to carry along.")
@_ANY_ENDING
def predict(fit: Any, kind: str | None, interval: str | None, level: float, keep: str | None, **given: Any) -> None:
    """Give each row its fitted values and residual, or a prediction.

    FIT is a file from a model's --out. Each row has its id and the model's columns, and then `population`, `fitted` and
    `residual`. With --kind or --interval it has `estimate` in their place, by default the population's mean.

    \b
    Examples:
      dlong predict fit.json visits.csv --out fitted.parquet
      dlong predict fit.json next.csv --kind subject --observed visits.csv --interval prediction
    """
    if not interval and click.get_current_context().get_parameter_source("level") is not ParameterSource.DEFAULT:
        raise click.UsageError("--level is for --interval. Give that too.")
    given["keep"] = [name.strip() for name in keep.split(",")] if keep else []
    if kind or interval:
        fit.predict(kind=kind or "population", interval=interval, level=level, **given)
    else:
        fit.augment(**given)


@command()
@option("--covariance", is_flag=True, help="Add each subject's conditional variances and covariances.")
@_ANY_ENDING
def effects(fit: Any, **given: Any) -> None:
    """Give each subject its random effects (BLUPs).

    FIT is a file from a model's --out. DATA needs the outcomes, and its subjects may be new.

    \b
    Example:
      dlong effects fit.json visits.csv --covariance --out effects.csv
    """
    fit.random_effects(**given)


@command()
@choice(
    "--mode", "smooth|nowcast|forecast", "Use all of a subject's outcomes, those up to the time, or those before it."
)
@choice(
    "--quantity", "level|slope|process|process-slope", "The outcome without its noise, its slope, or their process."
)
@_LEVEL
@option("--below", type=float, metavar="NUMBER", help="Add the probability that the quantity lies below this.")
@option("--draws", type=int, default=500, metavar="N", help="The sampler's draws, if a part is not normal.")
@SEED
@_applying("Write a .csv or .tsv file, or under any other name a folder of Parquet files.")
def track(fit: Any, **given: Any) -> None:
    """Follow each subject's level or slope through time.

    FIT is a file from `dlong nglmm --out`. For a time with no measurement, give DATA a row without an outcome.

    \b
    Example:
      dlong track kidney.json visits.csv --mode nowcast --quantity slope --below -0.05 --out slopes.csv
    """
    if not hasattr(fit, "track"):
        raise click.ClickException(
            f"Only a fit by `nglmm` has a process to follow, and this is by `{fit.model}`. For its fitted values, use "
            "`dlong predict`."
        )
    fit.track(**given)
