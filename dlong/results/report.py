"""A report of one or more fits: one HTML page that loads nothing and runs no script."""

from __future__ import annotations

import base64
import html
import io
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dlong._version import __version__
from dlong.atomic import write_text
from dlong.errors import DlongError, DlongWarning
from dlong.results import plots
from dlong.results.comparison import named_fits, tabulate
from dlong.results.fit import Fit
from dlong.results.plots.canvas import NothingToPlotError

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th { border-bottom: 1px solid #888 } th, td { padding: 0.15em 0.7em; text-align: right }
figure { margin: 1.5em 0; break-inside: avoid } img { max-width: 100% }
figcaption, caption, footer { color: #666; font-size: 0.9em; text-align: left }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS = 144  # for each inch, where a page has 96


def report(
    fits: Fit | Mapping[str, Fit] | Sequence[Fit],
    path: str | os.PathLike[str],
    data: Any = None,
    *,
    title: str = "dlong report",
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page with each fit's tables, notes and plots, to send to a colleague.

    The page is self-contained, and runs no script. Without the extra `plot` it has no figures, and a warning says so.

    Args:
        fits: One fit, a list of fits, or a dict of fits by name. Several also stand side by side in one table.
        path: The file to write. One that is already there is replaced, whole or not at all.
        data: Pass the rows to add the plots of residuals and of subjects. The page may then show subject ids.
        title: The heading at the top of the page.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Examples:
        >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
        >>> dlong.report(fit, "sleep.html", title="Reaction time under short sleep")
    """
    named, title, has_plots = named_fits(fits), html.escape(str(title)), _can_plot()
    body = [f"<h1>{title}</h1>", *([tabulate(named).to_html()] if len(named) > 1 else [])]
    for name, fit in named.items():
        body += [f"<h2>{html.escape(name)}</h2>", fit._display(whole=True).html()]
        body += _figures(fit, data, storage_options) if has_plots else ()
    head = f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    head += f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{_STYLE}</style>'
    lines = ['<!doctype html><html lang="en">', f"<head>{head}</head><body>", *body]
    write_text(path, "\n".join([*lines, f"<footer>Written by dlong {__version__}.</footer></body></html>\n"]))


def _can_plot() -> bool:
    try:
        plots.Canvas(managed=False)
    except DlongError as error:
        warnings.warn(f"The report has no figures. {error}", DlongWarning, stacklevel=3)
        return False
    return True


def _figures(fit: Fit, data: Any, storage_options: Mapping[str, Any] | None) -> Iterator[str]:
    for kind, plot in (kinds := fit._plots()).items():
        if plot.caption is None or (plot.needs_data and data is None):
            continue
        rows, options = (data, {"storage_options": storage_options}) if plot.needs_data else (None, {})
        try:
            figure = plots.draw(fit, kinds, kind, rows, plots.Canvas(managed=False), options)
        except NothingToPlotError:
            continue
        figure.savefig(image := io.BytesIO(), format="png", dpi=_DOTS)
        source, caption = base64.b64encode(image.getvalue()).decode(), html.escape(plot.caption)
        yield (
            f'<figure><img width="{84 * figure.get_figwidth():.0f}" alt="{caption}" '
            f'src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
        )
