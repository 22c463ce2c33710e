"""Rows that lie by date: whatever they hold, each subject's come together, whole and in their order."""

import datetime
import decimal
import itertools
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TRIAL, assert_identical, assert_same, make_trial, refused, settings

import dlong
from dlong.data import grouping, parquet_pieces, records
from dlong.data.columns import TEXT, concatenate
from dlong.data.frames import TablePiece
from dlong.data.pieces import IDS
from dlong.engine import shuffle
from dlong.engine.dask_runner import DaskRunner
from dlong.engine.executor import open_executor

TEXTS = st.text(max_size=40)
KINDS = {
    pa.float64(): st.floats(allow_nan=False),
    pa.float32(): st.floats(allow_nan=False, width=32),
    pa.int16(): st.integers(-9, 9),
    pa.uint8(): st.integers(0, 255),
    pa.bool_(): st.booleans(),
    pa.date32(): st.dates(),
    pa.timestamp("us", "UTC"): st.datetimes(timezones=st.just(datetime.UTC)),
    pa.null(): st.none(),
    pa.string(): TEXTS,
    pa.large_binary(): st.binary(max_size=20),
    pa.binary(3): st.binary(min_size=3, max_size=3),
    pa.decimal128(20, 0): st.integers(0, 10**19).map(decimal.Decimal),
    pa.uuid(): st.uuids().map(lambda own: own.bytes),
    pa.list_(pa.int64()): st.lists(st.integers(0, 9), max_size=2),
    TEXT: st.sampled_from(["", "a", "b", "é", "a long label of several words"]),
}
ID_KINDS = {
    pa.int64(): st.integers(-3, 3) | st.sampled_from([2**63 - 1, -(2**63)]),
    pa.float64(): st.sampled_from([0.5, 1.0, 2.25]),
    pa.large_string(): st.sampled_from(["", "7", "07", "P0000000", "P00000001", "x" * 16, "x" * 17, "ü" * 90]),
}


def regrouped(tables, count, **options):
    with open_executor("") as executor:
        found = shuffle.shuffle([TablePiece(table) for table in tables], count, executor, **options)
        tables = [piece.get() for piece in found.pieces]
    assert [len(table) for table in tables] == found.rows
    return tables


def by_subject(tables):
    """Each subject's rows, which must all be in one table."""
    found = {}
    for table in tables:
        table.validate(full=True)
        own = {}
        for row in table.to_pylist():
            own.setdefault(row[IDS], []).append(row)
        assert found.keys() & own.keys() <= {None}
        found |= own | {None: sorted([*found.get(None, []), *own.get(None, [])], key=lambda row: row["row"])}
    return found


@given(st.data(), st.integers(1, 7), st.sampled_from([1, 2, 1024]), st.sampled_from(["1GB", "4MB"]))
def test_any_columns_arrive_as_they_were(data, count, most_runs, memory):
    kinds = data.draw(st.lists(st.sampled_from(list(KINDS)), max_size=10))
    rows, id_kind = data.draw(st.integers(0, 30)), data.draw(st.sampled_from(list(ID_KINDS)))

    def column(values, kind):
        return pa.array(data.draw(st.lists(values | st.none(), min_size=rows, max_size=rows)), kind)

    columns = {f"`verbatim`{k}": column(KINDS[kind], kind) for k, kind in enumerate(kinds)}
    table = pa.table({**columns, IDS: column(ID_KINDS[id_kind], id_kind), "row": np.arange(rows)})
    cuts = [0, *sorted(data.draw(st.lists(st.integers(0, rows), max_size=5))), rows]
    with pytest.MonkeyPatch.context() as patch, settings(memory=memory):
        patch.setattr(shuffle, "_MOST_RUNS", most_runs)
        patch.setattr(shuffle, "_MOST_BRANCHES", 2)
        if memory == "4MB":
            patch.setattr("dlong.engine.cache.EARLY_SHARE", 0.0)
        found = regrouped([table.slice(a, b - a) for a, b in itertools.pairwise(cuts)], count)
    assert all(own.schema == table.schema for own in found)
    assert by_subject(found) == by_subject([table])
    for own in found:
        assert grouping.group(own[IDS].drop_null()).order is None


