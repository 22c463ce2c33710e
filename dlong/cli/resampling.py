"""The commands that resample. Each mirrors the function of its name."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import dlong
from dlong import registry
from dlong.cli.fitting import fitting
from dlong.cli.models import own_options
from dlong.cli.options import SEED, Decorator, choice, command, declared_option, option, together
from dlong.declaration.options import Export, Option

if TYPE_CHECKING:
    from dlong.results.fit import Fit


def _replicates(fit: Any) -> Any:
    """A row for each subset, replicate and parameter."""
    return fit.replicates().melt(value_name="estimate", ignore_index=False).sort_index(kind="stable").reset_index()


def _shared() -> Decorator:
    """The options of both commands, with those of every model that they take."""
    models, options, owners = registry.with_refits(), dict[str, Option](), defaultdict(list)
    for model, own in models.items():
        for name, found in own_options(own).items():
            if not found.asymptotic:
                options.setdefault(name, found)
                owners[name].append(model)
    names = sorted(options, key=lambda name: len(owners[name]))
    return together(
        SEED,
        option("--parametric", is_flag=True, help="Simulate normal outcomes, in place of drawing subjects."),
        choice("--model", "|".join(models), "What is fitted to each replicate."),
        *(declared_option(name, options[name], f"With --model {' or '.join(owners[name])}") for name in names),
        fitting(options, {"replicates": Export("Also write the replicates here, as CSV.", _replicates, {})}),
    )


@command()
@option("--subsets", type=int, default=10, metavar="S", help="How many subsets.")
@option("--subset-size", type=int, metavar="B", help="Subjects in each.  [default: N^0.6, at least 200]")
@option("--replicates", type=int, default=200, metavar="R", help="Replicates of each.")
@choice("--center", "full|subsets", "The fit to all subjects, or the subsets' mean, as in the paper.")
@option("--tolerance", type=float, metavar="SHARE", help="Add subsets until the widths are this precise.")
@option("--max-subsets", type=int, default=200, metavar="S", help="But stop here.")
@_shared()
def blb(**arguments: Any) -> Fit:
    """Intervals by the bag of little bootstraps, at any scale.

    {DATA} FORMULA is in lme4's syntax.

    \b
    Example:
      dlong blb "visits/*.parquet" "y ~ t + (t | id)" --tolerance 0.02
    """
    return dlong.blb(**_given(arguments))


@command()
@option("--replicates", type=int, default=1000, metavar="R", help="How many replicates.")
@_shared()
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
