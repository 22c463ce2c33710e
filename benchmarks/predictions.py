"""The memory and time of `augment(out=)` on 1M subjects, and the coverage of `predict`'s intervals.

python benchmarks/predictions.py [memory] [coverage]

`memory` needs 3 GB in the temporary folder, and removes its files.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import describe_machine, finish, print_table, target
from measured import measure

import dlong

SUBJECTS, VISITS, BUDGET = 1_000_000, 10, 1.0  # gigabytes
FORMULA = "y ~ t + arm + x + (t | id)"
DATA_SETS = 300


def cohort(rng: np.random.Generator, subjects: int, visits: int, model: str = "lmm") -> pd.DataFrame:
    """`mean` is the population's, `own` the subject's, and `variance` that of the errors, averaged over subjects."""
    ids, shape = np.repeat(np.arange(subjects), visits), (subjects, visits)
    t, x, arm = np.cumsum(rng.uniform(0.1, 0.9, shape), axis=1).ravel(), rng.normal(size=len(ids)), ids % 2
    b, scale, slope = rng.normal(size=(3, subjects))[:, ids]
    variance, mean = np.exp(0.4 * x * (model in ("wiser", "mels")) - 0.5), 1 + 0.5 * t + arm - 0.3 * x
    factor = np.exp({"wiser": 0.5 * scale - 0.125, "mels": 0.6 * scale + 0.3 * b - 0.225}.get(model, 0.0))
    own = mean + b + 0.4 * slope * t * (model in ("lmm", "wiser"))
    if model == "nglmm":
        gaps = np.diff(t.reshape(shape), prepend=0.0)
        own += np.cumsum(rng.normal(size=shape) * np.sqrt(0.5 * gaps), axis=1).ravel()
    y = own + np.sqrt(variance * factor) * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": t, "arm": arm, "x": x, "y": y, "mean": mean, "own": own, "variance": variance})


def memory() -> None:
    if shutil.disk_usage(tempfile.gettempdir()).free < 3e9:
        sys.exit(f"{tempfile.gettempdir()} has too little room.")
    rng, rows = np.random.default_rng(0), []
    table = pa.Table.from_pandas(cohort(rng, SUBJECTS, VISITS)[["id", "t", "arm", "x", "y"]])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pq.write_table(table, folder / "grouped.parquet")
        pq.write_table(table.take(rng.permutation(len(table))), folder / "shuffled.parquet")
        del table
        dlong.lmm(FORMULA, folder / "grouped.parquet").save(saved := folder / "fit.json")
        for order in ("grouped", "shuffled"):
            for out in ("out", "out.parquet", "out.csv"):
                options = {"fit": str(saved), "to": str(written := folder / "written" / out), "memory": f"{BUDGET}GB"}
                written.parent.mkdir()
                run = measure("augment", folder / f"{order}.parquet", **options)
                rows.append([order, out, f"{run.seconds:.1f}", f"{run.peak:.2f}", f"{run.idle:.2f}"])
                is_whole = dlong.inspect(written).n_rows == SUBJECTS * VISITS
                target(f"{order} rows to {out}: within the budget", is_whole and run.peak <= run.idle + BUDGET)
                shutil.rmtree(written.parent)
    print_table(["Rows", "`out`", "Seconds", "Peak GB", "Idle GB"], rows)


MODELS = {
    "lmm": lambda data: dlong.lmm(FORMULA, data),
    "wiser": lambda data: dlong.wiser(FORMULA, data, "~ x"),
    "mels": lambda data: dlong.mels("y ~ t + arm + x + (1 | id)", data, "~ x"),
    "nglmm": lambda data: dlong.nglmm("y ~ t + arm + x + (1 | id)", data, "t", "rw"),
}
#: Each interval's kind, and the column that it should hold.
INTERVALS = {
    "Mean": ("population", "confidence", "mean"),
    "Variance": ("variance", "confidence", "variance"),
    "Subject's mean": ("subject", "confidence", "own"),
    "New subject": ("population", "prediction", "y"),
    "Known subject": ("subject", "prediction", "y"),
}


def covered(model: str, subjects: int, seed: int) -> list[float]:
    """Each subject's seventh visit is predicted from the six before it."""
    rng = np.random.default_rng([seed, subjects])
    data, others = cohort(rng, subjects, 7, model), cohort(rng, 100, 7, model)[6::7]
    early, later = data.drop(data.index[6::7]), data[6::7]
    fit, shares = MODELS[model](early), []
    for kind, interval, truth in INTERVALS.values():
        rows, observed = (later, early) if kind == "subject" else (others, None)
        try:
            found = fit.predict(rows, kind, observed=observed, interval=interval)
            shares.append(rows[truth].between(found["conf_low"], found["conf_high"]).mean())
        except dlong.DlongError:
            shares.append(np.nan)
    return shares


def coverage() -> None:
    rows = []
    for model in MODELS:
        for subjects in (15, 100):
            with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
                found = np.array([covered(model, subjects, seed) for seed in range(DATA_SETS)])
            shares = 100 * np.nanmean(found, axis=0)
            rows.append([f"`{model}`", subjects, *(f"{own:.1f}" for own in shares), np.isnan(found).sum()])
            is_met = bool((abs(shares - 95) <= 2.5).all())
            target(f"{model}, {subjects} subjects: all of {shares.round(1)} lie in 92.5-97.5%", is_met)
    print_table(["Model", "Subjects", *INTERVALS, "Refusals"], rows)


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (memory, coverage)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
    finish()
