"""A kernel's types, and its arguments as a block of 8-byte words.

A number takes a word, and a tuple those of its members. An array takes its address, and each axis's length.
"""

from __future__ import annotations

import ctypes
import struct
import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np


class ArrayOf(NamedTuple):
    """A contiguous array's elements and number of axes."""

    dtype: np.dtype[Any]
    ndim: int


class Record(NamedTuple):
    """A plain or a named tuple."""

    kind: type
    members: tuple[Type, ...]


Type = type[int] | type[float] | type[bool] | ArrayOf | Record


@dataclass(frozen=True)
class Signature:
    """A result is a number, a tuple of them, or nothing."""

    name: str
    arguments: Record
    result: Type | None

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Signature:
        """From a function's annotations."""
        hints = typing.get_type_hints(function, include_extras=True)
        result = hints.pop("return")
        arguments = Record(tuple, tuple(map(_type_of, hints.values())))
        return cls(function.__name__, arguments, None if result is type(None) else _type_of(result))

    def pack(self, arguments: Sequence[Any]) -> bytes:
        """Kernels check nothing, so an array of another type or layout is refused here."""
        words: list[Any] = []
        self._flatten(self.arguments, arguments, words)
        return self._words.pack(*words)

    def new_results(self) -> Any:
        """Memory for the kernel's result."""
        return ctypes.create_string_buffer(self._results.size + 1)

    def unpack(self, results: Any) -> Any:
        """The result in that memory."""
        values = self._results.unpack_from(results)
        return values if isinstance(self.result, Record) else values[0] if values else None

    @cached_property
    def _words(self) -> struct.Struct:
        return struct.Struct("".join(_formats(self.arguments)))

    @cached_property
    def _results(self) -> struct.Struct:
        return struct.Struct("".join(_formats(self.result)) if self.result else "")

    def _flatten(self, record: Record, values: Sequence[Any], words: list[Any]) -> None:
        for own, value in zip(record.members, values, strict=True):
            if type(own) is ArrayOf:
                if value.dtype != own.dtype or value.ndim != own.ndim or not value.flags.c_contiguous:
                    found = f"{value.dtype} of the shape {value.shape} and the strides {value.strides}"
                    raise TypeError(f"{self.name} takes contiguous {own.dtype} with {own.ndim} axes, not {found}")
                words.append(value.ctypes.data)
                words += value.shape
            elif type(own) is Record:
                self._flatten(own, value, words)
            else:
                words.append(bool(value) if own is bool else value)


def _type_of(hint: Any) -> Type:
    if hint in (int, float, bool):
        return typing.cast(Type, hint)
    if typing.get_origin(hint) is Annotated:
        dtype, ndim = hint.__metadata__
        return ArrayOf(np.dtype(dtype), ndim)
    if typing.get_origin(hint) is tuple:
        return Record(tuple, tuple(map(_type_of, typing.get_args(hint))))
    if hasattr(hint, "_fields"):
        return Record(hint, tuple(map(_type_of, typing.get_type_hints(hint, include_extras=True).values())))
    raise TypeError(f"a kernel takes numbers, arrays such as `Floats2`, and tuples of those, but not {hint}")


def _formats(own: Type) -> Iterator[str]:
    if isinstance(own, ArrayOf):
        yield "Q" * (1 + own.ndim)
    elif isinstance(own, Record):
        yield from (letter for member in own.members for letter in _formats(member))
    else:
        yield "d" if own is float else "q"
