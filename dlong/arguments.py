"""Checks of the public functions' plain arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

from dlong.errors import DlongError, suggestion


def flag(name: str, value: Any) -> bool:
    """True or False, and not just anything that Python takes for one."""
    if isinstance(value, str) or value not in (True, False):
        raise DlongError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise DlongError(f"`{name}` must be a whole number {limits}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise DlongError(f"`{name}` cannot be {value!r}. {suggestion(str(value), choices)}")
    return value


def probability(name: str, value: Any, example: float = 0.95) -> float:
    """A number strictly between zero and one."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise DlongError(f"`{name}` must lie between 0 and 1, as {example} does, not {value!r}.")
    return float(value)
