"""The short cuts that only many rows or replicates take give what the long way does."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
from support import SLEEP, TRIAL, assert_identical, assert_same, make_trial, refused, settings, warned

import dlong
from dlong.data.checks import codes, findings
from dlong.jit import kernel
from dlong.models.wiser import batches, sampling
from dlong.models.wiser.refits import WiserRefitter
from dlong.numerics import row_kernels
from dlong.numerics.arrays import Floats2
from dlong.numerics.products import add_products
from dlong.numerics.tiles import locate
from dlong.simulate import blb_normal


@kernel
def multiply(out: Floats2, left: Floats2, right: Floats2) -> None:
    add_products(out, left, right)


@hypothesis.settings(max_examples=150)
@hypothesis.given(st.integers(0, 14), st.integers(0, 14), st.sampled_from([0, 8, 256, 264, 520]))
def test_products_of_any_shape(rows, columns, length):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(rows, length)), rng.normal(size=(columns, length))
    multiply(out := np.ones((rows + 1, columns + 1)), left, right)
    np.testing.assert_allclose(out, 1 + np.pad(left @ right.T, (0, 1)), atol=1e-11)
    multiply(out := np.ones((rows, rows)), left, left)
    np.testing.assert_allclose(np.tril(out), np.tril(1 + left @ left.T), atol=1e-11)


@hypothesis.given(
    st.lists(st.sampled_from([None, bool, np.float32, float]), min_size=1, max_size=8), st.integers(0, 500)
)
def test_sums_over_rows_as_they_lie(kinds, rows):
    rng, width = np.random.default_rng(0), len(kinds)
    arrays = [kind and np.maximum(rng.normal(size=rows), 0).astype(kind) for kind in kinds]
    shift, transform = rng.normal(size=width), np.triu(rng.normal(size=(width, width)))
    dense = np.column_stack([np.ones(rows) if own is None else own for own in arrays]) - shift
    columns = locate(arrays, rows, shift, np.eye(width))
    row_kernels.squared_lengths(columns, transform, lengths := np.empty(row_kernels.padded(rows)))
    np.testing.assert_allclose(lengths[:rows], np.sum((dense @ transform) ** 2, axis=1), atol=1e-11)
    row_kernels.cross_products(columns, products := np.zeros((width, width)))
    np.testing.assert_allclose(np.tril(products), np.tril(dense.T @ dense), atol=1e-10)


@pytest.fixture
def unchecked_first(monkeypatch):
    """A fit in which even a small table is projected before it is checked, and the passes that found ends."""
    passes, real = [], codes._ends
    monkeypatch.setattr(codes, "_ends", lambda values: (passes.append(values.dtype.kind), real(values))[1])

    def fit(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(findings, "_LEAST_UNCHECKED", 0)
            patch.setattr(findings, "_GLANCE", 3)
            passes.clear()
            return dlong.lmm(*arguments)

    fit.passes = passes
    return fit


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_projection_finds_the_ends_and_the_means(unchecked_first, kind):
    table, formula = make_trial(300, longest=40).astype({"x": kind}), "y ~ t + x + (t | id)"
    table.loc[table.index[-600:], "id"] = 0
    expected, fit = dlong.lmm(formula, table), unchecked_first(formula, table)
    assert "f" not in unchecked_first.passes
    assert_identical(expected, fit)
    assert fit._design.margins.means == pytest.approx(expected._design.margins.means, rel=1e-12)
    for row in (5, len(table) - 1):
        with warned("`x` reaches -999 in 1 row"):
            unchecked_first(formula, table.assign(x=table["x"].mask(table.index == row, -999)))


@pytest.mark.parametrize("formula", ["y ~ t + x + (t | id)", "y ~ I(x > 0) + exp(t) + (1 | id)", "y ~ t + (x | id)"])
@pytest.mark.parametrize("column", ["x", "t", "y"])
def test_a_gap_or_an_infinity_that_shows_late(unchecked_first, formula, column):
    table = make_trial(300)
    for row in (7, len(table) - 1):
        gap = table.assign(**{column: table[column].mask(table.index == row)})
        for data in (gap, gap.sample(frac=1, random_state=1)):
            assert_identical(dlong.lmm(formula, data), fit := unchecked_first(formula, data))
            assert fit.n_dropped == 1
        with refused(f"`{column}` holds an infinite value"):
            unchecked_first(formula, gap.fillna(np.inf))


@pytest.fixture(scope="module")
def many():
    table = make_trial(60_000, longest=6)
    noise = np.random.default_rng(1).normal(size=len(table)) * np.exp(0.8 * table["x"])
    return table.assign(y=table["y"] + noise, rare=table["id"] % 1500 == 2)


@pytest.mark.parametrize("variance", ["~ x + t", "~ x + rare + arm"])
def test_a_start_from_a_sample_saves_rounds_and_changes_no_estimate(many, variance, monkeypatch):
    fit = dlong.wiser("y ~ t + x + rare + (t | id)", many, variance)
    monkeypatch.setattr(sampling, "_MANY", np.inf)
    plain = dlong.wiser(fit.formula, many, variance)
    assert_same(fit, plain, 1e-4)
    assert fit.rounds < plain.rounds


def test_a_constant_variance_keeps_its_own_start(monkeypatch):
    fit = dlong.wiser(blb_normal.formula, many := blb_normal(50_000, 4).compute())
    monkeypatch.setattr(sampling, "_MANY", np.inf)
    assert_identical(fit, dlong.wiser(fit.formula, many))


def test_the_sample_depends_on_neither_the_budget_nor_a_journal(many, tmp_path):
    with settings(partition_size="500kB"):
        expected = dlong.wiser(TRIAL, many, "~ x")
        with settings(memory="6MB", journal=tmp_path):
            assert_identical(expected, dlong.wiser(TRIAL, many, "~ x"))
            (path,) = tmp_path.iterdir()
            lines = path.read_bytes().splitlines(keepends=True)
            path.write_bytes(b"".join(lines[: next(k for k, line in enumerate(lines) if b'"sample"' in line) + 1]))
            assert_identical(expected, dlong.wiser(TRIAL, many, "~ x"))


CASES = {
    "blb": lambda root: dlong.blb(TRIAL, make_trial(3000), "wiser", 2, replicates=30, variance="~ t"),
    "small": lambda root: dlong.bootstrap(
        SLEEP, pd.read_csv(root / "examples/sleepstudy.csv"), "wiser", 60, variance="~ Days"
    ),
    "parametric": lambda root: dlong.bootstrap(TRIAL, make_trial(), "wiser", 30, parametric=True, variance="~ t"),
    "boundary": lambda root: dlong.bootstrap(
        "y ~ t + arm + (t + x | id)", make_trial(150), "wiser", 30, variance="~ t"
    ),
}


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
@pytest.mark.parametrize("case", CASES)
def test_wisers_batches_give_the_replicates_of_whole_fits(root, case, monkeypatch):
    solved, real = [], batches.Batches.solve
    monkeypatch.setattr(batches.Batches, "solve", lambda *given: (solved.extend((own := real(*given))[2]), own)[1])
    found = CASES[case](root)._replicates.values
    assert np.mean(solved) > 0.8
    for name in ("refit", "refit_all"):
        monkeypatch.delattr(WiserRefitter, name)
    expected = CASES[case](root)._replicates.values
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs(found - expected) / np.nanstd(expected, axis=1, keepdims=True)) < 0.02


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
@pytest.mark.parametrize(("value", "rows"), [(-70.0, 3), (70.0, 3), (-999.0, 67)])
def test_outliers_that_the_sample_lacks_do_not_mislead(many, value, rows, monkeypatch):
    table = many.assign(x=many["x"].mask(many["id"].between(101, 400).cumsum().between(1, rows), value))
    fit = dlong.wiser("y ~ t + (t | id)", table, "~ x")
    monkeypatch.setattr(sampling, "_MANY", np.inf)
    assert fit.converged
    assert_same(fit, dlong.wiser(fit.formula, table, "~ x"), 1e-4)
