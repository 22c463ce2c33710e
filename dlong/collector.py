"""Python's garbage collector, which slows whatever makes many objects that last."""

from __future__ import annotations

import contextlib
import gc
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Collect nothing within the block, and count what it made as old."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if not gc.get_freeze_count():  # what the user froze stays so
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def imported(name: str) -> ModuleType:
    """A module. With the collector on, the libraries behind a first fit take a fifth longer to import."""
    with contextlib.nullcontext() if name in sys.modules else paused():
        return importlib.import_module(name)
