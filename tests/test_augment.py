"""Tables about rows and subjects, in memory and written by partition."""

import contextlib
import logging
import sqlite3
import uuid
import warnings

import dask.dataframe as dd
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import SLEEP, TRIAL, make_series, make_trial, refused, settings, warned

import dlong
from dlong.engine import row_runner

COMPUTED = ["population", "fitted", "residual"]
FITS = {
    "lmm": lambda d: dlong.lmm(TRIAL, d),
    "wiser": lambda d: dlong.wiser("y ~ t + arm + offset(x) + (t | id)", d, "~ x"),
    "mels": lambda d: dlong.mels("y ~ t + x + arm + (1 | id)", d, "~ t"),
    "nglmm": lambda d: dlong.nglmm("y ~ x + arm + (1 | id)", d, "t", "rw"),
    "qif": lambda d: dlong.qif("y ~ x + arm", d, "id", "t", correlation="independence"),
    "scm": lambda d: dlong.scm("y ~ 0 + x", d, "~ 1 + arm", "id", "t", [0, 4], 2, correlation="independence"),
    "bootstrap": lambda d: dlong.bootstrap(TRIAL, d, replicates=100),
}


def read(path):
    if ".csv" in path.name or ".tsv" in path.name:
        return pd.read_csv(path, sep="\t" if ".tsv" in path.name else ",")
    return pd.read_parquet(path)


def assert_same_rows(found, expected, by=("id", "t")):
    found, expected = (own.sort_values(list(by), ignore_index=True) for own in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)


