"""Bytes at an address, for kernels whose columns differ in type. Nothing is checked, and nothing need be aligned."""

# mypy: disable-error-code="empty-body"

from __future__ import annotations

from typing import Any

from dlong.jit import instruction


@instruction
def value_at(address: int, element: type) -> Any:
    """The number of this numpy type."""


@instruction
def put(address: int, value: Any) -> None:
    """Write a number, in its own type."""


@instruction
def copy(to: int, source: int, length: int) -> None:
    """C's `memcpy`, which is one instruction for a small constant length."""


@instruction
def read_at(descriptor: int, to: int, length: int, position: int) -> int:
    """POSIX's `pread`. Windows has none, so there it fails."""
