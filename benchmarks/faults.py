"""Fits of rows by date on two workers, of which one is killed at a random moment.

python benchmarks/faults.py [FITS]
"""

import logging
import os
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
from common import describe_machine, finish, print_table, target
from records import FORMULA, write

import dlong
from dlong.engine.progress import Progress

SETTINGS = {
    "dlong.partition-size": "1MB",
    "distributed.deploy.lost-worker-timeout": "1h",  # or the cluster gives up a worker that is killed twice in a row
}
#: The first rows are read as soon as the runs are exchanged, so that pass waits for the exchange.
STAGES = {"regrouping": "partitioning", "reading": "exchanging runs", "round": "in a round", "dlong-piece": "opening"}


def main(count: int) -> None:
    stream, begin, stages, killed_in = np.random.default_rng(0), Progress.begin, ["opening"], Counter[str]()
    Progress.begin = lambda self, label, total: (stages.append(label), begin(self, label, total))[1]
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(SETTINGS),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        write(path := Path(folder, "records"), 15_000, 100)
        expected, seconds, same = dlong.lmm(FORMULA, path).tidy(), [], 0

        def fit() -> bool:
            stages[:], start = ["opening"], time.perf_counter()
            is_same = dlong.lmm(FORMULA, path).tidy().equals(expected)
            seconds.append(time.perf_counter() - start)
            return is_same

        def kill(process: int) -> None:
            killed_in[STAGES.get(stage := stages[-1].rstrip(" 0123456789"), stage)] += 1
            psutil.Process(process).kill()

        fit()
        usual = seconds.pop()
        for _ in range(count):
            client.wait_for_workers(2, timeout=120)
            client.run(lambda: dlong.lmm and None)  # so that a new worker's imports do not draw all the kills
            killer = threading.Timer(
                stream.uniform(0, 0.9 * usual), kill, [int(stream.choice([*client.run(os.getpid).values()]))]
            )
            killer.start()
            same += fit()
            killer.join()
    print_table(["Killed while", "Fits"], killed_in.most_common())
    print(
        f"Seconds: {usual:.1f} unharmed; otherwise {statistics.median(seconds):.1f}, and at most {max(seconds):.1f}\n"
    )
    target(f"all fits end with the uninterrupted answer, to the last bit ({same} of {count})", same == count)


if __name__ == "__main__":
    describe_machine()
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
    finish()
