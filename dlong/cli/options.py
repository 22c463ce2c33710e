"""Options and commands whose help comes in sections, with every default shown."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Callable
from typing import Any

import click

from dlong.declaration.options import REQUIRED, Option

Decorator = Callable[[Callable[..., Any]], Any]
#: The sections that many commands share. They follow a command's own, in this order.
OUTPUT, READING, STUDY, RUNNING = _SHARED = ("Output", "Reading the data", "In a study", "Where and how it runs")
_OWN = "Options"
_NAMES_WIDTH = 26


class _Option(click.Option):
    def __init__(self, *names: Any, section: str, **more: Any) -> None:
        super().__init__(*names, **more)
        self.section = section


class LocalPath(click.Path):
    """A path that may start with `~`, which Windows' shells leave as it is."""

    def convert(self, value: Any, parameter: click.Parameter | None, context: click.Context | None) -> Any:
        return super().convert(os.path.expanduser(value), parameter, context)


class Command(click.Command):
    """Its options are listed by section."""

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(context):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
                sections.setdefault(getattr(parameter, "section", _OWN), []).append(record)
        for title in [*(own for own in sections if own not in _SHARED), *(own for own in _SHARED if own in sections)]:
            with formatter.section(title):
                formatter.write_dl(sections[title], col_max=_NAMES_WIDTH)


class Group(click.Group):
    """Its commands are listed by section, in the order in which they were added."""

    command_class = Command

    def __init__(self, *arguments: Any, **more: Any) -> None:
        super().__init__(*arguments, **more)
        self._sections: dict[str, list[click.Command]] = {}

    def main(self, *arguments: Any, **more: Any) -> Any:
        """On Windows click would take every argument for a path, and rewrite the `~`, `*` and `%` of a formula."""
        return super().main(*arguments, **{"windows_expand_args": False, **more})

    def add_command(self, command: click.Command, name: str | None = None, section: str = "Commands") -> None:
        super().add_command(command, name)
        self._sections.setdefault(section, []).append(command)

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, commands in self._sections.items():
            with formatter.section(title):
                formatter.write_dl([(str(own.name).ljust(width), own.get_short_help_str(100)) for own in commands])


def command(**more: Any) -> Callable[[Callable[..., Any]], Command]:
    """`click.command`, with sections."""
    return click.command(cls=Command, **more)


def option(*names: str, section: str = _OWN, **more: Any) -> Decorator:
    """`click.option`, in a section of the help."""
    is_shown = more.get("default") is not None and not isinstance(more["default"], bool)
    return click.option(*names, cls=_Option, section=section, show_default=is_shown, **more)


def choice(name: str, choices: str, meaning: str, *names: str, **more: Any) -> Decorator:
    """One of some words, which `choices` lists between bars. The first is the default."""
    words = choices.split("|")
    return option(name, *names, type=click.Choice(words), default=words[0], help=meaning, **more)


def declared_option(name: str, own: Option, section: str | None = None) -> Decorator:
    """The flag of an option that a model declares."""
    flag = f"--{name.replace('_', '-')}"
    place: dict[str, Any] = {"help": own.help, "section": section or own.section or _OWN}
    if own.default is True and own.parse is str:
        return option(f"{flag}/--no-{flag[2:]}", *[f" /{own.off}"] * bool(own.off), default=True, **place)
    if own.default is False:
        return option(flag, is_flag=True, **place)
    default: dict[str, Any] = {"required": True} if own.default is REQUIRED else {"default": own.as_text or own.default}
    return option(
        flag, type=click.Choice(own.choices) if own.choices else own.parse, metavar=own.metavar, **default, **place
    )


def together(*options: Decorator) -> Decorator:
    """Several decorators as one, in the order in which the help shows them."""

    def decorate(function: Callable[..., Any]) -> Any:
        for own in reversed(options):
            function = own(function)
        return function

    return decorate


def _json_object(context: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text or "null"), dict) or text is None:
            return value
    raise click.BadParameter("It must be a JSON object, such as '{\"anon\": true}'.")


def storage_options(section: str = _OWN) -> Decorator:
    """For fsspec."""
    meaning = "Options for fsspec, for URLs."
    return option("--storage-options", metavar="JSON", callback=_json_object, help=meaning, section=section)


def is_open(text: str) -> bool:
    """Whether a text ends within brackets."""
    return sum(map(text.count, "([")) > sum(map(text.count, ")]"))


def _labels(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    """A name ends at the first `=` that is neither within brackets nor part of a comparison."""
    labels = {}
    for text in texts:
        signs = (sign.start() for sign in re.finditer(r"(?<![<>=!])=(?!=)", text))
        if (place := next((k for k in signs if not is_open(text[:k])), None)) is None:
            raise click.BadParameter(f'Write the name, an equals sign and the label, as in "{text}=My label".')
        labels[text[:place].strip()] = text[place + 1 :].strip()
    return labels


def labels(meaning: str) -> Decorator:
    """The user's own names in a table."""
    return option("--label", "labels", multiple=True, metavar="NAME=TEXT", callback=_labels, help=meaning)


def file_out(name: str, meaning: str, **more: Any) -> Decorator:
    """A file that is written."""
    return option(name, type=LocalPath(dir_okay=False), help=meaning, section=OUTPUT, **more)


def output_format(forms: str = "text|json|csv") -> Decorator:
    """How the result is printed."""
    return choice("--format", forms, "How to print the result.", "form", section=OUTPUT)


SEED = option("--seed", type=int, default=0, metavar="N", help="The same seed gives the same result.")
SUBJECT = option("--subject", required=True, metavar="COLUMN", help="The subject ids.")
