"""The error and the warning that users meet, and helpers for their wording."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Self


class DlongError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""

    #: The cause without any value from the data, which is all that a site may tell a coordinator.
    shareable: str | None = None

    def sharing(self, cause: str) -> Self:
        """This error, with a cause that may leave a site."""
        self.shareable = cause
        return self


class StudyWaiting(DlongError):
    """A study's round is posted, and `sites` have yet to answer it. The same call later resumes the fit."""

    def __init__(self, message: str, sites: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.sites = sites


class DlongWarning(UserWarning):
    """Something to know before trusting a result. The result's `notes` keep the same text."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message: "`a`, `b` and `c`"."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def printable(text: str) -> str:
    """Names come from data and messages from elsewhere, and a control character in one would reach the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the names nearest to a misspelt one, or else all of them."""
    known = list(known)
    by_lower_case = {other.lower(): other for other in known}
    nearest = [by_lower_case[match] for match in difflib.get_close_matches(name.lower(), by_lower_case)]
    if nearest:
        return f"Did you mean {' or '.join(f'`{match}`' for match in nearest)}?"
    return f"The choices are {listed(known, most=20)}." if known else "There are none to choose from."
