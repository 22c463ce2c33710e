"""A fresh process that fits and prints sleepstudy, beside Rscript with lme4, and with an empty kernel cache.

python benchmarks/start.py [warm]
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import HERE, RELEASE, describe_machine, earlier_release, finish, print_table, ratio, taking_turns, target

DATA, FORMULA = HERE.parent / "examples/sleepstudy.csv", "Reaction ~ Days + (Days | Subject)"
SCRIPT = [sys.executable, "-P", "-c", f"import dlong; print(dlong.lmm({FORMULA!r}, {str(DATA)!r}))"]
COMMAND = [sys.executable, "-P", "-m", "dlong"]
R = ["Rscript", "-e", f"library(lme4); print(lmer({FORMULA}, read.csv({str(DATA)!r})))"]


def seconds(folder: str, command: list, package: Path = HERE.parent, cold: bool = False) -> float:
    """With Python's byte code cached, as after an installation."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"PYTHONPATH": str(package), "PYTHONPYCACHEPREFIX": folder}
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        environment |= {"NUMBA_CACHE_DIR": empty} if cold else {}
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start


def compare(works: dict, peer: str, turns: int) -> None:
    found = taking_turns(works, turns)
    rows = [[name, f"{statistics.median(own):.2f}", f"{ratio(found, name, peer):.2f}"] for name, own in found.items()]
    print_table(["", "Seconds", "Ratio"], rows)
    for name in works.keys() - {peer}:
        target(f"{name} takes at most 0.6 of the time of {peer}", ratio(found, name, peer) <= 0.6)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as byte_code, earlier_release() as earlier:
        run = functools.partial(functools.partial, seconds, byte_code)
        warm = {"Rscript": run(R), "A script": run(SCRIPT), "The command": run([*COMMAND, "lmm", DATA, FORMULA])}
        taking_turns(warm, 1)
        compare(warm, "Rscript", 9)
        taking_turns({"byte code": run([*COMMAND[:2], "-c", "import dlong.cli; dlong.lmm"], earlier)}, 1)
        for name, words in (("script", SCRIPT), ("command", [*COMMAND, "lmm", DATA, FORMULA])):
            compare({RELEASE: run(words, earlier, True), f"A first {name}": run(words, cold=True)}, RELEASE, 3)
        if "warm" in sys.argv:
            print(f"`dlong warm` takes {run([*COMMAND, 'warm'], cold=True)():.0f} s")
    finish()
