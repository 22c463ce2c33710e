"""Age and sex effects over the day in two NHANES accelerometer tables, drawn beside mgcv's.

python benchmarks/scm_nhanes.py FOLDER FIGURE.png

FOLDER holds nhanes_tlac_2h.csv and nhanes_wear_5min.csv, which come from the R package rnhanesdata.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import finish, fit_in_r, print_table, target

import dlong

#: The file, its columns' prefix, the age column, the family, dlong's blocks and mgcv's basis size.
TABLES = [
    ("nhanes_tlac_2h.csv", "TLAC_", "Age", "gaussian", 3, 8),
    ("nhanes_wear_5min.csv", "MIN", "RIDAGEYR", "binomial", 8, 18),
]


def compare(path: Path, prefix: str, age: str, family: str, blocks: int, size: int, panels: np.ndarray) -> list[list]:
    table = pd.read_csv(path).rename(columns={"SEQN": "id"}).dropna(subset=["BMI", age]).copy()
    table = table.assign(decades=(table[age] - 50) / 10, male=(table["Gender"] == "Male") * 1, bmi=table["BMI"] - 27)
    data = dlong.wide(table, {"y": prefix}, "t")
    fit = dlong.scm("y ~ 0 + bmi", data, "~ 1 + decades + male", "id", "t", blocks, family=family)
    target(f"{path.name}: converged in {fit.rounds} rounds", fit.converged)

    long = pd.wide_to_long(table, prefix, "id", "t").rename(columns={prefix: "y"}).sort_index().reset_index()
    times = np.linspace(*fit.edges[[0, -1]], 101)
    new = {"t": np.tile(times, 3), "decades": np.repeat([0, 1, 0], 101), "male": np.repeat([0, 0, 1], 101)}
    smooths = " + ".join(f"s(t, k = {size}{by})" for by in ("", ", by = decades", ", by = male"))
    job = {"package": "bam", "formula": f"y ~ bmi + {smooths}", "family": family, "rho": 0}
    job["new"] = {name: values.tolist() for name, values in (new | {"bmi": np.zeros(303)}).items()}
    (peer,) = fit_in_r([job | {"table": long[["id", "t", "y", "decades", "male", "bmi"]].dropna()}])
    base, *others = np.split(np.array(peer["predicted"]), 3)

    rows, bands = [], fit.curves(times, simultaneous=True).groupby("term", sort=False)
    for panel, (term, band), theirs in zip(panels, bands, [base, *(others - base)], strict=True):
        panel.fill_between(times, band["conf_low"], band["conf_high"], alpha=0.25, linewidth=0)
        panel.plot(times, band["estimate"], label="dlong, with its 95% band")
        panel.plot(times, theirs, "--", color="black", label="mgcv")
        panel.set(title=f"{family}: {term}", xlabel="Minute" if prefix == "MIN" else "Two-hour bin")
        inside = ((band["conf_low"] <= theirs) & (theirs <= band["conf_high"])).mean()
        correlation = np.corrcoef(theirs, band["estimate"])[0, 1]
        rows.append([family, term, f"{fit.test_constant(term).p_value:.1e}", f"{correlation:.3f}", f"{inside:.0%}"])
    return rows


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    figure, grid = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    found = [
        row
        for (name, *rest), panels in zip(TABLES, grid, strict=True)
        for row in compare(Path(sys.argv[1], name), *rest, panels)
    ]
    print_table(["Outcome", "Curve", "p(constant)", "Correlation with mgcv's", "Share of that inside the band"], found)
    grid[0, 0].legend()
    figure.savefig(sys.argv[2], dpi=80)
    finish()
