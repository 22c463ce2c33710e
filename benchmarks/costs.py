"""The costs behind two designs: the store's layout, and a cluster's cost for each task and round.

python benchmarks/costs.py [store] [scheduler]
"""

import sys
import tempfile
import time
from pathlib import Path

import dask
import distributed
import numpy as np
import zarr
from common import describe_machine, print_table, timed

import dlong
from dlong.cli.cluster import local_cluster
from dlong.data.pieces import Request
from dlong.data.sources import open_source
from dlong.engine.dask_runner import DaskRunner
from dlong.simulate import blb_normal


def store() -> None:
    """One thread reads 1M rows of 22 columns from the page cache, and touches every value."""
    table, rows = blb_normal(50_000, dtype="float32").compute().round(3), []

    def report(name: str, path: Path, read: object) -> None:
        size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
        rows.append([name, f"{size / 1e6:.0f}", f"{timed(read)[0]:.3f}"])

    def through_dlong(path: Path) -> float:
        plan = open_source(path).plan(Request(tuple(table.columns[1:]), "id", 64_000_000, largest_bytes=200_000_000))
        tables = [piece.get() for piece in plan.pieces] + [t for read, *given in plan.streams for t in read(*given)]
        return sum(chunk.to_numpy().sum() for t in tables for column in t.columns[:-1] for chunk in column.chunks)

    with tempfile.TemporaryDirectory() as name, zarr.config.set({"threading.max_workers": 1}):
        folder = Path(name)
        dlong.ingest(table, folder / "store", "id")
        table.to_parquet(folder / "a.parquet")
        table.to_csv(folder / "a.csv", index=False)
        for label, path in {"The store": "store", "Parquet, as pandas writes it": "a.parquet", "CSV": "a.csv"}.items():
            report(label, folder / path, lambda path=path: through_dlong(folder / path))
        codecs = {
            "none": None,
            "Blosc LZ4": zarr.codecs.BloscCodec(cname="lz4"),
            "Zstd": zarr.codecs.ZstdCodec(level=1),
        }
        for label, codec in codecs.items():
            for chunk in (65_536, len(table)):
                group = zarr.create_group(path := folder / f"{label}-{chunk}")
                for column, values in table.items():
                    group.create_array(column, data=values.to_numpy(), chunks=(chunk,), compressors=codec)
                arrays = [array for _, array in group.arrays()]
                report(f"zarr, codec {label}, chunks of {chunk:,}", path, lambda a=arrays: [x[:].sum() for x in a])
    print_table(["Layout", "MB", "Seconds"], rows)


def scheduler() -> None:
    """WiSER's rounds on tiny partitions. The client and the scheduler share this process, and the clock is theirs."""
    real, rounds, rows = DaskRunner.reduce, [], []

    def reduce(runner: DaskRunner, *arguments: object, **parameters: object) -> object:
        start = time.perf_counter(), time.process_time()
        summary = real(runner, *arguments, **parameters)
        rounds.append((len(runner.layout.pieces), time.perf_counter() - start[0], time.process_time() - start[1]))
        return summary

    DaskRunner.reduce = reduce
    table = blb_normal(10_000).compute()
    with local_cluster(1, threads=1) as cluster, distributed.Client(cluster):
        for count in (1, 1, 100, 1_000):  # the first warms up
            rounds.clear()
            rows_used = table.head(5_000) if count == 1 else table
            with dask.config.set({"dlong.partition-size": int(rows_used.memory_usage().sum() // count) + 1}):
                dlong.wiser(blb_normal.formula, rows_used, "~ x1 + x2 + x3 + x4")
            pieces, seconds, busy = np.median(rounds[1:], axis=0)
            rows.append([int(pieces), f"{1e3 * seconds:.0f}", f"{1e3 * busy:.0f}", f"{1e3 * busy / pieces:.2f}"])
    print_table(["Partitions", "A round, ms", "Client and scheduler busy, ms", "For each partition"], rows[1:])


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (store, scheduler)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
