"""What the tests for few subjects cost: each method beside large-sample tests, taking turns.

python benchmarks/degrees.py
"""

import functools
import statistics

from common import describe_machine, finish, print_table, target, timed

import dlong
from dlong.simulate import blb_gamma, wiser_normal

TURNS = 15


def medians(*fits: functools.partial[dlong.Fit]) -> list[float]:
    """The seconds that each takes."""
    turns = [[timed(fit, 1, warm=not turn)[0] for fit in fits] for turn in range(TURNS)]
    return [statistics.median(own) for own in zip(*turns, strict=True)]


def main() -> None:
    describe_machine()
    rows, ratios = [], []
    for name, formula, table in (
        ("20 fixed effects, 50,000 subjects", blb_gamma.formula, blb_gamma(50_000, 20).compute()),
        ("2 fixed effects, 200,000 subjects", "y ~ x1 + (x1 | id)", wiser_normal(200_000, 5).compute()),
    ):
        methods = ("asymptotic", "satterthwaite", "kenward-roger")
        plain, *others = medians(*(functools.partial(dlong.lmm, formula, table, df=df) for df in methods))
        ratios.append([own / plain for own in others])
        rows.append([name, f"{plain:.3f} s", *(f"{ratio:.2f}" for ratio in ratios[-1])])
    print_table(["`lmm` on 1M rows", "Asymptotic", "Satterthwaite, times that", "Kenward-Roger"], rows)
    target("Satterthwaite adds at most 10%", max(own[0] for own in ratios) <= 1.1)
    target("Kenward-Roger at most doubles the time", max(own[1] for own in ratios) <= 2)

    rows = []
    for subjects in (50, 500, 50_000):
        table = wiser_normal(subjects, 20).compute()
        fit = functools.partial(dlong.wiser, wiser_normal.formula, table, wiser_normal.variance)
        plain, *others = medians(*(functools.partial(fit, correction=own) for own in ("none", "auto", "always")))
        rows.append([f"{subjects:,}", f"{plain:.3f} s", *(f"{own / plain:.2f}" for own in others)])
    print_table(["`wiser`, subjects of 20 rows", '`"none"`', '`"auto"`, times that', '`"always"`'], rows)
    finish()


if __name__ == "__main__":
    main()
