"""Speed beside the peers, from a pandas table in memory to the finished fit.

python benchmarks/speed.py [lmm] [wiser] [process] [linearity] [compilation]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from common import HERE, describe_machine, finish, fit_in_r, print_table, target, timed

import dlong
from dlong.simulate import blb_normal, wiser_normal

WISER_FORMULA = "y ~ x1 + x2 + x3 + x4 + (z1 | id)"


def lmm_beside_peers(subjects: int, visits: int) -> float:
    """Print one shape's table, and return the speed-up over the faster of the two fast peers."""
    import glmm
    import mixedlm_rs
    import statsmodels.formula.api as statsmodels

    # glmm takes a random slope only on a fixed term, so z1 takes the place of x19 in the mean.
    table, formula = blb_normal(subjects, visits, seed=1).compute(), blb_normal.formula.replace("x19", "z1")
    table["y"] += table["z1"] - table.pop("x19")
    fixed, shuffled = formula.partition(" + (")[0], table.sample(frac=1, random_state=1)
    seconds, fit = timed(lambda: dlong.lmm(formula, table), repeats=11)
    others = {
        "dlong, rows shuffled": timed(lambda: dlong.lmm(formula, shuffled).loglik),
        "glmm": timed(lambda: glmm.fit(table, formula).loglik),
        "mixedlm-rs": timed(lambda: mixedlm_rs.mixedlm(fixed, table, groups=table["id"], re_formula="~z1").fit().llf),
    }
    (lme4,) = fit_in_r([{"table": table, "package": "lme4", "formula": formula, "reml": True}])
    others["lme4"] = lme4["seconds"], lme4["loglik"]
    with warnings.catch_warnings(action="ignore"):
        others["statsmodels"] = timed(
            lambda: statsmodels.mixedlm(fixed, table, groups=table["id"], re_formula="~z1").fit().llf, 1, warm=False
        )

    print(f"lmm by REML: {subjects:,} subjects of {visits} rows, 20 fixed and 2 random effects; {fit.rounds} rounds\n")
    rows = [
        [name, f"{took:.3f}", f"{took / seconds:.1f}", f"{ll - fit.loglik:.1e}"] for name, (took, ll) in others.items()
    ]
    print_table(
        ["", "Seconds", "Times dlong's", "Log-likelihood less dlong's"], [["dlong", f"{seconds:.3f}", 1, 0], *rows]
    )
    target("no peer finds a higher likelihood", all(ll < fit.loglik + 1e-4 for _, ll in others.values()))
    target("at most 10 rounds", fit.rounds <= 10)
    return min(others["glmm"][0], others["mixedlm-rs"][0]) / seconds


def lmm() -> None:
    ratio = lmm_beside_peers(50_000, 20)
    target(f"at least 5 times faster than glmm and mixedlm-rs ({ratio:.1f})", ratio >= 5)
    lmm_beside_peers(125_000, 4)


def wiser() -> None:
    table, variance = wiser_normal(6_000, 25, seed=1).compute(), wiser_normal.variance
    seconds, fit = timed(lambda: dlong.wiser(WISER_FORMULA, table, variance), repeats=11)
    (peer,) = fit_in_r(
        [{"table": table, "package": "glmmTMB", "formula": WISER_FORMULA, "variance": variance, "repeats": 3}]
    )
    ours = fit.tidy().query("component != 'random'")
    distance = np.max(np.abs(ours["estimate"] - (peer["mean"] + peer["variance"])) / ours["std_error"])
    print(f"wiser: 6,000 subjects of 25 rows, 5 mean, 5 variance and 2 random terms; {fit.rounds} rounds\n")
    ratio = peer["seconds"] / seconds
    print_table(
        ["", "Seconds", "Times dlong's"],
        [["dlong", f"{seconds:.3f}", 1], ["glmmTMB", f"{peer['seconds']:.1f}", f"{ratio:.0f}"]],
    )
    target(f"the same estimates ({distance:.1e} standard errors apart)", distance < 0.01)
    target(f"at least 100 times faster than glmmTMB ({ratio:.0f})", ratio >= 100)
    target("at most 12 rounds", fit.rounds <= 12)


