"""Compiled kernels: who may share them, that they are compiled once, and that a later run needs no compiler."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from support import SLEEP, run_dlong, run_python

from dlong.jit import ahead, cache, kernel, lean_kernel
from dlong.numerics.arrays import Bools1, Floats2, Ints1
from dlong.numerics.stacks import empty


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    home = {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("home")), "NUMBA_CPU_NAME": "generic"}

    def folder(setup="pass", **variables):
        script = f"import llvmlite; {setup}; from dlong.jit import cache; print(cache.folder())"
        result = run_python("-c", script, env=os.environ | home | variables)
        assert result.stdout.startswith(home["NUMBA_CACHE_DIR"]), result.stderr
        return result.stdout

    return folder


def test_each_processor_and_each_compiler_has_its_own_folder(folder_of):
    plain = folder_of()
    others = [
        folder_of(NUMBA_CPU_FEATURES="+avx512f"),
        folder_of(
            NUMBA_CPU_NAME="cortex-a72" if platform.machine() in ("arm64", "aarch64") else "haswell",
            NUMBA_CPU_FEATURES="",
        ),
        folder_of("llvmlite.__version__ += '.1'"),
    ]
    assert len({plain, *others}) == 4
    assert folder_of() == plain


#: Calls the kernel that is quickest to compile, and says whether this process compiled it.
COUNT = """
import sys, numpy
from dlong.data.text.kernels import occurrences
print(occurrences(numpy.frombuffer(b"banana", numpy.uint8), ord("a")), "numba" in sys.modules)
"""


def count_with(home):
    result = run_python("-c", COUNT, env=os.environ | {"NUMBA_CACHE_DIR": str(home)})
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_processes_that_share_a_cache_compile_once(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(count_with, [tmp_path] * 3)) == ["3 False", "3 False", "3 True"]


def test_a_damaged_file_is_compiled_again(tmp_path):
    count_with(tmp_path)
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes((whole := path.read_bytes())[:-100])
    assert (count_with(tmp_path), count_with(tmp_path)) == ("3 True", "3 False")
    assert len(path.read_bytes()) == len(whole)


def test_a_process_that_dies_or_hangs_while_compiling_stops_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "_PATIENCE", 0.1)
    holding = "import locket, sys; (lock := locket.lock_file(sys.argv[1])).acquire(); print(flush=True); input()"
    command, code = [sys.executable, "-c", holding, tmp_path / "dlong.a.lock"], cache.Code(b"code", True)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert cache.fetch("dlong.a", lambda: code, wait=False) is None
        assert cache.fetch("dlong.a", lambda: code) == code
        holder.kill()
    (tmp_path / "dlong.a.kernel").unlink()
    assert cache.fetch("dlong.a", lambda: code, wait=False) == code


def test_warming_leaves_nothing_to_compile_and_a_fit_imports_little(root):
    """In the cache that all tests share, so that it compiles only what they have not."""
    result = run_dlong("warm")
    assert result.stdout == f"All {len(ahead.all_kernels())} kernels are in {cache.folder()}\n"
    assert all(cache.fetch(own.name, pytest.fail).stands_alone for own in ahead.all_kernels()) or os.name == "nt"
    script = f"import dlong, sys; str(dlong.lmm({SLEEP!r}, sys.argv[1])); print(*sys.modules)"
    imported = set(run_python("-c", script, root / "examples/sleepstudy.csv").stdout.split())
    assert {name.split(".")[2] for name in imported if name.startswith("dlong.models.")} == {"lmm"}
    assert not imported & {"scipy.special", "scipy.linalg", "distributed", "dask.dataframe", "matplotlib"}
    assert "numba" not in imported or os.name == "nt"


def test_warming_says_when_nothing_can_be_kept(tmp_path):
    (tmp_path / "file").touch()
    result = run_dlong(
        "warm", env=os.environ | dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], f"{tmp_path}/file/a")
    )
    assert result.returncode == 1
    assert "Set NUMBA_CACHE_DIR to a writable folder" in result.stderr


class Chosen(NamedTuple):
    rows: Ints1
    negated: Bools1
    factor: float


@kernel
def chosen_sum(values: Floats2, chosen: Chosen, room: int, is_on: bool) -> tuple[float, int, bool]:
    found = np.zeros(room)
    for k, row in enumerate(chosen.rows):
        found[k] = values[row, -1] * (-chosen.factor if chosen.negated[k] else chosen.factor)
    return found.sum(), values.shape[1], not is_on


def test_arguments_and_results_cross_as_they_are():
    values, chosen = np.arange(12.0).reshape(4, 3), Chosen(np.array([3, 0]), np.array([False, True]), 0.5)
    assert chosen_sum(values, chosen, np.int32(2), np.True_) == (4.5, 3, False)
    for wrong in (values.T, values.astype(np.float32), values[0], values[::2]):
        with pytest.raises(TypeError, match="chosen_sum takes contiguous float64 with 2 axes"):
            chosen_sum(wrong, chosen, 2, True)
    with pytest.raises(MemoryError):
        chosen_sum(values, chosen, 2**57, True)


def test_a_lean_function_cannot_leak_what_a_helper_returns():
    @lean_kernel
    def leak(rows: int) -> int:
        return empty(rows, 1, 8).size

    with pytest.raises(Exception, match=r"would never free what \S+empty returns"):
        leak(1)


def test_kernels_free_their_memory():
    script = """
import dlong, psutil
from dlong.simulate import wiser_normal
data, used = wiser_normal(200).compute(), []
for _ in range(2):
    dlong.bootstrap(wiser_normal.formula, data, "wiser", 400, variance=wiser_normal.variance)
    used.append(psutil.Process().memory_info().rss)
print(used[1] - used[0])
"""
    assert int(run_python("-c", script).stdout) < 30e6  # a tile that each call kept would take 100 MB
