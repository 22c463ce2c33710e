"""What all commands that fit a model share: their data, their output, and their exit status."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

import dlong
from dlong.atomic import write_text
from dlong.cli import output
from dlong.cli.options import (
    OUTPUT,
    RUNNING,
    STUDY,
    Decorator,
    declared_option,
    file_out,
    option,
    output_format,
    together,
)
from dlong.cli.reading import opened, reading_options
from dlong.cli.session import check_destination, in_session
from dlong.declaration.options import Export, Option

if TYPE_CHECKING:
    from dlong.results.fit import Fit

NOT_CONVERGED = 3  # the exit status; click gives 1 to an error and 2 to a wrong option
_DATA = "DATA is a file, a folder, a quoted glob, a URL, a store, a database, or a study's .toml file."
_in_study = functools.partial(option, section=STUDY)
_OPTIONS = together(
    click.argument("data"),
    click.argument("formula"),
    option("--weights", metavar="COLUMN", help="Frequency weights of the subjects."),
    output_format(),
    option("--exponentiate", is_flag=True, help="Give ratios for coefficients that are logarithms.", section=OUTPUT),
    option("--df-column", is_flag=True, help="Add the degrees of freedom to CSV or JSON.", section=OUTPUT),
    file_out("--out", "Also save the fit here, for dlong.load, report and tabulate."),
    option("--journal", metavar="DIR", help="Record each round here, and resume from that.", section=RUNNING),
    _in_study("--wait/--no-wait", default=None, help="Wait for the sites (the default), or post a round and exit."),
    _in_study("--timeout", type=float, metavar="SECONDS", help="The longest wait for one round.  [default: a day]"),
    _in_study("--restart", is_flag=True, default=None, help="Ask the sites afresh."),
)


def fitting(options: Mapping[str, Option], exports: Mapping[str, Export]) -> Decorator:
    """Turn a function that fits into a command that prints, saves and exports. It has these `options` of models.

    In its help, {DATA} stands for what DATA is.
    """
    files = [file_out(f"--{name}-out", own.help) for name, own in exports.items()]
    files += [declared_option(*item, OUTPUT) for own in exports.values() for item in own.options.items()]
    printing = functools.partial(_printing, options, exports)
    return together(*files, _OPTIONS, reading_options("time" in options), in_session, printing)


def _printing(
    options: Mapping[str, Option], exports: Mapping[str, Export], estimator: Callable[..., Fit]
) -> Callable[..., None]:
    @functools.wraps(estimator)
    def run(form: str, out: str | None, exponentiate: bool, df_column: bool, **arguments: Any) -> None:
        if "~" not in arguments["formula"] and "~" in arguments["data"] and not os.path.exists(arguments["data"]):
            raise click.UsageError("DATA comes first, and then FORMULA.")
        check_destination("--out", out, arguments["data"])
        tables = dict(filter(None, (_export(name, own, arguments) for name, own in exports.items())))
        patience = {
            name: value for name in ("wait", "timeout", "restart") if (value := arguments.pop(name)) is not None
        }
        if arguments["data"].lower().endswith(".toml"):
            arguments["data"] = dlong.Study(arguments["data"], **patience)
        elif patience:
            raise click.UsageError("--no-wait, --timeout and --restart are for a study, whose .toml file is DATA.")
        for name, text in ((name, arguments[name]) for name, own in options.items() if own.takes_fit):
            if text and (text.endswith(".json") or ("." in text and os.path.isfile(text))):
                arguments[name] = dlong.load(text)
        fit = estimator(**opened(arguments))
        try:
            if out:
                fit.save(out)
            for path, table in tables.items():
                write_text(path, output.as_csv(table(fit)))
        finally:  # a failure of one must not lose the table
            _print(fit, form, df_column, exponentiate)
        if not fit.converged:
            raise click.exceptions.Exit(NOT_CONVERGED)

    run.__doc__ = (estimator.__doc__ or "").replace("{DATA}", _DATA)
    return run


def _print(fit: Fit, form: str, df: bool, exponentiate: bool) -> None:
    """If it has no ratios, the fit goes to standard error, where no program takes its numbers for those."""
    try:
        click.echo(output.render(fit, form, df=df, exponentiate=exponentiate), nl=False)
    except dlong.DlongError:
        click.echo(output.render(fit, "text"), err=True)
        raise


def _export(name: str, export: Export, arguments: dict[str, Any]) -> tuple[str, Callable[[Fit], Any]] | None:
    """Take an export's flags from the arguments. Returns its file and its table, if it is asked for."""
    path, given = arguments.pop(f"{name}_out"), {key: arguments.pop(key) for key in export.options}
    check_destination(f"--{name}-out", path, arguments["data"])
    if not path and (idle := [key for key, value in given.items() if value is not None]):
        raise click.UsageError(f"--{idle[0]} is for --{name}-out. Give that too.")
    return (path, functools.partial(export.table, **given)) if path else None
