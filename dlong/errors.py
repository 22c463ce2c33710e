"""The error and the warning that users meet, and helpers for their wording."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class DlongError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class DlongWarning(UserWarning):
    """Something to know before trusting a result. The result's `notes` keep the same text."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message: "`a`, `b` and `c`"."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the names nearest to a misspelt one, or else all of them."""
    known = list(known)
    by_lower_case = {other.lower(): other for other in known}
    nearest = [by_lower_case[match] for match in difflib.get_close_matches(name.lower(), by_lower_case)]
    if nearest:
        return f"Did you mean {' or '.join(f'`{match}`' for match in nearest)}?"
    return f"The choices are {listed(known, most=20)}." if known else "There are none to choose from."
