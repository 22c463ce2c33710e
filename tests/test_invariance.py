"""The answer depends on neither partitions, row order, scheduler nor units, and hard data is fitted or refused."""

import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TRIAL, assert_identical, assert_same, estimates, make_trial, refused, settings

import dlong


def partitioned(table, cuts):
    parts = [table.iloc[a:b] for a, b in zip([0, *cuts], [*cuts, len(table)], strict=True)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=table.iloc[:0])


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("count", [1, 3, 129])
def test_partitions_with_an_empty_one(trial, fit, count, shuffled):
    table = trial.sample(frac=1, random_state=0) if shuffled else trial
    cuts = np.linspace(0, len(table), count, dtype=int)[:-1]
    frame = partitioned(table, cuts)
    assert frame.npartitions == count
    assert_same(fit(TRIAL, trial), fit(TRIAL, frame))


@given(st.data(), st.sampled_from(["sorted", "grouped", "shuffled"]), st.sampled_from([int, str]))
def test_any_cuts_order_and_missing_values(data, order, kind):
    table = make_trial(25, seed=3)
    table["id"] = table["id"].astype(kind)
    for column in ("id", "x", "arm"):
        table[column] = table[column].mask(table.index.isin(data.draw(st.sets(st.integers(0, len(table)), max_size=4))))
    expected = dlong.lmm(TRIAL, table)
    if order != "sorted":
        keys = pd.util.hash_pandas_object(table["id"] if order == "grouped" else table, index=False)
        table = table.iloc[np.argsort(keys.to_numpy(), kind="stable")]
    cuts = sorted(data.draw(st.lists(st.integers(0, len(table)), max_size=12)))
    with settings(partition_size=data.draw(st.sampled_from(["1kB", "1MB"]))):
        assert_same(expected, dlong.lmm(TRIAL, partitioned(table, cuts)))
        assert_same(expected, dlong.lmm(TRIAL, table))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_rerun_is_bit_identical_on_any_number_of_threads(fit, shuffled):
    table = make_trial(400).sample(frac=1, random_state=0) if shuffled else make_trial(400)
    results = []
    for scheduling in ({}, {}, {"num_workers": 7}, {"scheduler": "synchronous"}):
        with settings(partition_size="3kB"), dask.config.set(scheduling):
            results.append(fit(TRIAL, dd.from_pandas(table, npartitions=5, sort=False)))
    for other in results[1:]:
        assert_identical(results[0], other)


def test_the_papers_reweightings_do_not_depend_on_partitions():
    table = make_trial(600)
    with pytest.warns(dlong.DlongWarning, match="last reweighting"):
        whole, cut = (dlong.wiser(TRIAL, data, "~ t", reweightings=1) for data in (table, partitioned(table, [7, 999])))
    assert_same(whole, cut)


def test_levels_and_constants_come_from_the_whole_table(trial, fit):
    formula = "y ~ scale(t) + bs(x, df=4) + band + (poly(t, 1) | id)"
    table = trial.sort_values("x").assign(band=lambda d: np.select([d["x"] > 1.8, d["t"] > 2], ["c", "b"], "a"))
    assert "c" not in set(table["band"][:350])
    with settings(partition_size="4kB"):
        cut = fit(formula, partitioned(table, [100, 200, 350]))
    assert_same(fit(formula, table), cut)


def test_one_mask_covers_every_formula_the_id_and_the_weights(trial):
    table = trial.assign(w=trial["x"] ** 2, unused=np.nan).astype({"id": float, "weight": float})
    gone = table["id"] == 5
    table.loc[gone, ["y", "arm"]] = [np.nan, "only in dropped rows"]
    for row, column in {30: "w", 40: "id", 50: "weight", 60: "arm", 70: "t"}.items():
        table.loc[row, column], gone[row] = None, True
    fit, clean = (dlong.wiser(TRIAL, data, "~ w", weights="weight") for data in (table, table[~gone]))
    assert_same(fit, clean, counts=False)
    assert (fit.n_dropped, fit.n_obs, fit.n_subjects) == (gone.sum(), clean.n_obs, clean.n_subjects)


