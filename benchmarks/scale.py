"""Time and memory out of core and on workers. The data is float32 Parquet: 20 rows a subject, p = 20, q = 2.

python benchmarks/scale.py FOLDER [largest] [growth] [shuffled] [workers]

FOLDER needs 25 GB. The data stays there for the next run, so delete it afterwards.
"""

import shutil
import statistics
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from common import describe_machine, finish, print_table, target
from measured import Measured, measure

import dlong
from dlong.simulate import blb_normal

MODELS = ("lmm", "wiser")
SUBJECT_BYTES = 20 * (8 + 21 * 4)
OVERHEAD = 0.25  # gigabytes above the idle process and the budget
#: A virtual machine may hand idle memory back to its host, and then pays dearly to touch it again. Without a pause of
#: some seconds, a small run would find the memory of the run before it at hand, and a large one could not.
PAUSE = 20


def data(folder: Path, subjects: int) -> Path:
    path = folder / str(subjects)
    if not path.exists():
        if shutil.disk_usage(folder).free < 1.4 * subjects * SUBJECT_BYTES:
            sys.exit(f"{folder} has too little room for {subjects:,} subjects.")
        blb_normal.write(path, subjects, dtype="float32")
    return path


def from_truth(fit: dlong.Fit) -> float:
    """The greatest distance in standard errors. The variance has no slopes."""
    rows = fit.tidy().itertuples()
    return max(abs(r.estimate - blb_normal.truth.get((r.component, r.term), 0.0)) / r.std_error for r in rows)


def median(runs: list[Measured]) -> float:
    return statistics.median(run.seconds for run in runs)


def largest(folder: Path) -> None:
    path = data(folder, 10_000_000)
    runs = {
        work: measure(work, path, cold=True, **({} if work == "read" else {"memory": "6GB"}))
        for work in ("read", *MODELS)
    }
    rows = [["pyarrow's read", f"{runs['read'].seconds:.1f}", "", "", ""]]
    for model in MODELS:
        seconds, peak, *_, fit = runs[model]
        rows.append([model, f"{seconds:.1f}", fit.rounds, f"{peak:.1f}", f"{from_truth(fit):.1f}"])
    print_table(
        ["10M subjects from the disk, under 6GB", "Seconds", "Rounds", "Peak GB", "From the truth, in SE"], rows
    )
    for model in MODELS:
        sound = (run := runs[model]).peak < 8 and run.fit.converged and from_truth(run.fit) < 4
        target(f"{model} converges within four standard errors of the truth, in under 8 GB", sound)


def growth(folder: Path) -> None:
    for work, cold, count in (("read", True, 3), ("lmm", True, 3), ("wiser", True, 1), ("lmm", False, 3)):
        grow(folder, work, cold, count)


def grow(folder: Path, work: str, cold: bool, count: int) -> None:
    budget = 0.4  # gigabytes: the least under which this data's row groups are read in place, with nothing cached
    paths = [data(folder, subjects) for subjects in (1_000_000, 10_000_000)]
    options, state = {} if work == "read" else {"memory": f"{budget}GB"}, "the disk" if cold else "the page cache"

    def run(path: Path) -> Measured:
        if not cold:
            measure("read", path)
        return measure(work, path, cold, PAUSE * cold, **options)

    small, large = map(list, zip(*([run(path) for path in paths] for _ in range(count)), strict=True))
    ratio = median(large) / median(small)
    computing = [statistics.median(run.computing for run in runs) for runs in (small, large)]
    rows = [
        ["Seconds", f"{median(small):.1f}", f"{median(large):.1f}", f"{ratio:.1f}"],
        ["Seconds in user mode", *(f"{value:.1f}" for value in (*computing, computing[1] / computing[0]))],
        ["Peak GB", *(f"{max(run.peak for run in runs):.2f}" for runs in (small, large)), ""],
    ]
    print_table([f"{work} from {state}, under {budget}GB; idle {small[0].idle:.2f} GB", "1M", "10M", "Growth"], rows)
    if work in MODELS:
        target(f"{work} from {state}: time grows at most 13-fold", ratio <= 13)
        kept = all(run.peak <= run.idle + budget + OVERHEAD for run in small + large)
        target(f"{work}: the peak stays within {OVERHEAD} GB of the idle process and the budget", kept)


def shuffled(folder: Path) -> None:
    grouped, mixed = data(folder, 1_000_000), folder / "shuffled"
    if not mixed.exists():
        table = pq.read_table(grouped).combine_chunks()
        mixed.mkdir()
        for k, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(len(table)), 100)):
            pq.write_table(table.take(rows), mixed / f"{k}.parquet", use_dictionary=False)
        del table
    budget = f"{1_000_000 * SUBJECT_BYTES // 3}B"
    for model in MODELS:
        first, second = (measure(model, path, memory=budget) for path in (grouped, mixed))
        a, b = first.fit.tidy(), second.fit.tidy()
        apart = np.max(np.abs(a["estimate"] - b["estimate"]) / a["std_error"])
        rows = [
            [model, name, f"{r.seconds:.1f}", f"{r.peak:.2f}"] for name, r in (("grouped", first), ("shuffled", second))
        ]
        print_table(["1M subjects, three times the budget", "Rows", "Seconds", "Peak GB"], rows)
        same = apart < 1e-6 and (first.fit.n_obs, first.fit.n_subjects) == (second.fit.n_obs, second.fit.n_subjects)
        target(f"{model}: the same fit ({apart:.0e} standard errors apart)", same)


def workers(folder: Path) -> None:
    path = data(folder, subjects := 1_000_000)
    for model in MODELS:
        measure("read", path)
        turns = [[measure(model, path, memory="6GB", workers=count) for count in (1, 2)] for _ in range(2)]
        one, two = (median(list(runs)) for runs in zip(*turns, strict=True))
        print_table(
            ["Model", "Subjects", "One worker, seconds", "Two"], [[model, f"{subjects:,}", f"{one:.1f}", f"{two:.1f}"]]
        )


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    describe_machine()
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    parts = {part.__name__: part for part in (largest, growth, shuffled, workers)}
    for chosen in sys.argv[2:] or parts:
        parts[chosen](Path(sys.argv[1]))
    finish()
