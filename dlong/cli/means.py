"""The commands that test a saved fit's terms, and give its marginal means."""

from __future__ import annotations

import csv
import json
from collections.abc import Sequence
from typing import Any

import click

import dlong
from dlong.cli import output
from dlong.cli.options import LocalPath, choice, command, option, output_format
from dlong.cli.session import plain_messages
from dlong.errors import warn

_FIT = click.argument("fit", type=LocalPath(), metavar="FIT")
_COMPONENT = choice("--component", "mean|variance|between", "The mean model, or one of a log variance.")
_CONTRASTS = "Contrasts"


@command()
@_FIT
@choice("--type", "3|2", "3 tests equally weighted means. 2 tests each term without its interactions.", "kind")
@_COMPONENT
@output_format()
def anova(fit: str, kind: str, component: str, form: str) -> None:
    """Test each term of a saved fit, by F.

    FIT is a file from --out or `fit.save`.

    \b
    Example:
      dlong anova fit.json --type 2
    """
    from dlong.results import display

    with plain_messages():
        table = dlong.load(fit).anova(int(kind), component=component)
        text = display.of_anova(f"Type {kind} tests of the {component} model", table).text()
        click.echo(f"{text}\n" if form == "text" else output.table(table, form, "anova"), nl=False)


def _values(context: click.Context, parameter: click.Parameter, given: Sequence[str]) -> dict[str, list[str]]:
    """A name may hold an equals sign within parentheses, and a value a comma within quotes."""
    found: dict[str, list[str]] = {}
    for text in given:
        cuts = [k for k, sign in enumerate(text) if sign == "=" and text[:k].count("(") == text[:k].count(")")]
        if not cuts or not (values := next(csv.reader([text[cuts[0] + 1 :]], skipinitialspace=True), [])):
            raise click.BadParameter(f"It must be a name and its values, such as years=0,5, not {text!r}.")
        found.setdefault(text[: cuts[0]].strip(), []).extend(values)
    return found


def _method(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    try:
        return json.loads(text) if text and text.lstrip()[:1] in "{[" else text
    except ValueError:
        raise click.BadParameter("Your own contrasts must be a JSON object, such as '{\"b - a\": [-1, 1]}'.") from None


@command()
@_FIT
@click.argument("specs", nargs=-1, metavar="[PREDICTOR]...")
@option("--by", multiple=True, metavar="PREDICTOR", help="Compare within each of its values. It may be repeated.")
@option("--at", multiple=True, metavar="NAME=A,B", callback=_values, help="Values in place of a mean or all levels.")
@option("--trend", metavar="COVARIATE", help="Give the slopes in this covariate, and not the means.")
@choice("--weights", "equal|proportional", "For the levels of the factors that are averaged over.")
@choice("--scale", "link|response", "The response undoes the link, or a function of the outcome.")
@_COMPONENT
@option("--level", type=float, default=0.95, metavar="SHARE", help="The confidence level.")
@option(
    "--contrast",
    metavar="METHOD",
    callback=_method,
    help="Give contrasts: pairwise, control, or your own as '{\"b - a\": [-1, 1]}'.",
    section=_CONTRASTS,
)
@option("--ref", metavar="LEVEL", help="The control.  [default: the first level]", section=_CONTRASTS)
@option(
    "--adjust",
    type=click.Choice(["tukey", "dunnett", "holm", "bonferroni", "none"]),
    help="For multiplicity.  [default: tukey for pairwise, dunnett for control, or else none]",
    section=_CONTRASTS,
)
@output_format()
def emmeans(
    fit: str,
    specs: tuple[str, ...],
    trend: str | None,
    level: float,
    contrast: Any,
    ref: str | None,
    adjust: str | None,
    form: str,
    **grid: Any,
) -> None:
    """Give a saved fit's marginal means or slopes, or their contrasts.

    There is one for each value of each PREDICTOR. Other factors are averaged over, and covariates held at their means.

    \b
    Examples:
      dlong emmeans fit.json arm --by years --at years=0,5,10 --contrast pairwise
      dlong emmeans fit.json arm --trend years
    """
    if contrast is None and (ref or adjust):
        raise click.UsageError("--ref and --adjust need --contrast.")
    with plain_messages():
        loaded, names = dlong.load(fit), specs[0] if len(specs) == 1 else specs
        means = loaded.emmeans(names, **grid) if trend is None else loaded.emtrends(names, trend, **grid)
        found = means if contrast is None else means.contrast(contrast, adjust, ref=ref)
        shown = found._display(level)
        if form == "csv":
            warn(found.notes)
        more = {"title": shown.header[0], "facts": shown.header[1:], "notes": found.notes}
        text = f"{shown.text()}\n" if form == "text" else output.table(found.tidy(level), form, "tidy", **more)
        click.echo(text, nl=False)
