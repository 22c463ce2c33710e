"""How often WiSER's 95% intervals hold the truth, in the two scenarios of its paper.

python benchmarks/wiser_coverage.py [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import describe_machine, finish, fit_in_r, print_table, target

import dlong
from dlong.simulate import Scenario, wiser_heavy_tailed, wiser_normal

SUBJECTS, VISITS, OUTLIERS = 1_000, 10, 5


def replicate(scenario: Scenario, seed: int) -> pd.DataFrame:
    """One data set's `tidy()`, with each estimate's distance from the truth in standard errors."""
    with warnings.catch_warnings(action="ignore"):
        fit = dlong.wiser(scenario.formula, scenario(SUBJECTS, VISITS, seed).compute(), scenario.variance)
    table = fit.tidy().assign(seed=seed, rounds=fit.rounds, failed=not fit.converged, boundary=fit.boundary)
    truth = [scenario.truth[label] for label in zip(table["component"], table["term"], strict=True)]
    table["covered"] = (table["conf_low"] <= truth) & (table["conf_high"] >= truth)
    table["z"] = (table["estimate"] - truth) / table["std_error"]
    table["group"] = table["component"].map({"mean": "beta", "variance": "tau slopes", "random": "Sigma"})
    table.loc[(table["component"] == "variance") & (table["term"] == "Intercept"), "group"] = "tau intercept"
    return table


def look_into_outliers(scenario: Scenario, results: pd.DataFrame) -> None:
    """Refit the worst replicates with glmmTMB, to tell a fault of the search from a property of the data."""
    judged = results[results["group"].isin(["beta", "tau slopes"])]
    worst = judged.loc[judged["z"].abs().sort_values(ascending=False).index].drop_duplicates("seed").head(OUTLIERS)
    tables = [scenario(SUBJECTS, VISITS, seed).compute() for seed in worst["seed"]]
    job = {"package": "glmmTMB", "formula": scenario.formula, "variance": scenario.variance}
    rows, distances = [], []
    for row, table, peer in zip(
        worst.itertuples(), tables, fit_in_r([job | {"table": t} for t in tables]), strict=True
    ):
        ours = results[(results["seed"] == row.seed) & (results["component"] != "random")]
        distances.append(np.max(np.abs(ours["estimate"] - (peer["mean"] + peer["variance"])) / ours["std_error"]))
        fit = dlong.wiser(scenario.formula, table, scenario.variance)
        squares = (table["y"] - fit.predict(table, "subject")) ** 2 / fit.predict(table, "variance")
        share = squares.groupby(table["id"]).sum().max() / squares.sum()
        rows.append([row.seed, f"{row.component} {row.term}", f"{row.z:.1f}", f"{share:.0%}", f"{distances[-1]:.0e}"])
    print_table(["Seed", "Coefficient", "z", "One subject's share of the squares", "From glmmTMB, in SE"], rows)
    target("glmmTMB finds the same estimates in the worst replicates", max(distances) < 0.01)


def main(replicates: int) -> None:
    describe_machine()
    for scenario in (wiser_normal, wiser_heavy_tailed):
        results = pd.concat([replicate(scenario, seed) for seed in range(replicates)], ignore_index=True)
        fits, groups = results.drop_duplicates("seed"), results.groupby("group", sort=False)
        print(
            f"{scenario.name}: {replicates} replicates, {fits['failed'].sum()} failed, {fits['boundary'].sum()} on a "
            f"boundary; {fits['rounds'].mean():.1f} rounds on average and {fits['rounds'].max()} at most\n"
        )
        rows = [
            [name, f"{rows['covered'].mean():.1%}", *(f"{z:.2f}" for z in rows["z"].agg(["mean", "std", "min", "max"]))]
            for name, rows in groups
        ]
        print_table(["Coefficients", "Coverage", "Mean z", "Its deviation", "Least", "Greatest"], rows)
        for names in (["beta", "tau slopes"], ["beta"], ["tau slopes"]):
            name, coverage = " and ".join(names), results.loc[results["group"].isin(names), "covered"].mean()
            target(f"{scenario.name}: coverage of {name} within 92-97% ({coverage:.1%})", 0.92 <= coverage <= 0.97)
        target(f"{scenario.name}: no failed fit", not fits["failed"].any())
        look_into_outliers(scenario, results)
    finish()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
