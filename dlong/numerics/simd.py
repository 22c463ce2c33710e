"""A vector of `WIDTH` doubles for use inside kernels.

LLVM vectorises neither short loops nor, without fast-math, sums. With these few operations a kernel does so
itself. `jit.instructions` lowers them to portable LLVM vector instructions.

`load` and `store` check no bounds: the last axis of their array must be contiguous, and padded so that `WIDTH`
elements exist from the index on.
"""

# mypy: disable-error-code="empty-body"

from __future__ import annotations

from typing import Any

from dlong.jit import instruction, processor
from dlong.numerics.arrays import Floats, Ints

#: Array lengths are padded to a multiple of this, whatever the processor.
PADDING = 8
WIDTH = processor.WIDTH
#: It has the four operations of arithmetic.
Vector = Any


@instruction
def load(array: Floats, index: tuple[int, ...]) -> Vector:
    """`load(array, (i, j))` is `array[i, j:j + WIDTH]`."""


@instruction
def load_at(address: int, element: type) -> Vector:
    """The `WIDTH` numbers of this numpy type from an address on."""


@instruction
def store(array: Floats, index: tuple[int, ...], value: Vector) -> None:
    """`store(array, (i, j), value)` sets `array[i, j:j + WIDTH]`."""


@instruction
def fill(scalar: float) -> Vector:
    """A vector with `scalar` in every lane."""


@instruction
def fma(a: Vector, b: Vector, c: Vector) -> Vector:
    """`a * b + c`, in one instruction where the processor has it."""


@instruction
def sqrt(value: Vector) -> Vector:
    """The square root of each lane."""


@instruction
def exp(value: Vector) -> Vector:
    """The exponential of each lane, to within two units in the last place. NaN outside [-700, 700].

    With `x = k log 2 + r`, it is `2^k` times the Taylor series at r. LLVM's own calls the C library lane by lane.
    """


@instruction
def log(value: Vector) -> Vector:
    """The logarithm of each lane, to within three units in the last place. NaN outside [1e-300, 1e300].

    With `x = 2^k m` and m near one, it is `k log 2` plus the series of `2 atanh((m - 1) / (m + 1))`.
    """


@instruction
def at_least(value: Vector, limit: Vector) -> Vector:
    """The greater of the two in each lane. A NaN in `value` stays."""


@instruction
def at_most(value: Vector, limit: Vector) -> Vector:
    """The lesser, likewise."""


@instruction
def above(value: Vector, threshold: Vector, result: Vector) -> Vector:
    """`result` in the lanes where `value > threshold`, and zero in the others."""


@instruction
def total(value: Vector) -> float:
    """The sum of the lanes, in a fixed order."""


@instruction
def add_totals(array: Floats, index: tuple[int, ...], count: int, a: Vector, b: Vector, c: Vector) -> None:
    """Add the first `count` of three vectors' totals to the elements from the index on. They share their shuffles."""


@instruction
def gather(address: int, element: type, index: Ints, start: int) -> Vector:
    """`column[index[start:start + WIDTH]]`, for a column of the numpy type `element` that lies at `address`."""


@instruction
def gather_four(address: int, element: type, index: Ints, start: int) -> tuple[Vector, Vector, Vector, Vector]:
    """`gather`, and the same from one, two and three elements further on. Each lane's four are read at once."""


@instruction
def prefetch(address: int) -> None:
    """Ask for the memory at `address` to be cached. Any address is harmless."""
