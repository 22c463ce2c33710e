"""Location-scale models: speed beside WiSER, accuracy at scale, and the coverage tables of the FastRegLS paper.

python benchmarks/mels.py [speed] [accuracy] [coverage] [misspecified] [out_of_core]

`out_of_core` needs 4 GB free in the temporary directory, and removes what it wrote.
"""

import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask
import pandas as pd
from common import describe_machine, finish, print_table, target, timed
from measured import measure

import dlong
from dlong.simulate import Scenario, mels_normal, mels_skewed, wiser_normal

REPLICATES, BOOTSTRAP = 300, 200
GROUPS = ["beta", "tau intercept", "tau slopes", "var(Intercept)", "assoc(Intercept)", "var(scale)"]
Method = Callable[..., dlong.Fit]


def speed() -> None:
    table = mels_normal(20_000).compute()
    methods = {"wiser": dlong.wiser, "ML": dlong.mels, "FastRegLS": partial(dlong.mels, method="fastregls")}
    runs = {
        name: timed(partial(m, mels_normal.formula, table, mels_normal.variance), 15) for name, m in methods.items()
    }
    ratios = {name: seconds / runs["wiser"][0] for name, (seconds, _) in runs.items()}
    rows = [[name, f"{seconds:.3f}", f"{ratios[name]:.2f}", fit.rounds] for name, (seconds, fit) in runs.items()]
    print_table(["20,000 subjects of 30 rows", "Seconds", "Times wiser's", "Rounds"], rows)
    for name, most in (("ML", 3), ("FastRegLS", 2)):
        target(f"{name} takes at most {most} times as long as wiser", ratios[name] <= most)
    seconds, fit = timed(partial(dlong.mels, wiser_normal.formula, wiser_normal(1000).compute(), wiser_normal.variance))
    target(f"the WiSER paper's design takes under a second ({seconds:.3f} s, {fit.rounds} rounds)", seconds < 1)


def errors(fit: dlong.Fit) -> pd.Series:
    table = fit.tidy().set_index(["component", "term"])
    return ((table["estimate"] - pd.Series(mels_normal.truth)) / table["std_error"]).abs()


def accuracy() -> None:
    table = mels_normal(100_000, visits=10).compute()
    exact, fast = (dlong.mels(mels_normal.formula, table, mels_normal.variance, method=m) for m in ("ml", "fastregls"))
    print(f"FastRegLS lies up to {errors(fast).max():.1f} standard errors from the truth, and says: {fast.notes}\n")
    target(f"ML lies within four standard errors ({errors(exact).max():.1f})", errors(exact).max() < 4)


def out_of_core() -> None:
    if shutil.disk_usage(tempfile.gettempdir()).free < 4e9:
        sys.exit("The temporary directory has too little room.")
    with tempfile.TemporaryDirectory() as name, dask.config.set({"dlong.partition-size": "32MB"}):
        mels_normal.write(path := Path(name, "rows"), 1_000_000)
        size = sum(file.stat().st_size for file in path.iterdir()) / 1e9
        runs = {work: measure(work, path, cold=True, memory="0.5GB") for work in ("mels", "fastregls")}
    rows = [[work, f"{r.seconds:.1f}", f"{r.peak:.2f}", f"{r.idle:.2f}", r.fit.rounds] for work, r in runs.items()]
    print_table([f"1M subjects of 30 rows, {size:.1f} GB, under 0.5GB", "Seconds", "Peak GB", "Idle", "Rounds"], rows)
    target("at most 25 rounds", all(run.fit.rounds <= 25 for run in runs.values()))
    target(
        f"ML lies within four standard errors ({errors(runs['mels'].fit).max():.1f})",
        errors(runs["mels"].fit).max() < 4,
    )


def covered(scenario: Scenario, methods: Mapping[str, Method], seed: int) -> pd.DataFrame:
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore"):
        table, truth = scenario(200, seed=seed).compute(), pd.Series(scenario.truth)
        fits = {name: method(scenario.formula, table, variance=scenario.variance) for name, method in methods.items()}
    tables = {name: fit.tidy().set_index(["component", "term"]).loc[truth.index] for name, fit in fits.items()}
    found = pd.DataFrame({name: truth.between(t["conf_low"], t["conf_high"]) for name, t in tables.items()})
    found.loc[("", "failed"), :] = [not fit.converged or getattr(fit, "n_failed", 0) > 0 for fit in fits.values()]
    return found.astype(float)


def study(scenario: Scenario, methods: Mapping[str, Method]) -> pd.DataFrame:
    """Print and return each method's coverage, by group of parameters and on average over all."""
    with ProcessPoolExecutor() as pool:
        shares = sum(pool.map(partial(covered, scenario, methods), range(REPLICATES))) / REPLICATES
    failed, shares = shares.loc[""].iloc[0] * REPLICATES, shares.drop(index="", level=0)
    names = {"mean": "beta", "variance": "tau slopes"}
    groups = ["tau intercept" if label == ("variance", "Intercept") else names.get(*label) for label in shares.index]
    table = shares.groupby(groups).mean().loc[GROUPS].T.assign(All=shares.mean())
    rows = [[name, *(f"{share:.1%}" for share in row), round(failed[name])] for name, row in table.iterrows()]
    print_table([scenario.name, *table, "With a failure"], rows)
    return table


def bootstrap(**options: object) -> Method:
    return partial(dlong.bootstrap, model="mels", replicates=BOOTSTRAP, **options)


def coverage() -> None:
    methods = {"ML": dlong.mels, "FastRegLS, Wald": partial(dlong.mels, method="fastregls")}
    average = study(mels_normal, methods | {"FastRegLS, bootstrap": bootstrap(method="fastregls")}).loc["ML", "All"]
    target(f"ML's coverage averages 93-97% ({average:.1%})", 0.93 <= average <= 0.97)


def misspecified() -> None:
    fast = {"method": "fastregls", "iterations": 5}
    methods = {"ML": dlong.mels, "ML, sandwich": partial(dlong.mels, robust=True), "ML, bootstrap": bootstrap()}
    study(
        mels_skewed,
        methods | {"FastRegLS, Wald": partial(dlong.mels, **fast), "FastRegLS, bootstrap": bootstrap(**fast)},
    )


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore", dlong.DlongWarning)
    parts = {part.__name__: part for part in (speed, accuracy, coverage, misspecified, out_of_core)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
    finish()
