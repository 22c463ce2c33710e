"""A row group that is too large to hold is entered at its pages."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TRIAL, assert_same, make_trial, refused, settings

import dlong
from dlong.data import parquet_pieces
from dlong.data.columns import concatenate, normalise
from dlong.data.pieces import Request
from dlong.data.sources import open_source
from dlong.engine import cache

ROWS = 3000


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    gaps = rng.random(ROWS) < 0.2
    columns = {
        "id": [f"P{k:04}" + "x" * 400 * int(k == 5) for k in np.arange(ROWS) // 7],
        "double": pa.array(rng.normal(size=ROWS), mask=gaps),
        "single": rng.normal(size=ROWS).astype(np.float32),
        "late": pa.array(np.arange(ROWS), mask=np.arange(ROWS) < 2000),
        "flag": pa.array(rng.random(ROWS) < 0.5, mask=np.roll(gaps, 1)),
        "text": rng.choice(["a", "bb", "ccc"], ROWS),
        "level": pa.DictionaryArray.from_arrays(rng.integers(1, 3, ROWS), ["z", "y", "x"], ordered=True),
        "when": np.datetime64("2020-01-01", "us") + rng.integers(0, 10**13, ROWS),
    }
    return pa.table(columns)


def read_in_pieces(path, names, piece_bytes):
    request = Request(tuple(names), "id", piece_bytes, largest_bytes=piece_bytes)
    return open_source(path).plan(request), request


@given(
    options=st.fixed_dictionaries(
        {
            "data_page_version": st.sampled_from(["1.0", "2.0"]),
            "compression": st.sampled_from(["none", "snappy", "zstd"]),
            "use_dictionary": st.booleans(),
            "dictionary_pagesize_limit": st.sampled_from([100, 1 << 20]),
            "write_batch_size": st.sampled_from([37, 256, 5000]),
            "write_statistics": st.booleans(),
            "write_page_checksum": st.booleans(),
            "write_page_index": st.booleans(),
            "row_group_size": st.sampled_from([ROWS, 1700]),
        }
    ),
    piece_bytes=st.integers(9_000, 60_000),
)
def test_the_pieces_are_the_table(table, tmp_path_factory, options, piece_bytes):
    pq.write_table(table, path := tmp_path_factory.mktemp("pages") / "a.parquet", data_page_size=300, **options)
    plan, request = read_in_pieces(path, table.column_names[1:], piece_bytes)
    assert not plan.streams
    assert max(piece.nbytes for piece in plan.pieces) <= 1.01 * piece_bytes
    found, expected = [piece.get() for piece in plan.pieces], normalise(pq.read_table(path), request, ["level"])
    assert [len(own) for own in found] == [piece.rows for piece in plan.pieces]
    assert concatenate(found).to_pydict() == expected.to_pydict()
    if options["use_dictionary"]:  # without one, no file has the levels' order
        assert all(own.field("level").metadata == expected.field("level").metadata for own in found)
    assert plan.pieces[-1].ids().to_pylist() == found[-1].column(-1).to_pylist()


def test_other_encodings_and_another_writer(table, tmp_path):
    encodings = {"id": "DELTA_BYTE_ARRAY", "late": "DELTA_BINARY_PACKED", "double": "BYTE_STREAM_SPLIT", "flag": "RLE"}
    options = {"use_dictionary": False, "column_encoding": encodings, "data_page_size": 300, "write_batch_size": 100}
    pq.write_table(table, tmp_path / "arrow.parquet", **options)
    pytest.importorskip("polars").from_arrow(table).write_parquet(tmp_path / "polars.parquet", data_page_size=500)
    for path in tmp_path.iterdir():
        plan, request = read_in_pieces(path, ["double", "late", "flag", "text"], 10_000)
        assert concatenate([piece.get() for piece in plan.pieces]).to_pydict() == normalise(table, request).to_pydict()


@pytest.fixture
def one_group(tmp_path):
    (table := make_trial(8000)).to_parquet(path := tmp_path / "a.parquet", data_page_size=4000, use_dictionary=False)
    return table, path


def test_a_fit_needs_no_scratch_file(one_group, monkeypatch):
    table, path = one_group
    expected = dlong.wiser(TRIAL, table, "~ t")
    monkeypatch.setattr(cache._Account, "write", None)
    with settings(memory="4MB"):
        assert_same(expected, dlong.wiser(TRIAL, path, "~ t"))
        np.testing.assert_allclose(expected.predict(path, "subject"), expected.predict(table, "subject"), rtol=1e-9)


def test_pages_too_large_to_skip_are_streamed_once(one_group, monkeypatch):
    table, path = one_group
    table.to_parquet(path)
    monkeypatch.setattr(parquet_pieces, "_USUAL_PAGE_ROWS", 100)
    assert read_in_pieces(path, ["y"], 50_000)[0].streams
    with settings(memory="4MB"):
        assert_same(dlong.lmm(TRIAL, table), dlong.lmm(TRIAL, path))


@pytest.mark.parametrize("skip", [0, 1, 3, 6])
def test_a_damaged_header_is_named(one_group, skip):
    _, path = one_group
    start, content = pq.read_metadata(path).row_group(0).column(4).data_page_offset, bytearray(path.read_bytes())
    content[start + skip : start + skip + 3] = b"\xff\x7f\xff"
    path.write_bytes(content)
    with settings(memory="4MB"), refused("a.parquet cannot be read as Parquet"):
        dlong.lmm(TRIAL, path)


def test_ids_that_stand_in_the_folders_names(tmp_path):
    table = make_trial(4, longest=4000)
    table[["id", "weight", "t", "y"]].to_parquet(tmp_path / "a", partition_cols=["id"], index=False, data_page_size=999)
    with settings(partition_size="4kB"):
        assert_same(dlong.lmm("y ~ t + (1 | id)", table), dlong.lmm("y ~ t + (1 | id)", tmp_path / "a"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_with_the_path_of_a_structs_field(tmp_path, order):
    table = make_trial(2000)
    named = [("a.b", table["x"]), ("a", pa.StructArray.from_arrays([pa.array(table["t"])], ["b"]))][::order]
    pq.write_table(pa.table({"id": table["id"], "y": table["y"], **dict(named)}), path := tmp_path / "a.parquet")
    with settings(partition_size="20kB"):
        assert_same(
            dlong.lmm(formula := "y ~ `a.b` + (1 | id)", table.rename(columns={"x": "a.b"})), dlong.lmm(formula, path)
        )
