"""The bag of little bootstraps and the bootstrap: accuracy, coverage and speed.

python benchmarks/resampling.py [widths] [coverage] [faint] [listing] [bootmer] [million] [--largest FOLDER]

`--largest` runs the paper's 10M subjects out of core. FOLDER is that of scale.py.
"""

import math
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from common import HERE, describe_machine, finish, fit_in_r, print_table, target, timed
from measured import measure
from scale import data

import dlong
from dlong.simulate import blb_gamma, blb_normal

SCENARIOS = {"normal": blb_normal, "gamma": blb_gamma}
SUBJECTS, VISITS = 20_000, 10
SLEEP = pd.read_csv(HERE.parent / "examples/sleepstudy.csv")
ENDS = ["conf_low", "conf_high"]


def serially() -> None:
    dask.config.set(scheduler="sync")
    warnings.filterwarnings("ignore", "The estimates rest on")


def for_seeds(work, scenario: str | float, seeds: range) -> list:
    with multiprocessing.get_context("spawn").Pool(initializer=serially) as pool:
        return pool.starmap(work, [(scenario, seed) for seed in seeds])


def estimates(name: str, seed: int) -> pd.Series:
    scenario = SCENARIOS[name]
    table = dlong.lmm(scenario.formula, scenario(SUBJECTS, VISITS, seed).compute(), reml=False).tidy()
    return table.query("component != 'mean'")["estimate"]


def blb_widths(name: str, seed: int) -> list:
    scenario, found = SCENARIOS[name], []
    rows = scenario(SUBJECTS, VISITS, seed).compute()
    for power in (0.6, 0.7):
        for subsets in (10, 20):
            fit = dlong.blb(scenario.formula, rows, "lmm", subsets, round(SUBJECTS**power), seed=seed, reml=False)
            found.append(fit.tidy().query("component != 'mean'").eval("conf_high - conf_low"))
    return found


def widths() -> None:
    for name in SCENARIOS:
        low, high = np.quantile(for_seeds(estimates, name, range(1000)), [0.025, 0.975], axis=0)
        errors = np.abs(np.array(for_seeds(blb_widths, name, range(1000, 1005))) / (high - low) - 1).mean(axis=(0, 2))
        heading = ["Relative error of the widths", "N^0.6, 10 subsets", "20", "N^0.7, 10 subsets", "20"]
        print_table(heading, [[name, *(f"{error:.3f}" for error in errors)]])
        target(f"{name}: at most 0.10", errors.max() <= 0.10)


VARIANTS = {"default": {}, "parametric": {"parametric": True}, 'center="subsets"': {"center": "subsets"}}


def covered(name: str, seed: int) -> list:
    scenario, found = SCENARIOS[name], []
    rows = scenario(SUBJECTS, VISITS, seed).compute()
    fits = [dlong.blb(scenario.formula, rows, seed=seed, **options) for options in VARIANTS.values()]
    for fit in (*fits, dlong.lmm(scenario.formula, rows)):
        table = fit.tidy()
        truth = np.array([scenario.truth[label] for label in zip(table["component"], table["term"], strict=True)])
        inside = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
        found.append([inside[:20].mean(), inside[20:].mean(), inside.iloc[-1], getattr(fit, "n_failed", 0)])
    return found


def coverage() -> None:
    for name in SCENARIOS:
        found = np.array(for_seeds(covered, name, range(2000, 2200)))
        shares, failed = found[:, :, :3].mean(axis=0), found[:, :, 3].sum(axis=0)
        print_table(
            [f"Coverage, {name}", "Fixed effects", "Variance components", "The residual one alone", "Failed"],
            [
                [variant, *(f"{share:.1%}" for share in row), int(count)]
                for variant, row, count in zip([*VARIANTS, "lmm's Wald intervals"], shares, failed, strict=True)
            ],
        )
        target(f"{name}: the default covers 92-98%", all(0.92 <= share <= 0.98 for share in shares[0, :2]))


def faint_covered(variance: float, seed: int) -> list:
    stream = np.random.default_rng(seed)
    ids = np.repeat(np.arange(SUBJECTS), stream.integers(1, 10, SUBJECTS))
    t, arm, effects = stream.uniform(-1, 1, len(ids)), ids % 10 == 0, stream.normal(size=(2, SUBJECTS))[:, ids]
    y = t + arm + effects[0] + math.sqrt(variance) * effects[1] * t + stream.normal(size=len(ids))
    rows, truth = pd.DataFrame({"id": ids, "t": t, "arm": arm, "y": y}), np.array([0, 1, 1, 1, variance, 0, 1])
    with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
        tables = [method("y ~ t + arm + (t | id)", rows).tidy() for method in (dlong.blb, dlong.lmm)]
    return [(table["conf_low"] <= truth) & (truth <= table["conf_high"]) for table in tables]


def faint() -> None:
    """An unbalanced design, with a slope variance that all subjects show and a subset hardly does."""
    shares = np.mean(for_seeds(faint_covered, 0.05, range(400)), axis=0)
    rows = [[f"{share:.1%}" for share in (found[:3].mean(), *found[3:])] for found in shares]
    heading = ["Coverage", "Fixed effects", "var(Intercept)", "var(t)", "cov(Intercept,t)", "var(Residual)"]
    print_table(heading, [["blb", *rows[0]], ["lmm's Wald intervals", *rows[1]]])


def listing() -> None:
    printed = [[250.88, 237.66, 263.59], [10.79, 8.11, 13.50], [1202.18, 426.24, 2087.30], [826.92, 513.64, 1180.74]]
    options = {"subsets": 20, "subset_size": 10, "replicates": 500, "center": "subsets", "reml": False}
    tables = [dlong.blb("Reaction ~ Days + (1 | Subject)", SLEEP, seed=seed, **options).tidy() for seed in range(100)]
    values = np.array([table[["estimate", *ENDS]] for table in tables])
    apart = (printed - values.mean(axis=0)) / values.std(axis=0, ddof=1)
    rows = [
        [term, *(f"{a:.2f} ({b:.2f}; {z:+.1f})" for a, b, z in zip(*row, strict=True))]
        for term, *row in zip(tables[0]["term"], values.mean(axis=0), printed, apart, strict=True)
    ]
    print_table(["Mean of 100 seeds (the paper's; Monte Carlo errors apart)", "Estimate", "2.5%", "97.5%"], rows)
    target("Listing 1 lies within three Monte Carlo errors", np.abs(apart).max() < 3)


def bootmer() -> None:
    count = 2000
    for formula in ("Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"):
        job = {"table": SLEEP, "package": "bootMer", "formula": formula, "reml": True, "replicates": count}
        (peer,) = fit_in_r([job])
        seconds, _ = timed(lambda f=formula: dlong.bootstrap(f, SLEEP, replicates=count, parametric=True))
        theirs = np.array(peer["replicates"])
        ours = dlong.bootstrap(formula, SLEEP, replicates=50 * count, parametric=True).replicates().to_numpy()
        samples = np.array([summary(part) for part in np.split(ours, 50)])
        apart = (summary(theirs) - samples.mean(axis=0)) / samples.std(axis=0, ddof=1)
        ratio = peer["seconds"] / seconds
        times = [f"{1e6 * s / count:,.0f}" for s in (seconds, peer["seconds"])]
        print_table(
            ["Model", "dlong, microseconds a replicate", "bootMer", "Ratio", "Most Monte Carlo errors apart"],
            [[formula.replace("|", "\\|"), *times, f"{ratio:.0f}", f"{np.abs(apart).max():.1f} of {apart.size}"]],
        )
        target("means, standard errors and interval ends agree", np.abs(apart).max() < 3.5)
        target("at least 100 times faster", ratio >= 100)


def summary(replicates: np.ndarray) -> np.ndarray:
    return np.vstack([replicates.mean(axis=0), replicates.std(axis=0), np.quantile(replicates, [0.025, 0.975], axis=0)])


def million() -> None:
    rows, seconds = blb_normal(1_000_000).compute(), {}
    calls = {
        "lmm": lambda: dlong.lmm(blb_normal.formula, rows),
        "blb": lambda: dlong.blb(blb_normal.formula, rows),
        "blb, parametric": lambda: dlong.blb(blb_normal.formula, rows, parametric=True),
    }
    fits = {name: call() for name, call in calls.items()}
    for name in 5 * list(calls):  # the machine's speed drifts, so they take turns
        start = time.perf_counter()
        calls[name]()
        seconds.setdefault(name, []).append(time.perf_counter() - start)
    medians = {name: np.median(times) for name, times in seconds.items()}
    print_table(
        ["1M subjects in memory", "Seconds", "Times lmm", "Error of the widths"],
        [
            [name, f"{median:.2f}", f"{median / medians['lmm']:.2f}", f"{from_wald(fits[name], fits['lmm']):.3f}"]
            for name, median in medians.items()
        ],
    )
    target("blb takes at most 4 times lmm", fits["blb"].subset_size == 3981 and medians["blb"] <= 4 * medians["lmm"])


def from_wald(fit: dlong.Fit, plain: dlong.Fit) -> float:
    """The mean relative error of the variance components' widths. On so much normal data, Wald's are the truth."""
    ours, wald = (each.tidy().query("component != 'mean'").eval("conf_high - conf_low") for each in (fit, plain))
    return (ours / wald - 1).abs().mean()


def largest(folder: Path) -> None:
    runs = {work: measure(work, data(folder, 10_000_000), True, memory="6GB") for work in ("lmm", "blb")}
    print_table(
        ["10M subjects from the disk, under 6GB", "Seconds", "Peak GB", "Error of the widths"],
        [[w, f"{r.seconds:.1f}", f"{r.peak:.1f}", f"{from_wald(r.fit, runs['lmm'].fit):.3f}"] for w, r in runs.items()],
    )
    target("the subsets have N^0.6 subjects", runs["blb"].fit.subset_size == round(math.pow(1e7, 0.6)))


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (widths, coverage, faint, listing, bootmer, million)}
    words = sys.argv[1:] or list(parts)
    while words:
        word = words.pop(0)
        largest(Path(words.pop(0))) if word == "--largest" else parts[word]()
    finish()