def test_pieces_that_differ_in_types_and_labels_are_conformed():
    def labels(*values):
        return pa.array(values, pa.string()).dictionary_encode()

    many = [f"code {k}" for k in range(300)]
    tables = [
        pa.table({"x": pa.array([1, 2], pa.int32()), "f": labels("a", "b"), IDS: [7, 8]}),
        pa.table({"x": pa.nulls(2), "f": pa.nulls(2), IDS: pa.nulls(2)}),
        pa.table(
            {"x": pa.array([0.2] * 300, pa.float32()), "f": labels(*many), IDS: pa.array(["7"] * 300, "large_string")}
        ),
        pa.table({"x": [0.5], "f": labels("c"), IDS: [8]}),
    ]
    starts = np.cumsum([0, *map(len, tables)])
    tables = [
        own.append_column("row", pa.array(start + np.arange(len(own))))
        for own, start in zip(tables, starts, strict=False)
    ]
    assert by_subject(regrouped(tables, 3)) == by_subject([concatenate(tables)])


def test_labels_with_one_code_stay_apart_and_keep_their_declared_order(monkeypatch):
    monkeypatch.setattr(records, "_codes", lambda labels: np.array([len(own) for own in labels.to_pylist()], np.uint32))
    field = pa.field("f", TEXT, metadata={"order": "[]"})
    columns = [
        pa.DictionaryArray.from_arrays(pa.array([1], pa.int32()), own) for own in (["never", "zz"], ["never", "aa"])
    ]
    tables = [pa.table([own, [1]], pa.schema([field, (IDS, pa.int64())])) for own in columns]
    (found,) = regrouped(tables, 1)
    assert (found["f"].to_pylist(), found["f"].chunk(0).dictionary.to_pylist()) == (["zz", "aa"], ["never", "zz", "aa"])


def colliding_ids():
    """Two texts of sixteen bytes with one hash. The second half undoes what the first halves differ by."""

    def mixed(value):
        value = (value ^ value >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        return (value ^ value >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)

    firsts = np.array([f"{k:08}" for k in range(200_000)], "S8").view(np.uint64)
    states = mixed(mixed(np.array([16], np.uint64)) ^ firsts)
    seconds = (states ^ states[0] ^ np.array([b"AAAAAAAA"], "S8").view(np.uint64)).view(np.uint8).reshape(-1, 8)
    usable = np.flatnonzero(((seconds > 47) & (seconds < 123) & (seconds != 92)).all(axis=1))[:2]
    return [(firsts[k].tobytes() + seconds[k].tobytes()).decode() for k in usable]


def test_two_ids_with_one_hash_stay_two_subjects(tmp_path):
    first, second = colliding_ids()
    assert first != second
    assert len(set(grouping.id_keys(pa.chunked_array([[first, second]], pa.large_string())))) == 1
    table = make_trial(5000)
    expected, ids = dlong.lmm(TRIAL, table), table["id"].astype(str).replace({"2": first, "3": second})
    for k, rows in enumerate([table.assign(id=ids), table.assign(id=ids).sort_values("t")]):
        rows.to_parquet(path := tmp_path / f"{k}.parquet", row_group_size=5000)
        assert_same(expected, dlong.lmm(TRIAL, rows))
        with settings(partition_size="600kB"):
            assert_same(expected, dlong.lmm(TRIAL, path))


@given(st.lists(st.integers(0, 12), min_size=1, max_size=30), st.sampled_from([int, str]), st.integers(0, 30))
def test_the_kernels_group_ids_as_arrow_does(values, kind, cut):
    values = [value if kind is int else "P" * value for value in values]
    ids = pa.chunked_array([values[:cut], values[cut:]], pa.int64() if kind is int else pa.large_string())
    expected = grouping.group(ids)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouping, "_LEAST_FOR_KERNELS", 0)
        np.testing.assert_equal(tuple(grouping.group(ids)), tuple(expected))


@pytest.fixture(scope="module")
def visits():
    table = make_trial(1500).sort_values("t", kind="stable")
    return table.assign(id=[uuid.UUID(int=k).hex[16:] + "x" for k in table["id"]], day=(table["t"] * 15).astype(int))


@pytest.fixture(scope="module")
def daily(visits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("daily")
    for day, rows in visits.groupby("day"):
        rows.to_parquet(folder / f"{day}.parquet", index=False)
    return folder


def test_files_by_date_are_read_once_and_normalised_together(visits, daily, monkeypatch):
    calls, passes = [], []
    for owner, name, seen in ((parquet_pieces, "normalise", calls), (records, "unpack", passes)):
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *given, real=real, seen=seen: (seen.append(len(own := real(*given))), own)[1]
        )
    with settings(partition_size="80kB"):
        fit = dlong.lmm(TRIAL, daily)
    assert len(calls) < 12
    assert len(visits) < sum(calls) < 1.6 * len(visits)  # the ids of two pieces are read first
    assert len(visits) < sum(passes) <= len(visits) + 2000  # the scan rides on the shuffle
    assert_same(fit, expected := dlong.lmm(TRIAL, visits))
    assert fit.rounds == expected.rounds


