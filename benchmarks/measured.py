"""One piece of work in a fresh process, with its seconds and the peak memory of all its processes together.

The clock starts once the libraries are imported, the kernels are loaded and any workers are up.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Measured(NamedTuple):
    seconds: float
    peak: float  # resident gigabytes
    idle: float  # the same just before the clock started
    computing: float  # the first process's seconds in user mode, over all cores
    fit: Any


def measure(work: str, path: Path, cold: bool = False, pause: float = 0, **options: Any) -> Measured:
    """`work` is `read`, `read_table`, `augment`, `lmm`, `blb`, `wiser`, `mels`, `fastregls`, `scm` or `wide`.

    With `cold`, the files first leave the page cache. With a `formula`, `lmm` warms up on the first files.
    """
    import dlong

    for file in path.rglob("*") if cold else ():
        if file.is_file():
            with file.open("rb") as stream:
                os.fsync(stream.fileno())
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    time.sleep(pause)
    with tempfile.TemporaryDirectory() as folder:
        job = json.dumps({"work": work, "path": str(path), "out": (saved := f"{folder}/fit.json"), **options})
        with subprocess.Popen([sys.executable, __file__, job], stdout=subprocess.PIPE) as child:
            peak, process = 0.0, psutil.Process(child.pid)
            while child.poll() is None:
                with contextlib.suppress(psutil.Error):
                    peak = max(peak, _resident(process))
                time.sleep(0.02 if work == "augment" else 0.1)
            if child.returncode:
                sys.exit(f"This job failed: {job}")
            seconds, idle, computing = json.load(child.stdout)
        return Measured(seconds, peak, idle, computing, dlong.load(saved) if os.path.exists(saved) else None)


def _resident(process: psutil.Process) -> float:
    return sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]) / 1e9


def _read(work: str, path: str) -> tuple[float, ...]:
    """Every column. `read` takes one file on each core and keeps nothing: the fastest way that pyarrow has here."""
    import pyarrow.parquet as pq

    pq.read_table(min(Path(path).iterdir()))
    start, user = time.perf_counter(), os.times().user
    if work == "read_table":
        pq.read_table(path)
    else:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            sum(pool.map(lambda file: len(pq.ParquetFile(file).read(use_threads=False)), sorted(Path(path).iterdir())))
    return time.perf_counter() - start, 0.0, os.times().user - user


def _fit(
    work: str, path: str, out: str, memory: str | None = None, workers: int = 0, formula: str = ""
) -> tuple[float, ...]:
    import dask
    import distributed

    import dlong
    from dlong.cli.cluster import local_cluster
    from dlong.simulate import blb_normal, mels_normal, scm_gaussian

    def fit(data: Any) -> dlong.Fit:
        if work in ("scm", "wide"):
            data = dlong.wide(data, "y", "t") if work == "wide" and data is path else data
            return dlong.scm("y ~ 0 + age", data, "~ 1 + arm", "id", "t")
        if work in ("mels", "fastregls"):
            return dlong.mels(mels_normal.formula, data, mels_normal.variance, method=work.replace("mels", "ml"))
        if work == "wiser":
            return dlong.wiser(blb_normal.formula, data, "~ x1 + x2 + x3 + x4")
        return getattr(dlong, work)(formula or blb_normal.formula, data)

    scenarios = {"scm": scm_gaussian, "wide": scm_gaussian, "mels": mels_normal, "fastregls": mels_normal}
    small = sorted(Path(path).iterdir())[:12] if formula else scenarios.get(work, blb_normal)(2_000).compute()
    with contextlib.ExitStack() as stack:
        if workers:
            stack.enter_context(distributed.Client(stack.enter_context(local_cluster(workers, threads=1))))
        fit(small)
        idle, start, user = _resident(psutil.Process()), time.perf_counter(), os.times().user
        with dask.config.set({"dlong.memory": memory}):
            fit(path).save(out)
        return time.perf_counter() - start, idle, os.times().user - user


def _augment(path: str, fit: str, to: str, memory: str, **_: Any) -> tuple[float, ...]:
    import dask
    import pandas as pd

    import dlong

    (loaded := dlong.load(fit)).augment(pd.DataFrame(dict.fromkeys(dlong.read(path).names, (0.0, 1.0))))
    idle, start, user = _resident(psutil.Process()), time.perf_counter(), os.times().user
    with dask.config.set({"dlong.memory": memory}):
        loaded.augment(path, to)
    return time.perf_counter() - start, idle, os.times().user - user


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    work = _augment if given["work"] == "augment" else _fit
    print(json.dumps(_read(given["work"], given["path"]) if given["work"].startswith("read") else work(**given)))
