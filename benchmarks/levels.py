"""How often 5% tests of an arm reject with few subjects: when it has no effect, and when it has one.

python benchmarks/levels.py [MODEL ...] [--replicates 1000] [--first-seed 0]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import describe_machine, finish, print_table, target

import dlong

FORMULA, VARIANCE = "y ~ t * arm + (t | id)", "~ arm"
SIZES, DESIGNS = (10, 20, 40), ("balanced", "unbalanced")
#: Each model's fit, and what turns it into one with large-sample tests.
MODELS: dict[str, tuple[Callable[..., dlong.Fit], dict[str, str]]] = {
    "lmm": (lambda data, **more: dlong.lmm(FORMULA, data, **more), {"df": "asymptotic"}),
    "kenward-roger": (lambda data: dlong.lmm(FORMULA, data, df="kenward-roger"), {}),
    "robust": (lambda data, **more: dlong.lmm(FORMULA, data, robust=True, **more), {"correction": "none"}),
    "wiser": (lambda data, **more: dlong.wiser(FORMULA, data, VARIANCE, **more), {"correction": "none"}),
    "mels": (lambda data, **more: dlong.mels(FORMULA, data, VARIANCE, **more), {"df": "asymptotic"}),
}
F_TESTS, GROUPS = "anova", ((5, 5), (5, 5, 5, 5), (4, 4, 4, 4, 4), (4, 6, 10), (10, 10, 10, 10))
#: The tests. Power is that against a difference of this size, which is one deviation between subjects or a doubling.
TESTS = {("mean", "arm[T.b]"): 1.0, ("mean", "t:arm[T.b]"): 1.0, ("variance", "arm[T.b]"): np.log(2)}


def null_data(subjects: int, design: str, scale: float, seed: int) -> pd.DataFrame:
    """Equal arms with eight planned visits; or 30% in one arm, with three to twelve visits at random times."""
    stream = np.random.default_rng([seed, subjects, DESIGNS.index(design)])
    if design == "balanced":
        sizes, share, times = np.full(subjects, 8), 0.5, np.tile(np.linspace(0, 1, 8), subjects)
    else:
        sizes, share = stream.integers(3, 13, subjects), 0.3
        times = stream.random(sizes.sum())
    ids = np.repeat(np.arange(subjects), sizes)
    level, slope, spread = stream.standard_normal((3, subjects))[:, ids]
    y = 10 + level + (1 + slope) * times + 0.7 * np.exp(scale * spread / 2) * stream.standard_normal(len(ids))
    return pd.DataFrame({"id": ids, "t": times, "arm": np.where(ids < share * subjects, "b", "a"), "y": y})


def p_value(fit: dlong.Fit, label: tuple[str, str], value: float = 0.0) -> float:
    try:
        return fit.wald(label, value=value).p_value
    except dlong.DlongError:
        return np.nan


def replicate(model: str, subjects: int, design: str, seed: int) -> list[dict[str, object]]:
    """One data set's tests. Only for `mels` do subjects have variances of their own."""
    (fitting, plain), data = MODELS[model], null_data(subjects, design, 0.5 * (model == "mels"), seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            fit = fitting(data)
        except dlong.DlongError:
            return [{"test": label, "warned": True} for label in TESTS]
        warned, old = bool(said), fitting(data, **plain) if plain else None
    return [
        {"test": label, "warned": warned, "null": p_value(fit, label), "power": p_value(fit, label, -effect)}
        | ({"plain": p_value(old, label)} if old else {})
        for label, effect in TESTS.items()
        if label[0] == "mean" or model in ("wiser", "mels")
    ]


def replicate_f_tests(sizes: tuple[int, ...], seed: int) -> list[float]:
    """WiSER's tests of groups of these sizes, of four visits, and of their interaction. Last, whether it warned."""
    stream = np.random.default_rng([seed, *sizes])
    ids, visits = np.divmod(np.arange(4 * sum(sizes)), 4)
    y = stream.standard_normal(sum(sizes))[ids] + stream.standard_normal(len(ids))
    data = pd.DataFrame({"id": ids, "visit": visits, "group": np.repeat(range(len(sizes)), sizes)[ids], "y": y})
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = dlong.wiser("y ~ factor(group) * factor(visit) + (1 | id)", data).anova()
    return [*(table["p_value"] < 0.05), bool(said)]


def rate(found: pd.DataFrame, column: str) -> float:
    return (found[column].dropna() < 0.05).mean() if column in found else np.nan


def main(models: list[str], seeds: range) -> None:
    describe_machine()
    with ProcessPoolExecutor() as pool:
        if F_TESTS in models:
            shares = [
                np.mean([*pool.map(replicate_f_tests, itertools.repeat(own), seeds, chunksize=25)], 0) for own in GROUPS
            ]
            rows = [
                [", ".join(map(str, own)), *(f"{100 * s:.1f}" for s in row)]
                for own, row in zip(GROUPS, shares, strict=True)
            ]
            print_table(["WiSER's F tests, in groups of", "Group", "Visit", "Both", "Warned"], rows)
        for model in (own for own in models if own != F_TESTS):
            rows, rates = [], []
            for design, subjects in itertools.product(DESIGNS, SIZES):
                each = pool.map(replicate, *map(itertools.repeat, (model, subjects, design)), seeds, chunksize=25)
                found = pd.DataFrame([row for own in each for row in own]).dropna(subset="test")
                tests = [own for _, own in found.groupby("test", sort=False) if own["null"].notna().any()]
                shares = [[rate(own, column) for own in tests] for column in ("null", "plain", "power")]
                cells = [", ".join(f"{100 * share:.1f}" for share in own if share == share) for own in shares]
                rows.append([model, design, subjects, *cells, f"{100 * tests[0]['warned'].mean():.1f}"])
                rates += shares[0]
            print_table(["Model", "Design", "Subjects", "Default", "Large-sample", "Power", "Warned"], rows)
            span = f"{min(rates):.1%} to {max(rates):.1%}"
            target(
                f"{model}: 5% tests reject 2.5-7.5% of the time ({span})", 0.025 <= min(rates) <= max(rates) <= 0.075
            )
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*MODELS, F_TESTS])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    main(given.models, range(given.first_seed, given.first_seed + given.replicates))
