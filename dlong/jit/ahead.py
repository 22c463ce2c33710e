"""Compiling on every core. numba compiles one function at a time, so the other cores get processes of their own.

They meet only in the cache, where each takes a kernel that nobody else has begun.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dlong.jit import Kernel, cache

#: Each process takes a second to start, and a few hundred megabytes.
_MOST_PROCESSES = 4
_SMALL_WORKER = 1_000_000_000  # bytes
#: What the running fits will call.
_WANTED: list[Kernel] = []


def all_kernels() -> list[Kernel]:
    """Those of the package."""
    names = (".".join(path.relative_to(cache.PACKAGE.parent).with_suffix("").parts) for path in cache.kernel_files())
    members = (member for name in names for member in vars(importlib.import_module(name)).values())
    return list(dict.fromkeys(member for member in members if isinstance(member, Kernel)))


@contextlib.contextmanager
def compiling_ahead(kernels: Sequence[Callable[..., Any]], cores: int) -> Iterator[None]:
    """Other processes compile these kernels while the block runs, and it takes some whenever it has to wait."""
    missing = [own for own in kernels if isinstance(own, Kernel) and not own.is_ready()]
    count = min(cores, len(missing), _MOST_PROCESSES) - 1
    with contextlib.ExitStack() as stack:
        for _ in range(count if count > 0 and sys.executable and cache.is_writable() else 0):
            with contextlib.suppress(OSError):  # the block compiles whatever they do not
                stack.callback(stack.enter_context(_start([own.name for own in missing])).kill)
        _WANTED.extend(missing)
        try:
            yield
        finally:
            for own in missing:
                _WANTED.remove(own)


def before_waiting(kernel: Kernel) -> None:
    """Make use of the time until a kernel is in the cache."""
    if kernel.name.startswith("dlong.") and cache.is_writable():
        _spare_this_process(kernel)
        for own in (kernel, *reversed(_WANTED)):
            if not kernel.is_ready():
                own.prepare(wait=False)


def _spare_this_process(kernel: Kernel) -> None:
    """Have another compile a kernel, if this is a Dask worker that the compiler's memory would pause for good."""
    with contextlib.suppress(KeyError, AttributeError, ValueError, OSError):
        limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
        if limit and limit < _SMALL_WORKER and sys.executable:
            cache.announce()
            _start([kernel.name]).wait()


def _start(names: Sequence[str]) -> subprocess.Popen[bytes]:
    path = os.pathsep.join([str(cache.PACKAGE.parent), *filter(os.path.isabs, sys.path)])
    environment, quiet = os.environ | {"PYTHONPATH": path}, subprocess.DEVNULL
    command = [sys.executable, "-P", "-m", __name__, *names]
    return subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)


def _compile(names: Sequence[str]) -> None:
    """Until the process that wants them has gone."""
    parent = os.getppid()
    for module, _, name in (name.rpartition(".") for name in names):
        if os.getppid() == parent:
            getattr(importlib.import_module(module), name).prepare(wait=False)


if __name__ == "__main__":
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # which numba would import, and no kernel needs
    _compile(sys.argv[1:])
