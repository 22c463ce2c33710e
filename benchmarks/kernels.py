"""Fits of tables in memory, beside an earlier release. Each has a process of its own, and they take turns.

python benchmarks/kernels.py [lmm] [wiser] [blb]
"""

import contextlib
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, RELEASE, describe_machine, earlier_release, finish, print_table, ratio, taking_turns, target

SUBJECTS, VISITS = 1_000_000, 20
FORMULA = f"y ~ {' + '.join(f'x{k}' for k in range(1, 20))} + (z1 | id)"
#: The turns, the least speed-up, and by how many standard errors estimates and ends of intervals may differ.
WORKS = {"lmm": (11, 2, 1e-5), "wiser": (5, 2, 1e-5), "blb": (3, 5, 0.01)}


@functools.cache
def table() -> pd.DataFrame:
    """20 fixed effects and a random slope. The log variance depends on three of the covariates."""
    stream, ids = np.random.default_rng(0), np.repeat(np.arange(SUBJECTS), VISITS)
    columns = {name: stream.standard_normal(len(ids)) for name in [*(f"x{k}" for k in range(1, 20)), "z1"]}
    effects = stream.standard_normal((2, SUBJECTS))[:, ids]
    errors = stream.standard_normal(len(ids)) * np.exp(0.25 * columns["x1"] - 0.2 * columns["x2"] + 0.1 * columns["x3"])
    y = 1 + sum(columns[f"x{k}"] for k in range(1, 20)) + effects[0] + effects[1] * columns["z1"] + errors
    return pd.DataFrame({"id": ids, **columns, "y": y}, copy=False)


def serve() -> None:
    """Do each piece of work that is named on the input, and answer with its seconds and its table."""
    import dlong
    from dlong.simulate import wiser_normal

    warnings.simplefilter("ignore", dlong.DlongWarning)
    for work in map(str.strip, sys.stdin):
        data = wiser_normal(20_000).compute() if work == "blb" else table()
        start = time.perf_counter()
        if work == "blb":
            fit = dlong.blb(wiser_normal.formula, data, "wiser", variance=wiser_normal.variance)
        else:
            fit = dlong.lmm(FORMULA, data) if work == "lmm" else dlong.wiser(FORMULA, data, "~ x1 + x2 + x3 + x4")
        print(json.dumps([time.perf_counter() - start, fit.rounds, fit.tidy().to_csv()]), flush=True)


def started(package: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(package)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def compare(work: str, processes: dict[str, subprocess.Popen]) -> None:
    (turns, least, tolerance), rounds, tables = WORKS[work], {}, {}

    def seconds(name: str) -> float:
        print(work, file=processes[name].stdin, flush=True)
        taken, rounds[name], text = json.loads(processes[name].stdout.readline())
        tables[name] = pd.read_csv(io.StringIO(text))
        return taken

    works = {name: functools.partial(seconds, name) for name in processes}
    taking_turns(works, 1)
    found = taking_turns(works, turns)
    print_table(
        [work, "Seconds", "Rounds"], [[n, f"{statistics.median(own):.2f}", rounds[n]] for n, own in found.items()]
    )
    target(f"{work} is at least {least} times as fast ({(times := ratio(found, *processes)):.2f})", times >= least)
    (old, new), shown = tables.values(), ["estimate", "std_error", *["conf_low", "conf_high"] * (work == "blb")]
    apart = (old[shown] - new[shown]).abs().div(old["std_error"], axis=0).max().max()
    target(f"the numbers are the same ({apart:.0e} standard errors apart)", apart < tolerance)


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
        sys.exit()
    describe_machine()
    with earlier_release() as earlier, contextlib.ExitStack() as stack:
        both = {name: stack.enter_context(started(own)) for name, own in ((RELEASE, earlier), ("dlong", HERE.parent))}
        for chosen in sys.argv[1:] or WORKS:
            compare(chosen, both)
    finish()
