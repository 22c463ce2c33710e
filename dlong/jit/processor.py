"""The processor that kernels are compiled for: this one, unless numba's variables name another."""

from __future__ import annotations

import contextlib
import os
from typing import Any

import llvmlite.binding as llvm


def _features(name: str | None) -> str:
    if (stated := os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)) is not None:
        return stated
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every system
        features = llvm.get_host_cpu_features()
        if os.environ.get("NUMBA_ENABLE_AVX") == "0":
            features.update({feature: False for feature in features if feature.startswith("avx")})
        return str(features.flatten())
    return ""


SYSTEM: str = llvm.get_process_triple()
NAME: str = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURES = _features(os.environ.get("NUMBA_CPU_NAME"))
#: The doubles in one vector of a kernel.
WIDTH = 8 if "+avx512f" in FEATURES else 4


def target_machine() -> Any:
    """LLVM's description of it, for code that is loaded into a running process."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    relocation = "static" if SYSTEM.startswith(("x86", "i686")) else "pic" if SYSTEM.startswith("p") else "default"
    return llvm.Target.from_triple(SYSTEM).create_target_machine(
        NAME, FEATURES, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )
