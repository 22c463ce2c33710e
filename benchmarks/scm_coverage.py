"""How often SCM's intervals and bands hold the true curves, and what the penalty and the AR-1 basis gain.

python benchmarks/scm_coverage.py [REPLICATES [CORRECTION]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from common import describe_machine, finish, print_table, target

import dlong
from dlong.simulate import CurveScenario, scm_binomial, scm_gaussian, scm_poisson

TIMES = np.linspace(0, 1, 101)
WITHOUT_X = "~ 1 + arm"
CORRECTION = sys.argv[2] if sys.argv[2:] else "auto"


def replicate(family: str, subjects: int, options: dict[str, Any], seed: int) -> dict[str, float]:
    """Shares of times and of whole curves that are covered, mean squared errors, and a test of a true hypothesis."""
    scenario: CurveScenario = getattr(dlong.simulate, f"scm_{family}")
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        table = scenario(subjects, seed=seed).compute()
        if options.get("varying") == WITHOUT_X:  # only for a Gaussian outcome can an effect be taken out again
            table["y"] -= table["x"] * scenario.curves(table["t"]).query("term == 'x'")["truth"].to_numpy()
        shared = {"data": table, "subject": "id", "time": "t", "family": family, "correction": CORRECTION}
        fit = dlong.scm(scenario.formula, **{"varying": scenario.varying, **shared, **options})
        level = (
            np.nan if options else dlong.scm("y ~ 0", varying="~ arm + x + age", **shared).test_constant("age").p_value
        )
    points, band = fit.curves(TIMES), fit.curves(TIMES, simultaneous=True)
    truth = scenario.curves(TIMES)["truth"][: len(points)]
    errors = ((points["estimate"] - truth) ** 2).groupby(points["term"]).mean()
    return {
        "pointwise": truth.between(points["conf_low"], points["conf_high"]).mean(),
        "simultaneous": truth.between(band["conf_low"], band["conf_high"]).groupby(band["term"]).all().mean(),
        "constant": fit.wald("age", value=scenario.truth["mean", "age"]).p_value > 0.05,
        "rejected": level < 0.05,
        "error": errors.mean(),
        "error of x": errors.get("x", np.nan),
        "misfit": fit.goodness_of_fit.p_value < 0.05,
        "working": fit.weighting == "working",
        "rounds": fit.rounds,
        "failed": not fit.converged,
    }


def study(pool: ProcessPoolExecutor, replicates: int, family: str, subjects: int, **options: Any) -> pd.DataFrame:
    return pd.DataFrame(pool.map(partial(replicate, family, subjects, options), range(replicates), chunksize=10))


def shares(results: pd.DataFrame, *names: str) -> list[str]:
    return [f"{results[name].mean():.1%}" for name in names]


def root_mean(squares: pd.Series) -> str:
    return f"{squares.mean() ** 0.5:.4f}"


def defaults(pool: ProcessPoolExecutor, replicates: int) -> None:
    for subjects in (2000, 100):
        found = {
            s.family: study(pool, replicates, s.family, subjects) for s in (scm_gaussian, scm_binomial, scm_poisson)
        }
        rows = [
            [
                family,
                *shares(r, "pointwise", "simultaneous", "constant", "rejected", "misfit", "working"),
                f"{r['rounds'].mean():.1f}",
                r["rounds"].max(),
                r["failed"].sum(),
            ]
            for family, r in found.items()
        ]
        heading = [
            "Pointwise",
            "Simultaneous",
            "Constant effect",
            "Test's level",
            "GoodnessOfFit found",
            "Working weights",
            "Rounds",
            "At most",
            "Failed",
        ]
        print_table([f"{subjects:,} subjects", *heading], rows)
        for family, results in found.items():
            pointwise, simultaneous = results["pointwise"].mean(), results["simultaneous"].mean()
            if subjects == 100:
                target(f"{family}, 100 subjects: pointwise coverage of at least 89%", pointwise >= 0.89)
            else:
                target(f"{family}: pointwise coverage within 93-97%", 0.93 <= pointwise <= 0.97)
                target(f"{family}: simultaneous coverage of at least 92%", simultaneous >= 0.92)


def choices(pool: ProcessPoolExecutor, replicates: int) -> None:
    variants = {
        "default": {"penalty": "aic"},
        "GCV": {"penalty": "gcv"},
        "no penalty": {"penalty": 0},
        "full weighting": {"weighting": "full"},
        "independence": {"correlation": "independence", "weighting": "block"},
        "without x": {"varying": WITHOUT_X},
        "without x, independence": {"varying": WITHOUT_X, "correlation": "independence"},
    }
    found = {name: study(pool, replicates, "gaussian", 2000, **options) for name, options in variants.items()}
    rows = [
        [name, *shares(r, "pointwise", "simultaneous"), root_mean(r["error"]), root_mean(r["error of x"])]
        for name, r in found.items()
    ]
    print_table(["Gaussian, 2,000 subjects", "Pointwise", "Simultaneous", "Root mean squared error", "That of x"], rows)
    for ar1, other in (("default", "independence"), ("without x", "without x, independence")):
        gains = (found[other]["error"] - found[ar1]["error"]) / found[other]["error"].mean()
        print(f"{ar1}: AR-1 lowers the mean squared error by {gains.mean():.1%} (standard error {gains.sem():.1%})\n")
    target(
        "the AR-1 basis gives a smaller error", found["default"]["error"].mean() < found["independence"]["error"].mean()
    )


def skewed_replicate(weighting: str, seed: int) -> dict[str, float]:
    """Counts at 40 random times, whose subjects' log rates have variance one. The true intercept is 1."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(500), 40)
    y = rng.poisson(np.exp(0.5 + rng.normal(size=500)[ids]))
    table = pd.DataFrame({"id": ids, "t": rng.uniform(size=len(ids)), "arm": ids % 2, "y": y})
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        fit = dlong.scm(
            "y ~ 0", table, WITHOUT_X, "id", "t", family="poisson", weighting=weighting, correction=CORRECTION
        )
    curve = fit.curves().query("term == 'Intercept'")
    return {
        "bias": ((curve["estimate"] - 1) / curve["std_error"].mean()).mean(),
        "pointwise": ((curve["conf_low"] < 1) & (curve["conf_high"] > 1)).mean(),
        "misfit": fit.goodness_of_fit.p_value < 0.05,
    }


def skewed(pool: ProcessPoolExecutor, replicates: int) -> None:
    found = {w: pd.DataFrame(pool.map(partial(skewed_replicate, w), range(replicates))) for w in ("auto", "block")}
    rows = [[name, f"{r['bias'].mean():.2f}", *shares(r, "pointwise", "misfit")] for name, r in found.items()]
    print_table(["Skewed counts, 500 subjects", "Bias in standard errors", "Pointwise", "GoodnessOfFit found"], rows)


if __name__ == "__main__":
    describe_machine()
    with ProcessPoolExecutor() as workers:
        for part in (defaults, choices, skewed):
            part(workers, int(sys.argv[1]) if sys.argv[1:] else 300)
    finish()
