"""Health records as they lie: by date, with text ids, in a Parquet file for each day of ten years.

python benchmarks/records.py FOLDER [speed] [growth]

FOLDER needs 20 GB for `growth`. The data stays there for the next run, so delete it afterwards.
"""

import functools
import shutil
import statistics
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import describe_machine, finish, print_table, ratio, taking_turns, target
from measured import Measured, measure

FORMULA = "y ~ t + age + sex + x1 + x2 + x3 + x4 + (t | id)"
TRUTH = {"Intercept": 1, "t": 0.5, "age": 0.02, "sex[T.male]": 0.3, "x1": 1, "x2": -1, "x3": 0, "x4": 0}
READS = ("read", "read_table")
DAYS, BUDGET = 3650, 0.4  # gigabytes


def write(path: Path, subjects: int, days: int = DAYS) -> None:
    """Subjects have ten visits on average, from one to about seventy."""
    stream = np.random.default_rng(20)
    visits = 1 + stream.negative_binomial(2, 2 / 11, subjects)
    owners = stream.permutation(np.repeat(np.arange(subjects, dtype=np.int32), visits))
    digits = np.frombuffer(stream.bytes(8 * subjects).hex().upper().encode(), "S16")
    ids, is_male = pa.array(digits).cast(pa.string()), stream.random(subjects) < 0.5
    age, effects = stream.uniform(20, 80, subjects), stream.normal(size=(2, subjects)) * [[1], [0.3]]
    path.mkdir()
    for day, own in enumerate(np.array_split(owners, days)):
        t, x = np.full(len(own), 10 * day / days), stream.normal(size=(5, len(own)))
        y = (
            1
            + effects[0, own]
            + (0.5 + effects[1, own]) * t
            + 0.02 * age[own]
            + 0.3 * is_male[own]
            + x[0]
            - x[1]
            + x[4]
        )
        date = np.datetime64("2010-01-01") + day
        columns = {"id": ids.take(own), "date": np.full(len(own), date), "t": t, "age": age[own]}
        columns |= {"sex": pa.array(["female", "male"]).take(is_male[own].astype(np.int8))}
        columns |= {f"x{k + 1}": x[k] for k in range(4)}
        pq.write_table(pa.table(columns | {"y": y}), path / f"{date}.parquet")


def data(folder: Path, subjects: int) -> Path:
    path = folder / f"records-{subjects}"
    if not path.exists():
        if shutil.disk_usage(folder).free < 2000 * subjects:
            sys.exit(f"{folder} has too little room for {subjects:,} subjects.")
        write(path, subjects)
    return path


def from_truth(run: Measured) -> float:
    """The coefficients' greatest distance, in standard errors."""
    rows = run.fit.tidy().query("component == 'mean'").itertuples()
    return max(abs(row.estimate - TRUTH[row.term]) / row.std_error for row in rows)


def speed(folder: Path) -> None:
    path, runs = data(folder, 1_000_000), dict[str, Measured]()

    def seconds(name: str, work: str, **options: str) -> float:
        runs[name] = measure(work, path, **options)
        return runs[name].seconds

    fits = {"lmm": {}, f"lmm under {BUDGET}GB": {"memory": f"{BUDGET}GB"}}
    works = {name: functools.partial(seconds, name, name) for name in READS}
    works |= {name: functools.partial(seconds, name, "lmm", formula=FORMULA, **own) for name, own in fits.items()}
    found = taking_turns(works, 5)
    rows = [
        [
            name,
            f"{statistics.median(own):.2f}",
            *(f"{ratio(found, name, read):.2f}" for read in READS),
            f"{runs[name].peak:.2f}",
        ]
        for name, own in found.items()
    ]
    print_table(["", "Seconds", *(f"Times {read}" for read in READS), "Peak GB"], rows)
    for name in fits:
        target(f"{name} is within four standard errors of the truth", from_truth(runs[name]) < 4)
        for read in READS:
            target(f"{name} takes at most 3 times {read}", ratio(found, name, read) <= 3)


def growth(folder: Path) -> None:
    paths = [data(folder, subjects) for subjects in (1_000_000, 10_000_000)]
    turns = [[measure("lmm", path, formula=FORMULA, memory=f"{BUDGET}GB") for path in paths] for _ in range(2)]
    rows = [
        [
            name,
            f"{statistics.median(run.seconds for run in runs):.1f}",
            f"{max(run.peak - run.idle for run in runs):.2f}",
        ]
        for name, runs in zip(("10M", "100M"), zip(*turns, strict=True), strict=True)
    ]
    print_table([f"Rows, under {BUDGET}GB", "Seconds", "GB above the idle process"], rows)
    times = statistics.median(large.seconds / small.seconds for small, large in turns)
    target(f"time grows at most 13-fold ({times:.1f})", times <= 13)
    target("the budget is kept", all(run.peak - run.idle <= BUDGET for turn in turns for run in turn))
    target("the fit is within four standard errors of the truth", from_truth(turns[0][1]) < 4)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    describe_machine()
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for chosen in sys.argv[2:] or ["speed", "growth"]:
        {"speed": speed, "growth": growth}[chosen](Path(sys.argv[1]))
    finish()