@pytest.mark.parametrize(
    "options",
    [{"reml": True}, {"reml": False}, {"robust": True}, {"variance": "~ t"}, {"variance": "~ t", "reweightings": 9}],
)
def test_a_weight_counts_copies_of_a_subject(trial, options):
    estimator, formula = dlong.wiser if "variance" in options else dlong.lmm, "y ~ scale(t) + bs(x, df=4) + (t | id)"
    trial["weight"] -= trial["id"] % 7 == 0
    copies = pd.concat([trial[trial["weight"] > k].assign(id=lambda d, k=k: d["id"] + 1000 * k) for k in range(3)])
    weighted, copied = estimator(formula, trial, weights="weight", **options), estimator(formula, copies, **options)
    assert_same(weighted, copied, counts=False)
    assert weighted.bic == pytest.approx(copied.bic)
    assert weighted.n_dropped == (trial["weight"] == 0).sum() > 0


@pytest.mark.parametrize(
    ("t_scale", "t_shift", "y_scale", "y_shift"),
    [(1e6, 0, 1, 0), (1, 2000, 1, 0), (1, 0, 1, 1e8), (1e-9, 0, 1e12, 0), (86400, 1.7e9, 1e-12, 0)],
)
def test_units(sleep, fit, t_scale, t_shift, y_scale, y_shift):
    table = sleep.rename(columns={"Reaction": "y", "Days": "t"}).drop(index=range(0, 180, 7))
    changed = table.assign(t=table["t"] * t_scale + t_shift, y=table["y"] * y_scale + y_shift)
    old, new = (fit("y ~ t + (t | Subject)", data) for data in (table, changed))
    assert (new.converged, new.boundary, new.rounds) == (True, False, old.rounds)
    slopes = old.tidy().query("term in ('t', 'var(t)', 'var(Residual)')").index
    factors = {"t": y_scale / t_scale, "var(t)": (y_scale / t_scale) ** 2, "var(Residual)": y_scale**2}
    for (_, a), (_, b) in zip(old.tidy().loc[slopes].iterrows(), new.tidy().loc[slopes].iterrows(), strict=True):
        factor = 1 / t_scale if a["component"] == "variance" else factors[a["term"]]
        assert b["estimate"] / factor == pytest.approx(a["estimate"], abs=1e-6 * a["std_error"])
        assert b["std_error"] / factor == pytest.approx(a["std_error"], rel=1e-6)
    np.testing.assert_allclose(
        (new.predict(changed, "subject") - y_shift) / y_scale, old.predict(table, "subject"), 1e-8
    )
    if old.loglik is not None:
        assert new.loglik == pytest.approx(old.loglik - (len(table) - 2) * np.log(y_scale) - np.log(t_scale), abs=1e-6)


@pytest.mark.parametrize(
    ("easy", "hard"),
    [
        ("y ~ 0 + arm + t + (t | id)", "I(y + 1e8) ~ 0 + arm + t + (t | id)"),
        ("y ~ t + x + (t | id)", "I(y + 1e7 * x) ~ t + x + (t | id)"),
        (
            "y ~ t + I(t^2) + (t + I(t^2) | id)",
            "y ~ I(t + 2000) + I((t + 2000)^2) + (I(t + 2000) + I((t + 2000)^2) | id)",
        ),
    ],
)
def test_ill_conditioned_forms_of_one_model(trial, fit, easy, hard):
    first, second = fit(easy, trial), fit(hard, trial)
    assert second.converged
    assert second.loglik == pytest.approx(first.loglik, abs=1e-5)
    np.testing.assert_allclose(second.predict(trial, "variance"), first.predict(trial, "variance"), rtol=1e-6)


def test_subjects_that_differ_far_more_than_their_rows(trial, fit):
    rng = np.random.default_rng(0)
    result = fit("y ~ t + x + (t | id)", trial.assign(y=trial["y"] + 1e4 * rng.normal(size=81)[trial["id"]]))
    assert result.converged
    assert estimates(result, "mean")["x"] == pytest.approx(-0.5, abs=0.15)
    assert estimates(result, "random")["var(Intercept)"] == pytest.approx(1e8, rel=0.3)


