"""The `dlong` command. Only click loads at once, so that `--help` is instant."""

from __future__ import annotations

import io
import sys

import click

from dlong._version import __version__
from dlong.cli import data, marginal, models, reports, resampling, site, study


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="dlong")
def main() -> None:
    """Fit models to longitudinal data: repeated measurements of many subjects."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a level may have a letter that the terminal's code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")


main.add_command(models.lmm)
main.add_command(models.wiser)
main.add_command(models.mels)
main.add_command(models.nglmm)
main.add_command(marginal.qif)
main.add_command(marginal.scm)
main.add_command(resampling.blb)
main.add_command(resampling.bootstrap)
main.add_command(study.study)
main.add_command(site.site)
main.add_command(reports.report)
main.add_command(reports.tabulate)
main.add_command(data.inspect)
main.add_command(data.ingest)
main.add_command(data.simulate)