@pytest.mark.filterwarnings("ignore:The constants of")
def test_the_scan_on_the_way_finds_what_a_round_does(visits, tmp_path):
    table = visits.assign(arm=visits["arm"].mask(np.arange(len(visits)) % 50 == 0))
    table.iloc[:3, table.columns.get_indexer(["arm", "x"])] = ["lost", np.nan]
    table.iloc[3:6, table.columns.get_indexer(["arm", "id"])] = ["nobody's", None]
    table.to_parquet(path := tmp_path / "a.parquet", row_group_size=900)
    formula = "y ~ ns(t, df=3) + scale(x) + arm + (1 | id)"
    with settings(partition_size="40kB"):
        assert_same(dlong.lmm(formula, table), dlong.lmm(formula, path))
        with refused(r"`log\(x\)` is infinite"):
            dlong.lmm("y ~ log(x) + arm + (1 | id)", path)
        table.assign(x=np.nan).to_parquet(path, row_group_size=900)
        with refused(f"{len(table):,} lack `x`"):
            dlong.lmm(TRIAL, path)


def test_a_fit_that_resumes_before_its_scan_has_the_same_bits(daily, tmp_path, monkeypatch):
    with settings(partition_size="80kB"):
        expected = dlong.lmm(TRIAL, daily)
        with settings(journal=tmp_path):
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
                patch.setattr(DaskRunner, "reduce", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt))
                dlong.lmm(TRIAL, daily)
            assert_identical(expected, dlong.lmm(TRIAL, daily))


def test_runs_on_disk_are_read_where_the_kernel_cannot(daily, monkeypatch):
    with settings(partition_size="80kB"):
        expected = dlong.lmm(TRIAL, daily)
        monkeypatch.setattr(shuffle, "collect", lambda *_: False)
        monkeypatch.setattr("dlong.engine.cache.EARLY_SHARE", 0.0)
        monkeypatch.setattr("dlong.engine.cache._FILE_BYTES", 1)
        assert_identical(expected, dlong.lmm(TRIAL, daily))


def test_ingest_takes_the_same_path(visits, daily, tmp_path):
    with settings(partition_size="80kB"):
        assert dlong.ingest(daily, tmp_path / "store", "id", "t") == (1500, len(visits))
    assert_same(dlong.lmm(TRIAL, visits), dlong.lmm(TRIAL, tmp_path / "store"))


def test_small_files_keep_a_declared_order_and_their_own_types(visits, tmp_path):
    table = visits.assign(arm=pd.Categorical(visits["arm"], ["c", "a", "b"]), x=visits["x"].round())
    for day, rows in table.groupby("day"):
        pq.write_table(
            pa.Table.from_pandas(rows.astype({"x": int} if day % 7 == 0 else {})), tmp_path / f"{day}.parquet"
        )
    with settings(partition_size="80kB"):
        assert_same(dlong.lmm(TRIAL, table), dlong.lmm(TRIAL, tmp_path))


@pytest.mark.parametrize("early", [None, ["c", "a", "b"]])
def test_files_that_disagree_on_an_order_give_one_reference_level(visits, tmp_path, early):
    for day, rows in visits.groupby("day"):
        order = early if day < 20 else ["b", "c", "a"]
        rows.assign(arm=pd.Categorical(rows["arm"], order) if order else rows["arm"]).to_parquet(
            tmp_path / f"{day}.parquet"
        )
    expected = dlong.lmm(TRIAL, tmp_path)
    for size in ("20kB", "80kB"):
        with settings(partition_size=size):
            assert_same(expected, dlong.lmm(TRIAL, tmp_path))


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_without_a_dictionary(visits, tmp_path, encoding):
    options = {"use_dictionary": False, "column_encoding": {"arm": encoding}, "data_page_size": 999}
    visits.to_parquet(path := tmp_path / "a.parquet", **options)
    for size in ("20kB", "64MB"):
        with settings(partition_size=size):
            assert_same(dlong.lmm(TRIAL, visits), dlong.lmm(TRIAL, path))
