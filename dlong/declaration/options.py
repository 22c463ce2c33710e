"""Typed options. One declaration checks a user's argument, a saved fit's and a request's, and makes the command's flag.

Each function here gives a field of a model's dataclass. Nothing heavy is imported, since the command's help reads them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from dlong import arguments

#: The default of an option that has none.
REQUIRED: Any = object()


@dataclass(frozen=True)
class Option:
    """How one argument is checked, and how it is given on the command line.

    Attributes:
        help: A line for the command's help. An option without one has no flag.
        check: From the option's name and value to the value as plain data, which it must take again unchanged.
        parse: From the flag's text to a value.
        default: The value if none is given. An option without one is required.
        as_text: The default as the flag would give it, where that is not the value itself.
        metavar: What stands for the value in the help.
        choices: The only words that it takes.
        off: A further flag that turns it off, such as `--ml`.
        section: The heading under which the help lists it.
        takes_fit: Whether the flag may also name the file of a saved fit.
        is_of_design: Whether it names columns or terms, and so is stored with the design.
        asymptotic: If it only chooses how an estimate is tested, the value that asks for large-sample tests. Such an
            option names no journal and no run in a study.
        is_recent: Whether releases stored fits without it. At its default it is then left out of the `options`.
    """

    help: str | None
    check: Callable[[str, Any], Any] = lambda name, value: value
    parse: Callable[[str], Any] = str
    default: Any = REQUIRED
    as_text: str | None = None
    metavar: str | None = None
    choices: Sequence[str] = ()
    off: str | None = None
    section: str | None = None
    takes_fit: bool = False
    is_of_design: bool = False
    asymptotic: str | None = None
    is_recent: bool = False

    def field(self) -> Any:
        """For a dataclass."""
        return dataclasses.field(
            default=dataclasses.MISSING if self.default is REQUIRED else self.default, metadata={Option: self}
        )


def declared(kind: Any) -> dict[str, Option]:
    """The options of a model or of its class, by name."""
    return {own.name: own.metadata[Option] for own in dataclasses.fields(kind)}


def flag(default: bool, help: str, **more: Any) -> Any:
    """True or False."""
    return Option(help, arguments.flag, default=default, **more).field()


def choice(choices: Sequence[str], help: str, **more: Any) -> Any:
    """One of some words, of which the first is the default."""
    more = {"check": functools.partial(arguments.choice, choices=choices), "default": choices[0], **more}
    return Option(help, choices=tuple(choices), **more).field()


def whole(default: int | None, help: str, least: int, most: float = math.inf, **more: Any) -> Any:
    """A whole number. It may be None if that is the default."""

    def check(name: str, value: Any) -> int | None:
        return None if value is default is None else arguments.whole_number(name, value, least, most)

    return Option(help, check, int, default, **{"metavar": "K", **more}).field()


def terms(help: str | None, default: Any = REQUIRED) -> Any:
    """A formula. None stands for the default."""

    def check(name: str, value: Any) -> Any:
        return default if value is None and default is not REQUIRED else value

    return Option(help, check, default=default, metavar="FORMULA", is_of_design=True).field()


def column(help: str | None, default: Any = REQUIRED) -> Any:
    """The name of a column."""
    return Option(help, default=default, metavar="COLUMN", is_of_design=True).field()


def degrees_of_freedom(*more: str) -> Any:
    """The option `df`, with any methods beside Satterthwaite's."""
    help = "The degrees of freedom of the t and F tests; asymptotic gives z tests."
    return choice(("satterthwaite", *more, "asymptotic"), help, asymptotic="asymptotic")


def sandwich_correction() -> Any:
    """The option `correction`."""
    help = "Whether sandwich standard errors are corrected for few subjects; auto does so where it can matter."
    return choice(("auto", "always", "none"), help, asymptotic="none")


class Export(NamedTuple):
    """A table that the command writes on request. `table` takes the fit, and the `options` by name."""

    help: str
    table: Callable[..., Any]
    options: Mapping[str, Option]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of a model's public function, beside the data. A subclass's docstring is the command's help.

    A model with the option `subject` has no random term.
    """

    #: As in the registry.
    name: ClassVar[str]
    #: A call of the command, for its help.
    example: ClassVar[str] = ""
    #: Whether `blb` and `bootstrap` take the model, which then declares a `refitter`.
    has_refits: ClassVar[bool] = False
    #: The tables that the command can write, by the name in `--NAME-out`.
    exports: ClassVar[Mapping[str, Export]] = {}

    formula: str = terms(None)
    weights: str | None = column(None, default=None)


def number_or_word(text: str) -> Any:
    """A flag's text as a number if it is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def numbers_or_words(text: str) -> list[Any]:
    """The same of each value between commas."""
    return [number_or_word(item) for item in text.split(",")]
