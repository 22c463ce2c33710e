"""The commands that fit a model. Each mirrors the function of its name."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import dlong
from dlong.atomic import write_text
from dlong.cli import output
from dlong.cli.reading import opened, reading_options
from dlong.cli.session import check_destination, in_session, with_options

if TYPE_CHECKING:
    from dlong.results.fit import Fit

NOT_CONVERGED = 3  # the exit status; click gives 1 to an error and 2 to a wrong option
_OPTIONS = [
    click.argument("data"),
    click.argument("formula"),
    click.option("--weights", metavar="COLUMN", help="Frequency weights of the subjects."),
    click.option("--format", "form", type=click.Choice(output.FORMATS), default="text", help="How to print the fit."),
    click.option("--out", type=click.Path(dir_okay=False), help="Also save the fit here, for dlong.load."),
    click.option("--journal", metavar="DIR", help="Record each round here, and resume from what is recorded."),
    click.option("--wait/--no-wait", default=None, help="In a study: wait for the sites, or post a round and exit."),
    click.option("--timeout", type=float, metavar="SECONDS", help="In a study: for one round.  [default: a day]"),
    click.option("--restart", is_flag=True, default=None, help="In a study: ask the sites afresh."),
]
_ROBUST = click.option("--robust", is_flag=True, help="Cluster-robust standard errors.")
_VARIANCE = click.option(
    "--variance", default="~ 1", metavar="FORMULA", help='Terms of the log variance.  [default: "~ 1"]'
)
LMM_OPTIONS = [
    click.option("--reml/--no-reml", " /--ml", default=True, help="REML (the default), or maximum likelihood."),
    _ROBUST,
]
WISER_OPTIONS = [
    _VARIANCE,
    click.option("--reweightings", type=int, metavar="K", help="Stop after K; the paper uses 2.  [default: converge]"),
    click.option("--start", metavar="START", help="least-squares, moments, or the file of a saved fit."),
]
MELS_OPTIONS = [
    click.option("--between", metavar="FORMULA", help="Terms of the random intercept's log variance."),
    click.option(
        "--method", type=click.Choice(["ml", "fastregls"]), default="ml", help="ml is exact, and the default."
    ),
    click.option("--iterations", type=int, default=1, show_default=True, metavar="K", help="Of FastRegLS."),
    click.option("--association/--no-association", default=True, help="Whether the scale depends on the location."),
    click.option("--scale/--no-scale", default=True, help="Whether subjects have scales of their own."),
]


def fitting(estimator: Callable[..., Fit]) -> Callable[..., None]:
    """Turn a function that fits into a command that prints and saves."""

    @functools.wraps(estimator)
    def run(form: str, out: str | None, **arguments: Any) -> None:
        replicates_out, curves_out, times = (arguments.pop(n, None) for n in ("replicates_out", "curves_out", "times"))
        for option, path in (("--out", out), ("--replicates-out", replicates_out), ("--curves-out", curves_out)):
            check_destination(option, path, arguments["data"])
        if times and not curves_out:
            raise click.UsageError("--times says where --curves-out evaluates the curves. Give that too.")
        patience = {
            name: value for name in ("wait", "timeout", "restart") if (value := arguments.pop(name)) is not None
        }
        if arguments["data"].lower().endswith(".toml"):
            arguments["data"] = dlong.Study(arguments["data"], **patience)
        elif patience:
            raise click.UsageError("--no-wait, --timeout and --restart are for a study, whose .toml file is DATA.")
        start = arguments.get("start")
        if start and (start.endswith(".json") or ("." in start and os.path.isfile(start))):
            arguments["start"] = dlong.load(start)
        fit = estimator(**opened(arguments))
        try:
            if out:
                fit.save(out)
            if replicates_out:
                write_text(replicates_out, output.replicates(fit))
            if curves_out:
                write_text(curves_out, output.curves(fit, times))
        finally:  # a failure of one must not lose the table
            click.echo(output.render(fit, form), nl=False)
        if not fit.converged:
            raise click.exceptions.Exit(NOT_CONVERGED)

    return with_options(_OPTIONS, reading_options(in_session(run)))


@click.command()
@functools.partial(with_options, LMM_OPTIONS)
@fitting
def lmm(**arguments: Any) -> Fit:
    """Fit a linear mixed model.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong lmm sleepstudy.csv "Reaction ~ Days + (Days | Subject)"
    """
    return dlong.lmm(**arguments)


@click.command(short_help="Fit WiSER, for the mean and the within-subject variance.")
@functools.partial(with_options, WISER_OPTIONS)
@fitting
def wiser(**arguments: Any) -> Fit:
    """Fit WiSER, a robust model of the mean and the within-subject variance.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong wiser sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --variance "~ Days"
    """
    return dlong.wiser(**arguments)


@click.command(short_help="Fit a location-scale model.")
@functools.partial(with_options, [_VARIANCE, *MELS_OPTIONS, _ROBUST])
@fitting
def mels(**arguments: Any) -> Fit:
    """Fit a location-scale model, in which subjects also differ in variance.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong mels sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --variance "~ Days"
    """
    return dlong.mels(**arguments)


@click.command(short_help="Fit a mixed model with a process in time.")
@click.option("--time", required=True, metavar="COLUMN", help="The times, as numbers.")
@click.option(
    "--process",
    type=click.Choice(["irw", "rw", "exponential", "matern", "matern-asymmetric", "none"]),
    default="irw",
    help="irw, the default, is an integrated random walk.",
)
@click.option(
    "--effects", type=click.Choice(["normal", "nig"]), default="normal", help="The random effects' distribution."
)
@click.option(
    "--driver",
    type=click.Choice(["normal", "nig", "gal", "cauchy"]),
    default="normal",
    help="That of the process's driver.",
)
@click.option("--noise", type=click.Choice(["normal", "nig", "t"]), default="normal", help="That of the noise.")
@click.option(
    "--skew",
    default="all",
    metavar="PARTS",
    help="Which nig or gal parts may be skewed: all, none, or a list such as driver,noise.",
)
@click.option(
    "--mixing",
    type=click.Choice(["observation", "subject"]),
    default="observation",
    help="What has one mixing variable of the noise.",
)
@click.option("--mesh", type=int, default=1, show_default=True, help="Cut each of the process's cells in so many.")
@click.option("--chains", type=int, default=4, show_default=True, help="How many chains search for a start.")
@click.option(
    "--tolerance",
    type=float,
    default=0.1,
    show_default=True,
    help="The Monte Carlo error of the fixed effects, in standard errors.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="It fixes the sampler's result.")
@fitting
def nglmm(skew: str, **arguments: Any) -> Fit:
    """Fit a mixed model with a process in time for each subject, and parts that need not be normal.

    DATA is a file, a folder, a quoted glob, a URL, a store or a database. FORMULA is in lme4's syntax.

    \b
    Example:
      dlong nglmm sleepstudy.csv "Reaction ~ Days + (1 | Subject)" --time Days --process rw --noise t
    """
    parts = skew == "all" if skew in ("all", "none") else [part.strip() for part in skew.split(",")]
    return dlong.nglmm(skew=parts, **arguments)
