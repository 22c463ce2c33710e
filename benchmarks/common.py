"""What the benchmarks share: timing, tables, and a way to run R."""

import contextlib
import io
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent
#: What speed-ups are measured against.
RELEASE = "aa02e54"
_missed: list[str] = []


def describe_machine() -> None:
    """Print what the figures were measured on."""
    import dlong

    print(
        f"dlong {dlong.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}\n"
    )


def timed(work: Callable[[], Any], repeats: int = 5, warm: bool = True) -> tuple[float, Any]:
    """The median of the seconds that `work` takes, after one run to warm up, and its last result."""
    if warm:
        work()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def taking_turns(works: Mapping[str, Callable[[], float]], turns: int) -> dict[str, list[float]]:
    """The seconds that each piece of work reports. The machine's speed drifts, so they alternate."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(turns):
        for name, work in works.items():
            seconds[name].append(work())
    return seconds


def ratio(seconds: Mapping[str, Sequence[float]], name: str, other: str) -> float:
    """The median of each turn's."""
    return statistics.median(a / b for a, b in zip(seconds[name], seconds[other], strict=True))


@contextlib.contextmanager
def earlier_release(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the package as it was at a commit, for `PYTHONPATH`."""
    archive = subprocess.run(["git", "archive", commit, "dlong"], cwd=HERE.parent, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
        yield Path(folder)


def print_table(heading: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def target(description: str, met: bool) -> None:
    """Print whether a target is met. `finish` fails if one is not."""
    print(f"{'met' if met else 'MISSED'}: {description}\n", flush=True)
    if not met:
        _missed.append(description)


def finish() -> None:
    """Exit, with a failure if any target was missed."""
    sys.exit(f"Missed: {'; '.join(_missed)}" if _missed else 0)


def fit_in_r(jobs: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Run peers.R. A job has a `table`, a `package`, a `formula`, and maybe `variance`, `reml` or the like."""
    if shutil.which("Rscript") is None:
        sys.exit("This benchmark needs R with lme4, glmmTMB, mgcv and jsonlite.")
    with tempfile.TemporaryDirectory() as folder:
        listed = []
        for k, job in enumerate(jobs):
            table: pd.DataFrame = job["table"]
            table.to_csv(path := f"{folder}/{k}.csv", index=False)
            listed.append({"reml": False, "repeats": 1, **job, "table": path})
        Path(folder, "jobs.json").write_text(json.dumps(listed))
        subprocess.run(["Rscript", HERE / "peers.R", f"{folder}/jobs.json", f"{folder}/fits.json"], check=True)
        return json.loads(Path(folder, "fits.json").read_text())
