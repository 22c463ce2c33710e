"""How every kernel is declared, compiled, cached and called.

Kernels are serial and release the GIL, because Dask supplies the threads. No fast-math flag is set, so NaN
propagates and sums keep their order.

numba compiles a kernel once, for the types in its annotations, to machine code that needs nothing but the C library.
A process that finds that code in the cache never imports numba, which would take longer than a small fit.
"""

from __future__ import annotations

import ctypes
import errno
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dlong import collector
from dlong.jit import cache
from dlong.jit.signature import Signature

Function = TypeVar("Function", bound=Callable[..., Any])


class Helper:
    """A function that only kernels can call. It is compiled for each list of argument types that they give it."""

    def __init__(self, function: Callable[..., Any], allocates: bool = True) -> None:
        functools.update_wrapper(self, function)
        self.function, self.allocates = function, allocates
        self.name = f"{function.__module__}.{function.__qualname__}"

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"only kernels can call {self.name}")

    @property
    def _numba_type_(self) -> Any:
        return _compiler().type_of(self)


class Instruction(Helper):
    """A helper whose body is the LLVM that `instructions` has under its name."""


class Kernel(Helper):
    """A function that Python calls too."""

    def __init__(self, function: Callable[..., Any], allocates: bool = True) -> None:
        super().__init__(function, allocates)
        self._lock = threading.Lock()
        self._loaded: cache.Loaded | None = None

    @functools.cached_property
    def signature(self) -> Signature:
        """The types in its annotations."""
        return Signature.of(self.function)

    def __call__(self, *arguments: Any) -> Any:
        block, results = self.signature.pack(arguments), self.signature.new_results()
        ctypes.set_errno(0)
        if (self._loaded or self._load()).entry(block, results):
            raise MemoryError if ctypes.get_errno() == errno.ENOMEM else RuntimeError(f"{self.name} failed")
        return self.signature.unpack(results)

    def is_ready(self) -> bool:
        """Whether a call would not have to wait for the compiler."""
        return self._loaded is not None or cache.has(self.name)

    def prepare(self, wait: bool = True) -> None:
        """Put it in the cache. Without `wait`, leave it to another process that is doing so already."""
        cache.fetch(self.name, self._compile, wait)

    def _load(self) -> cache.Loaded:
        with self._lock:
            if self._loaded is None:
                if not self.is_ready():
                    collector.imported("dlong.jit.ahead").before_waiting(self)
                code = cache.fetch(self.name, self._compile)
                assert code is not None
                if not code.stands_alone:
                    _compiler().provide_runtime()
                self._loaded = cache.load(code)
            return self._loaded

    def _compile(self) -> cache.Code:
        code: cache.Code = _compiler().compile_kernel(self)
        return code


def kernel(function: Function) -> Function:
    """Let Python call a compiled function. Its annotations give each array's type and number of axes."""
    return cast(Function, Kernel(function))


def helper(function: Function) -> Function:
    """Let kernels call a function."""
    return cast(Function, Helper(function))


def lean(function: Function) -> Function:
    """A helper that makes no array, and so need not count references to any. That takes a call for each array,
    which would dwarf the arithmetic of a small function."""
    return cast(Function, Helper(function, allocates=False))


def lean_kernel(function: Function) -> Function:
    """The same of a kernel."""
    return cast(Function, Kernel(function, allocates=False))


def instruction(function: Function) -> Function:
    """Declare an operation that `instructions` states in LLVM."""
    return cast(Function, Instruction(function))


@instruction
def out_of_line() -> None:
    """Keep LLVM from copying the calling helper into its callers, and from unrolling its loops.

    Otherwise it does both at every use, and a kernel takes four times as long to compile.
    """


def _compiler() -> Any:
    return collector.imported("dlong.jit.compiler")