@pytest.mark.parametrize("rows", [1_000, 10_000_000])
def test_a_sound_model_converges_at_any_size(fit, rows):
    rng, ids = np.random.default_rng(rows), np.repeat(np.arange(rows // 10), 10)
    t = np.tile(np.arange(10, dtype=np.float32), rows // 10)
    y = 5 + t + rng.normal(size=rows // 10)[ids] + 0.3 * rng.normal(size=rows // 10)[ids] * t + rng.normal(size=rows)
    result = fit("y ~ t + (t | id)", pd.DataFrame({"id": ids, "t": t, "y": y}))
    table = result.tidy().set_index(["component", "term"])
    assert (result.converged, result.notes) == (True, ())
    assert result.rounds <= 10
    for label, truth in {("mean", "t"): 1, ("random", "var(t)"): 0.09}.items():
        assert abs(table.loc[label, "estimate"] - truth) < 4 * table.loc[label, "std_error"]


@pytest.mark.filterwarnings("ignore:The design is too small")
def test_one_very_long_subject_among_single_rows_takes_linear_memory(fit):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(301), [200_000] + [1] * 150 + [5] * 150)
    t = rng.uniform(size=len(ids))
    table = pd.DataFrame({"id": ids, "t": t, "y": t + rng.normal(size=301)[ids] + rng.normal(size=len(ids))})
    fit("y ~ t + (1 | id)", table.tail(500))  # the compiler's memory is not the fit's
    tracemalloc.start()
    try:
        result = fit("y ~ t + (1 | id)", table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400 * len(table)
    assert result.converged
    assert estimates(result, "random").iloc[0] == pytest.approx(1, abs=0.3)


def shares(table):
    parts = np.random.default_rng(0).dirichlet([2, 2, 2], len(table))
    return table.assign(**dict(zip(["share_a", "share_b", "share_c"], parts.T, strict=True)))


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        (
            shares,
            "share_a + x + share_b + share_c",
            "`share_c` is a combination of `Intercept`, `share_a` and `share_b`",
        ),
        (lambda d: d.assign(z=d["x"] - 2 * d["t"]), "t + x + z", r"`z` is a combination of `t` and `x`\."),
        (lambda d: d.assign(z=0), "t + z", "`z` is zero in every row"),
        (lambda d: d.assign(z=0.1), "t + z", "`z` is constant"),
        (lambda d: d.assign(z=np.where(d["x"] > 0, 0.1 + 0.2, 0.3)), "z", "`z` is constant"),
        (lambda d: d.assign(arm="a"), "arm", "only the level `a`"),
        (lambda d: d.assign(y=0.1), "t", "`y` is constant"),
        (lambda d: d.assign(y=0.1), "0 + t", "`y` is constant"),
        (lambda d: d.assign(y=1e3 + 0.3 * d["t"]), "t", "gives the outcome `y` exactly"),
        (lambda d: d.assign(y=np.sin(d["id"])), "t", "residual variance is zero"),
        (lambda d: d[d["id"] == 1], "t", "only one subject"),
        (lambda d: d.drop_duplicates("id"), "t", "only one row"),
        (lambda d: d.assign(x=d["x"].mask(d.index == 9, np.inf)), "x", "`x` holds an infinite value"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 9, -np.inf)), "x", "`y` holds an infinite value"),
        (lambda d: d.assign(x=d["x"] * 1e200), "x", "overflow"),
        (lambda d: d.iloc[:0], "t + arm", "no rows"),
        (lambda d: d.assign(x=np.nan), "x", "lacks a value in at least one of `y`, `x`"),
        (lambda d: d.groupby("id").head(2).head(4), "poly(x, 3)", "too few for 4 mean coefficients"),
        (lambda d: d.assign(g=d["id"] % 2), "t + (0 + g | id) + (0 + I(1 - g) | id)", "combination"),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(trial, fit, change, terms, message):
    with refused(message):
        fit(f"y ~ {terms} + (1 | id)", change(trial))


def test_random_effects_that_no_outcome_could_identify(trial, fit):
    with refused("`Intercept` and `g` are not all identifiable"):
        fit("y ~ t + (g | id)", trial.assign(g=trial["id"] % 2))
    two_visits = trial.groupby("id").head(2).assign(t=lambda d: d.groupby("id").cumcount())
    with refused("cannot be told from the residual variance"):
        fit("y ~ t + (t | id)", two_visits)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(lambda d: d["t"], "differ within a subject"), (lambda d: d["id"] - 3, "negative"), (lambda d: 0, "weight zero"),
     (lambda d: 1 / len(d), "count copies"), (lambda d: d["arm"], "must hold numbers")],
)  # fmt: skip
def test_bad_weights(trial, fit, weights, message):
    with refused(message):
        fit(TRIAL, trial.assign(w=weights), weights="w")
