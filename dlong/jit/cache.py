"""Kernels' machine code: keeping it on disk, so that processes which share a folder compile once, and loading it."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from dlong import atomic
from dlong.errors import DlongError
from dlong.jit import processor

PACKAGE = Path(__file__).resolve().parent.parent
#: The function of the machine code that takes the block of arguments and the memory for the result.
ENTRY = "dlong_entry"
_CALL = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_char_p, use_errno=True)
_PATIENCE = 180  # seconds, after which another process is taken to be stuck
_DIGEST_BYTES = 32


class Code(NamedTuple):
    """An object file. Unless it `stands_alone`, it calls numba's runtime."""

    data: bytes
    stands_alone: bool


class Loaded(NamedTuple):
    """A kernel in memory, and what owns that memory."""

    entry: Callable[[bytes, Any], int]
    engine: Any


def has(name: str) -> bool:
    """Whether the cache has a file for this kernel."""
    return (path := _path(name)) is not None and path.exists()


def fetch(name: str, compile_code: Callable[[], Code], wait: bool = True) -> Code | None:
    """A kernel's code, from the cache or the compiler. Without `wait`, None if another process is at it."""
    if (path := _path(name)) and (code := _read(path)):
        return code
    if name.startswith("dlong."):
        announce()
    if path is None:
        return compile_code()
    with _locked(path.with_suffix(".lock"), _PATIENCE * wait) as is_ours:
        if (code := _read(path)) is None and (is_ours or wait):
            code = compile_code()
            with contextlib.suppress(DlongError):  # a full disk costs the next run some time, and no more
                content = bytes([code.stands_alone]) + code.data
                atomic.write_bytes(path, hashlib.sha256(content).digest() + content)
        return code


def load(code: Code) -> Loaded:
    """Make it callable. ctypes releases the GIL for each call."""
    empty = llvm.parse_assembly("")
    empty.triple = processor.SYSTEM
    engine = llvm.create_mcjit_compiler(empty, processor.target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.data))
    engine.finalize_object()
    return Loaded(_CALL(engine.get_function_address(ENTRY)), engine)


def kernel_files() -> list[Path]:
    """The modules that have kernels."""
    walk = os.walk(PACKAGE)
    return sorted(Path(place, name) for place, _, names in walk for name in names if name.endswith("kernels.py"))


@functools.cache
def folder() -> Path | None:
    """A writable folder named after the source of all kernels, the compiler and the processor. None if there is none.

    So no upgrade is served stale arithmetic, and unlike machines can share a home.
    """
    digest = hashlib.sha256(repr((llvmlite.__version__, processor.SYSTEM, processor.NAME, processor.FEATURES)).encode())
    helpers = (path.read_bytes() for path in sorted(PACKAGE.glob("numerics/*.py")))
    for source in helpers:
        digest.update(source if b"dlong.jit" in source else b"")
    for path in [PACKAGE / "numerics/arrays.py", *sorted(PACKAGE.glob("jit/*.py")), *kernel_files(), *_numba_version()]:
        digest.update(path.read_bytes())
    users_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), users_cache if os.path.isabs(users_cache) else None]):
        found = Path(root, "dlong", f"kernels-{digest.hexdigest()[:16]}").absolute()
        with contextlib.suppress(OSError):
            if not any(found.glob("*.kernel")):  # one that `dlong warm` filled may well be read-only
                found.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=found).close()
            return found
    return None


def is_writable() -> bool:
    """Whether what is compiled now will be kept."""
    return (place := folder()) is not None and os.access(place, os.W_OK)


def _numba_version() -> list[Path]:
    """The file that states it, which is far quicker to read than numba is to import."""
    spec = importlib.util.find_spec("numba")
    return list(Path(spec.origin).parent.glob("_version.py")) if spec and spec.origin else []


def _path(name: str) -> Path | None:
    """The folder's name covers the package's own kernels alone."""
    return place / f"{name}.kernel" if name.startswith("dlong.") and (place := folder()) else None


def _read(path: Path) -> Code | None:
    """None also if the file is damaged, since LLVM would load it all the same."""
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(content := saved[_DIGEST_BYTES:]).digest() == saved[:_DIGEST_BYTES]:
            return Code(content[1:], bool(content[0]))
    return None


@contextlib.contextmanager
def _locked(path: Path, seconds: float) -> Iterator[bool]:
    """Whether no other process holds the lock. The system frees one whose holder dies."""
    import locket

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(path), timeout=seconds, retry_period=0.02))
            is_ours = True
        except locket.LockError:
            is_ours = False
        except OSError:  # a folder that is read-only, or has no locks
            is_ours = True
        yield is_ours


@functools.cache
def announce() -> None:
    """Say once why the first fit is slow. In one write, since workers that share a terminal start together."""
    if is_writable():
        sequel = "Later runs will find them cached."
    else:
        sequel = "Set NUMBA_CACHE_DIR to a writable folder to keep them for later runs."
    print(f"dlong: compiling kernels for this machine. {sequel}\n", end="", file=sys.stderr, flush=True)
