"""What a value in a message must be. Nothing reaches a kernel or an estimator unless it is of its kind."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlong.engine.summary import Moments

_TEXT_SIZE = 4_000  # the numbers whose room a table of names may take


class Kind(NamedTuple):
    """`size` is the most numbers that it holds. Only an array of sums has a `shape`, and may overflow."""

    fits: Callable[[Any], bool]
    size: int = 1
    shape: tuple[int, ...] | None = None
    optional: bool = False


Kinds = Mapping[str, Kind]


def numbers(*shape: int) -> Kind:
    """An array of this shape, or with no shape one number."""

    def fits(value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return bool(shape) and value.shape == shape and value.dtype == np.float64
        return not shape and isinstance(value, float)

    return Kind(fits, math.prod(shape), shape)


def whole(*shape: int, least: int = 0, most: int = 2**62) -> Kind:
    """The same of whole numbers."""

    def fits(value: Any) -> bool:
        if not (isinstance(value, np.ndarray) and shape) and not (type(value) is int and not shape):
            return False
        array = np.asarray(value)
        return array.shape == shape and array.dtype.kind == "i" and bool(((least <= array) & (array <= most)).all())

    return Kind(fits, math.prod(shape))


def counts(allowed: Callable[[str], bool] = lambda name: True, times: int = 1) -> Kind:
    """Whole numbers by name, with the room of so many tables."""

    def fits(value: Any) -> bool:
        is_named = isinstance(value, Counter) and all(isinstance(name, str) for name in value)
        return is_named and all(allowed(name) and whole().fits(count) for name, count in value.items())

    return Kind(fits, _TEXT_SIZE * times)


def moments(size: int) -> Kind:
    """At most this many weighted points."""

    def fits(value: Any) -> bool:
        if not isinstance(value, Moments) or value.size != size or not 1 <= (count := np.size(value.nodes)) <= size:
            return False
        return numbers(count).fits(value.nodes) and numbers(count).fits(value.weights) and value.weights.min() >= 0

    return Kind(fits, 2 * size)


def one_of(*choices: Any) -> Kind:
    """One of these plain values."""
    return Kind(lambda value: any(type(value) is type(choice) and value == choice for choice in choices))


def either(*kinds: Kind) -> Kind:
    """Of any of these kinds."""
    return Kind(lambda value: any(kind.fits(value) for kind in kinds), max(kind.size for kind in kinds))


def maybe(kind: Kind) -> Kind:
    """It may be left out."""
    return kind._replace(optional=True)


def named(kinds: Kinds) -> Kind:
    """Values by name."""
    return Kind(lambda value: isinstance(value, Mapping) and misfit(value, kinds) is None, size_of(kinds))


def size_of(kinds: Kinds) -> int:
    """The most numbers that such values hold."""
    return sum(kind.size for kind in kinds.values())


def misfit(values: Mapping[str, Any], kinds: Kinds) -> str | None:
    """What is wrong with the first value that is not of its kind, if there is one."""
    for name in dict.fromkeys([*kinds, *values]):
        if name not in kinds:
            return f"has the entry {name!r:.60}, which does not belong there"
        if name not in values:
            if not kinds[name].optional:
                return f"lacks the entry `{name}`"
        elif not kinds[name].fits(values[name]):
            return f"has the wrong shape or type in `{name}`"
    return None