@pytest.fixture(scope="module")
def gappy():
    """Shuffled, with a missing value here and there in every column, and an index that repeats."""
    table, rng = make_trial(150).drop(columns="weight").sample(frac=1, random_state=0), np.random.default_rng(0)
    table = table.mask(rng.uniform(size=table.shape) < [0.02, 0, 0.03, 0.03, 0.1])
    return table.set_axis(np.arange(len(table)) // 2 + 7)


@pytest.fixture(scope="module")
def model(gappy):
    return dlong.lmm(TRIAL, gappy)


@pytest.mark.parametrize("name", FITS)
def test_every_model_in_memory_and_on_disk(name, gappy, tmp_path, monkeypatch):
    with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
        FITS[name](gappy).save(tmp_path / "fit.json")
    found = (fit := dlong.load(tmp_path / "fit.json")).augment(gappy)
    assert (found.columns[0], list(found.columns[-3:])) == ("id", COMPUTED)
    pd.testing.assert_frame_equal(found[gappy.columns], gappy)
    np.testing.assert_array_equal(found["population"], fit.predict(gappy))
    own = fit.predict(gappy) if name in ("qif", "scm") else fit.predict(gappy, "subject")
    np.testing.assert_allclose(found["fitted"], own)
    np.testing.assert_array_equal(found["residual"], found["y"] - found["fitted"])
    monkeypatch.setattr(row_runner, "_BATCH_ROWS", 40)
    with settings(partition_size="6kB"):
        pd.testing.assert_frame_equal(fit.augment(gappy), found, rtol=1e-9)
        assert fit.augment(gappy, tmp_path / "out.parquet") is None
    assert_same_rows(read(tmp_path / "out.parquet"), found)


def test_the_numbers_are_lme4s(sleep):
    """`m <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)`: `predict(m, re.form = NA)`, `fitted`, `resid`."""
    first = dlong.lmm(SLEEP, sleep).augment(sleep).iloc[0]
    np.testing.assert_allclose(first[COMPUTED], [251.40510, 253.66366, -4.10366], atol=2e-4)


def test_rows_that_lack_a_value_stay(gappy, model):
    found = model.augment(gappy)
    lacks = gappy[["x", "arm"]].isna().any(axis=1)
    assert found["population"].isna().equals(lacks)
    assert found["fitted"].isna().equals(lacks | gappy["id"].isna())
    assert found["residual"].count() == model.n_obs


def in_files(table, folder, ending):
    folder.mkdir()
    for k, rows in enumerate(np.array_split(np.arange(len(table)), 5)):
        getattr(table.iloc[rows], f"to_{ending}")(folder / f"{k}.{ending}", index=False)
    return folder


def in_store(table, folder):
    dlong.ingest(table, folder, subject="id")
    return folder


def in_database(table, path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        table.to_sql("visits", connection, index=False)
    return f"sqlite:///{path}"


SOURCES = {
    "pandas": lambda table, path: table,
    "arrow": lambda table, path: pa.Table.from_pandas(table),
    "dask": lambda table, path: dd.from_pandas(table, npartitions=3, sort=False),
    "parquet": lambda table, path: in_files(table, path, "parquet"),
    "csv": lambda table, path: in_files(table, path, "csv"),
    "store": in_store,
    "database": in_database,
}


@pytest.mark.parametrize("is_grouped", [True, False])
@pytest.mark.parametrize("source", SOURCES)
def test_every_source(source, is_grouped, gappy, model, tmp_path):
    table = gappy.assign(id=gappy["id"].map("P{:04.0f}".format, na_action="ignore"))
    table = (table.sort_values("id", kind="stable") if is_grouped else table).reset_index(drop=True)
    expected, data = model.augment(table), SOURCES[source](table, tmp_path / "data")
    with settings(partition_size="6kB"):
        model.augment(data, tmp_path / "folder")
        model.augment(data, tmp_path / "one.csv")
        model.random_effects(data, covariance=True, out=tmp_path / "effects.parquet")
        found = model.augment(data)
    assert len(list((tmp_path / "folder").iterdir())) > 2
    for name in ("folder", "one.csv"):
        assert_same_rows(read(tmp_path / name), expected)
    assert_same_rows(found, expected)
    if source != "store":
        np.testing.assert_allclose(found["t"], table["t"])
    if is_grouped and source not in ("store", "database"):
        np.testing.assert_allclose(read(tmp_path / "one.csv")["t"], table["t"])
    effects = model.random_effects(table, covariance=True).reset_index()
    assert_same_rows(read(tmp_path / "effects.parquet"), effects, ["id"])


@pytest.mark.parametrize("name", ["a.tsv", "a.csv.gz", "a.b.PARQUET"])
def test_other_endings(name, gappy, model, tmp_path):
    with settings(partition_size="6kB"):
        model.augment(gappy, tmp_path / name)
    assert_same_rows(read(tmp_path / name), model.augment(gappy))


def test_a_wide_table(sleep, tmp_path):
    fit, table = dlong.lmm(SLEEP, sleep), sleep.pivot(index="Subject", columns="Days", values="Reaction")
    table.add_prefix("rt").reset_index().to_parquet(path := tmp_path / "wide.parquet", row_group_size=5)
    data = dlong.wide(path, {"Reaction": "rt"}, "Days")
    with settings(partition_size="1kB"):
        pd.testing.assert_frame_equal(fit.augment(data), fit.augment(sleep), check_dtype=False)
        fit.augment(data, tmp_path / "out.csv")
    pd.testing.assert_frame_equal(read(tmp_path / "out.csv"), fit.augment(sleep), check_dtype=False)
    with refused("would change the data"):
        fit.augment(data, path, overwrite=True)


@hypothesis.given(st.permutations(range(30)), st.integers(1, 12), st.sampled_from(["200B", "500B", "1MB"]))
def test_no_order_and_no_cut_changes_a_row(model, order, batch, size):
    table = make_trial(12, seed=3).head(30)
    expected, shuffled = model.augment(table), table.iloc[order]
    with pytest.MonkeyPatch.context() as patch, settings(partition_size=size):
        patch.setattr(row_runner, "_BATCH_ROWS", batch)
        pd.testing.assert_frame_equal(model.augment(shuffled).sort_index(), expected, rtol=1e-9)


IDS = {
    "int16": lambda ids: pa.array(ids, pa.int16()),
    "float": lambda ids: pa.array(ids, pa.float64()),
    "long": lambda ids: pa.array([2**63 + own for own in ids], pa.uint64()),
    "padded": lambda ids: pa.array([f" {own:04}" for own in ids]),
    "decimal": lambda ids: pa.array([10**20 + own for own in ids], pa.decimal128(25)),
    "bytes": lambda ids: pa.array([b"\xff" + uuid.UUID(int=own).bytes[1:] for own in ids], pa.binary(16)),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_keep_their_spelling_and_type(kind, trial, model, tmp_path):
    table = pa.Table.from_pandas(trial).set_column(0, "id", ids := IDS[kind](trial["id"].tolist()))
    model.augment(table, tmp_path / "rows.parquet")
    model.predict(table, out=tmp_path / "predicted.parquet")
    model.random_effects(table, out=tmp_path / "effects.parquet")
    model.random_effects(table, out=tmp_path / "effects.csv")
    for name, expected in (("rows", ids), ("predicted", ids), ("effects", ids.unique())):
        assert pq.read_table(tmp_path / f"{name}.parquet")["id"].combine_chunks().equals(expected)
    assert pd.read_csv(tmp_path / "effects.csv", dtype=str)["id"].nunique() == 80


def test_ids_that_are_loose_or_in_two_columns(sleep, tmp_path):
    fit = dlong.lmm(SLEEP, sleep)
    spelt = sleep.assign(Subject=[f"P-0{own}" if k % 2 else f"p{own}" for k, own in enumerate(sleep["Subject"])])
    fit.augment(dlong.read(spelt, ids="loose"), tmp_path / "loose.csv")
    assert read(tmp_path / "loose.csv")["Subject"].tolist() == spelt["Subject"].tolist()
    np.testing.assert_allclose(read(tmp_path / "loose.csv")["fitted"], fit.augment(sleep)["fitted"])
    table = sleep.assign(site=np.where(sleep["Subject"] < 340, "a:b", "c"), no=sleep["Subject"] % 100)
    fit = dlong.lmm("Reaction ~ Days + site + (1 | site:no)", table)
    assert list(fit.augment(table)) == ["site", "no", "Reaction", "Days", *COMPUTED]
    fit.random_effects(table, out=tmp_path / "effects.parquet")
    assert read(tmp_path / "effects.parquet").iloc[0, :2].tolist() == ["a:b", 8]


@pytest.mark.parametrize("name", ["out.parquet", "out"])
def test_partitions_of_different_types_are_written_in_one(name, trial, model, tmp_path):
    parts = [trial[trial["id"] % 4 == k] for k in range(4)]
    parts[0] = parts[0].assign(x=None, t=parts[0]["t"].round().astype(int))
    parts[1] = parts[1].assign(t=parts[1]["t"].round().astype(int))
    parts[3] = parts[3].assign(id="n" + parts[3]["id"].astype(str))
    paths = [tmp_path / f"{k}.parquet" for k in range(4)]
    for part, path in zip(parts, paths, strict=True):
        part.to_parquet(path, index=False)
    with settings(partition_size="4kB"):
        model.augment(paths, tmp_path / name)
    whole = pd.concat(parts).astype({"id": str, "x": float})
    assert_same_rows(read(tmp_path / name), model.augment(whole), ["id", "y"])


def test_the_users_own_column_gives_way(sleep, tmp_path):
    table = sleep.rename(columns={"Days": "population"}).assign(population_=1, fitted="mine")
    fit = dlong.lmm("Reaction ~ population + (1 | Subject)", table)
    names = ["Subject", "Reaction", "population__", "population_", *COMPUTED]
    with warned("`population` of its own. In the result that is `population__`"):
        found = fit.augment(table, keep="population_")
    with warned("`population` of its own"):
        fit.augment(table, tmp_path / "out.csv", keep="population_")
    assert list(found) == list(read(tmp_path / "out.csv")) == names
    assert found["population__"].tolist() == sleep["Days"].tolist()
    np.testing.assert_array_equal(found["population"], fit.predict(table))


def test_a_transformed_outcome_dates_and_an_index_of_ids(sleep, tmp_path):
    table = sleep.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(sleep["Days"], "D")).set_index("Subject")
    fit = dlong.lmm('log(Reaction) ~ days(day, "2020-01-01") + (1 | Subject)', table)
    found = fit.augment(table)
    assert list(found) == ["Subject", "Reaction", "day", *COMPUTED]
    np.testing.assert_allclose(found["fitted"] + found["residual"], np.log(table["Reaction"]))
    fit.augment(table, tmp_path / "out.parquet")
    assert_same_rows(read(tmp_path / "out.parquet"), found.reset_index(drop=True), ["Subject", "day"])


def test_a_marginal_model_is_on_the_outcomes_scale():
    table = make_series("binomial")
    fit = dlong.qif("I(y > 0) ~ t + arm", table, "id", "t", "binomial", "independence")
    found = fit.augment(table)
    np.testing.assert_allclose(found["residual"], table["y"] - fit.predict(table))
    assert fit.augment(table.drop(columns=["y", "id"]))["fitted"].equals(found["fitted"])


def test_a_level_that_only_dropped_rows_have(trial):
    table = trial.assign(arm=trial["arm"].mask(trial["id"] == 3, "z"), y=trial["y"].mask(trial["id"] == 3))
    fit = dlong.lmm(TRIAL, table)
    with warned("Some rows that lack a value have a level"):
        found = fit.augment(table)
    assert found["population"].isna().equals(trial["id"] == 3)
    with refused("level `z`, which the fit never saw"):
        fit.augment(table.assign(y=trial["y"]))


@pytest.mark.parametrize("size", ["150B", "800B", "1MB"])  # a shuffle, a search for the subjects, and one task
@pytest.mark.parametrize("name", ["lmm", "nglmm"])
def test_a_forecast_from_observed_rows(name, size, trial, tmp_path):
    fit, later = FITS[name](early := trial[trial["t"] < 3]), trial[trial["t"] >= 3]
    later = later[later["id"].isin(early["id"]) & (later["id"] % 2 == 0)]
    with warned("lacks the outcome `y`.*`observed=`"):
        assert fit.augment(later.drop(columns="y"))["fitted"].isna().all()
    expected = fit.augment(pd.concat([later.assign(y=np.nan), early]))["fitted"][: len(later)]
    early.to_csv(path := tmp_path / "early.csv")  # whose ids are text
    with settings(partition_size=size):
        np.testing.assert_allclose(fit.augment(later.drop(columns="y"), observed=path)["fitted"], expected)
        fit.predict(later, "subject", observed=path, out=tmp_path / "out.csv", keep="y")
        with warned(r"^(\d+) of \1 subjects.* is spelt `0\d+` there"):
            fit.predict(later, "subject", observed=early.assign(id="0" + early["id"].astype(str)))
    found = read(tmp_path / "out.csv")[["id", "t", "y", "estimate"]]
    assert_same_rows(found, later[["id", "t", "y"]].assign(estimate=expected))


def test_a_track_has_the_users_ids(trial, tmp_path):
    fit, table = FITS["nglmm"](trial), trial.astype({"id": "int32"})
    with settings(partition_size="3kB"):
        fit.track(table, out=tmp_path / "track.tsv")
        fit.track(table, out=tmp_path / "track.parquet")
    assert (tmp_path / "track.parquet").is_dir()
    assert read(tmp_path / "track.parquet")["id"].dtype == "int32"
    for name in ("track.tsv", "track.parquet"):
        assert_same_rows(read(tmp_path / name), fit.track(table))


@pytest.mark.parametrize("name", FITS)
def test_no_rows_and_no_complete_row(name, trial, tmp_path):
    with warnings.catch_warnings(action="ignore", category=dlong.DlongWarning):
        fit = FITS[name](trial)
    for table in (trial[:0], trial.assign(x=np.nan)):
        fit.augment(table, tmp_path / "out", overwrite=True)
        for found in (fit.augment(table), read(tmp_path / "out")):
            assert (len(found), found["fitted"].count()) == (len(table), 0)
        assert not fit.predict(table, interval="confidence")["conf_low"].count()
        if name not in ("qif", "scm"):
            assert not len(fit.random_effects(table, covariance=True))
            assert not fit.predict(table, "subject", interval="prediction")["conf_low"].count()


def test_the_input_is_never_replaced(trial, model, tmp_path):
    trial.to_csv(file := tmp_path / "a.csv")
    (tmp_path / "link.csv").symlink_to(file)
    model.augment(trial, folder := tmp_path / "parts")
    store, database = in_store(trial, tmp_path / "store"), in_database(trial, tmp_path / "db.csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    cases = [(file, file), (file, tmp_path / "link.csv"), (f"{tmp_path}/a*.csv", f"{folder}/../a.csv")]
    cases += [(folder, folder), (f"{folder}/*.parquet", folder), (folder, folder / "more.parquet")]
    cases += [(store, store / "a.csv"), (database, tmp_path / "db.csv"), (dlong.read(file, na=-99), f"file://{file}")]
    cases += [(dd.read_parquet(folder).query("t > 0"), folder)]
    for data, out in cases:
        with refused("would change the data that is read"):
            model.augment(data, out, overwrite=True)
    with refused("would change the data that is read"):
        model.predict(trial, "subject", observed=file, out=file, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out"])
def test_a_failure_leaves_the_old_output(name, trial, model, tmp_path):
    model.augment(trial, out := tmp_path / name)
    with refused("exists. Replace it with `overwrite=True`"):
        model.augment(trial, out)
    with settings(partition_size="2kB"), refused("never saw"):
        model.augment(trial.assign(arm=trial["arm"].mask(trial["id"] == 80, "z")), out, overwrite=True)
    assert (list(tmp_path.iterdir()), len(read(out))) == ([out], len(trial))
    model.augment(trial[:9], out, overwrite=True)
    assert len(read(out)) == 9


def test_what_is_refused(trial, model, tmp_path):
    for method in (model.augment, model.predict, model.random_effects):
        with refused("stay at its sites.*`dlong.load`"):
            method("study.toml")
    with refused("must end in .parquet"):
        model.augment(trial, tmp_path / "out.xlsx")
    with refused("`out` must be the path"):
        model.augment(trial, True)
    with refused("no column `wieght`"):
        model.augment(trial, keep=["wieght"])
    with refused("`keep` names columns to write"):
        model.predict(trial, keep="weight")
    assert not list(tmp_path.iterdir())


def test_on_a_cluster(gappy, model, tmp_path):
    distributed = pytest.importorskip("distributed")
    data, expected = in_files(gappy, tmp_path / "data", "parquet"), model.augment(gappy)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster),
        settings(partition_size="6kB"),
    ):
        for name in ("out", "out.parquet", "out.csv"):
            model.augment(data, tmp_path / name)
            assert_same_rows(read(tmp_path / name), expected)
        np.testing.assert_allclose(model.augment(data)["fitted"], expected["fitted"])
        with warned("1 of 148 subjects"), settings(partition_size="3kB"):
            found = model.predict(gappy, "subject", observed=data, interval="prediction")
    pd.testing.assert_frame_equal(found, model.predict(gappy, "subject", interval="prediction"), rtol=1e-6)


def test_kept_columns_of_a_text_file_are_written_as_they_are_spelt(sleep, tmp_path):
    keys = {"sample": [f"{k:05}" for k in range(180)], "barcode": [str(10**19 + k) for k in range(180)]}
    table = sleep.assign(**keys, visit=[f"1.{day + 1}" for day in sleep["Days"]])
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    fit, names = dlong.lmm("Reaction ~ Days + (Days | Subject)", path), ["sample", "barcode", "visit"]
    fit.augment(path, tmp_path / "augmented.csv", keep=[*names, "Days"])
    fit.predict(path, out=tmp_path / "predicted.parquet", keep=names)
    for found in (pd.read_csv(tmp_path / "augmented.csv", dtype=str), pd.read_parquet(tmp_path / "predicted.parquet")):
        assert found[names].to_numpy().tolist() == table[names].to_numpy().tolist()
