"""The `dlong` command. Only click loads at once, so that `--help` is instant."""

from __future__ import annotations

import atexit
import gc
import io
import sys
from typing import Any

import click

from dlong import registry
from dlong._version import __version__
from dlong.cli import applying, data, describing, means, models, reports, resampling, site, study, warming
from dlong.cli.options import Group


class _Main(Group):
    """It has a command for each model in the registry."""

    def add_models(self) -> None:
        for name in registry.MODELS:
            if name not in self.commands:
                self.add_command(models.model_command(name), section="Models")

    def main(self, *arguments: Any, **more: Any) -> Any:
        self.add_models()  # one may have joined since the import
        return super().main(*arguments, **more)


@click.group(cls=_Main, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="dlong")
def main() -> None:
    """Fit models to longitudinal data: repeated measurements of many subjects."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a level may have a letter that the terminal's code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # which spares the exit several searches of all objects for garbage


_SECTIONS: dict[str, list[click.Command]] = {
    "Resampling": [resampling.blb, resampling.bootstrap],
    "Data": [data.inspect, describing.describe, data.ingest, data.simulate],
    "Saved fits": [reports.tabulate, reports.compare, means.anova, means.emmeans, reports.report],
    "Rows and subjects": [applying.predict, applying.effects, applying.track],
    "Studies": [study.study, site.site],
    "Installation": [warming.warm],
}
main.add_models()
for _section, _commands in _SECTIONS.items():
    for _command in _commands:
        main.add_command(_command, section=_section)