def linearity() -> None:
    def lmm_fit(table: pd.DataFrame) -> dlong.Fit:
        return dlong.lmm(blb_normal.formula, table)

    def wiser_fit(table: pd.DataFrame) -> dlong.Fit:
        return dlong.wiser(WISER_FORMULA, table, wiser_normal.variance)

    for name, fit, scenario, (subjects, visits) in [
        ("lmm", lmm_fit, blb_normal, (50_000, 20)),
        ("wiser", wiser_fit, wiser_normal, (6_000, 25)),
        ("wiser", wiser_fit, wiser_normal, (60_000, 25)),
    ]:
        rows, costs = [], []
        for shape in [(subjects, visits), (10 * subjects, visits), (subjects, 10 * visits)]:
            table = scenario(*shape, seed=1).compute()
            seconds, result = timed(lambda fit=fit, table=table: fit(table))
            costs.append(seconds / len(table))
            rows.append([name, f"{shape[0]:,}", shape[1], result.rounds, f"{seconds:.3f}", f"{1e9 * costs[-1]:.0f}"])
        print_table(["Model", "Subjects", "Rows each", "Rounds", "Seconds", "Nanoseconds a row"], rows)
        growth = max(costs[1:]) / costs[0]
        target(f"{name}: the time for each row grows at most 1.5-fold ({growth:.2f})", growth <= 1.5)


def process() -> None:
    """An exponential process at irregular times, beside nlme's `corExp` with a nugget."""
    rng, (subjects, visits) = np.random.default_rng(0), (500, 50)
    t, (x, series, noise) = np.sort(rng.uniform(0, 10, (subjects, visits))), rng.normal(size=(3, subjects, visits))
    for j, kept in enumerate(np.exp(-0.8 * np.diff(t)).T, 1):
        series[:, j] = kept * series[:, j - 1] + np.sqrt(1 - kept**2) * series[:, j]
    y = 1 + 0.2 * t + x + rng.normal(size=(subjects, 1)) + series + 0.5 * noise
    table = pd.DataFrame({"id": np.repeat(np.arange(subjects), visits), "t": t.ravel(), "x": x.ravel(), "y": y.ravel()})
    seconds, fit = timed(lambda: dlong.nglmm("y ~ t + x + (1 | id)", table, "t", "exponential"))
    (peer,) = fit_in_r([{"package": "nlme", "formula": "y ~ t + x", "table": table}])
    rows = [[f"dlong, {fit.rounds} rounds", f"{seconds:.3f}", f"{fit.loglik:.5f}"]]
    print_table(
        ["500 subjects of 50 visits", "Seconds", "Log-likelihood"],
        [*rows, ["nlme", f"{peer['seconds']:.1f}", f"{peer['loglik']:.5f}"]],
    )
    target(f"at least 100 times faster than nlme ({peer['seconds'] / seconds:.0f})", peer["seconds"] >= 100 * seconds)


def compilation() -> None:
    rows = []
    mixed, curves = "Reaction ~ Days + (Days | Subject)", "--varying ~1 --subject Subject --time Days --blocks 2"
    for model, formula in (
        (["lmm"], mixed),
        (["lmm", "--robust"], mixed),
        (["wiser", "--variance", "~ Days"], mixed),
        (["mels", "--variance", "~ Days"], mixed),
        (["scm", *curves.split()], "Reaction ~ 0"),
    ):
        command = [sys.executable, "-m", "dlong", *model, HERE.parent / "examples/sleepstudy.csv"]
        seconds = []
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(
                    [*command, formula],
                    env=os.environ | {"NUMBA_CACHE_DIR": cache},
                    check=True,
                    capture_output=True,
                )
                seconds.append(time.perf_counter() - start)
        rows.append([" ".join(model[: 1 + ("--robust" in model)]), round(seconds[0], 1), round(seconds[1], 1)])
    print_table(["Command", "First run, seconds", "Later runs"], rows)
    target("a first run takes at most 20 s", all(first <= 20 for _, first, _ in rows))


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (lmm, wiser, process, linearity, compilation)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
    finish()
