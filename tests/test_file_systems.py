"""Which files a path names, and what the limits and habits of operating systems do to reading and writing them."""

import errno
import mmap
import os
import sys

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TRIAL, assert_same, make_trial, refused, run_python, settings

import dlong
from dlong import atomic
from dlong.data import mapping, store
from dlong.data.files import find
from dlong.engine import cache

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limits or permissions")
TREE = [
    "part-2.parquet",
    "part-10.parquet",
    "_old.parquet",
    "._part-2.parquet",
    "~$part-2.parquet",
    "_SUCCESS",
    "Thumbs.db",
    "arm=a/part-0.parquet",
    "arm=a/_temporary/0/part-0.parquet",
    "_site=b/part-0.parquet",
    "_temporary/0/part-0.parquet",
    "_temporary/0/_temporary/part-1.parquet",
    ".spark-staging/part-0.parquet",
    "$RECYCLE.BIN/part-0.parquet",
]
VISIBLE = ["_site=b/part-0.parquet", "arm=a/part-0.parquet", "part-2.parquet", "part-10.parquet"]


@pytest.mark.parametrize("protocol", ["file", "memory"])
@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", VISIBLE),
        ("**/*.parquet", ["_old.parquet", *VISIBLE]),
        ("**", ["_old.parquet", *VISIBLE]),
        ("*", ["_old.parquet", *VISIBLE[2:]]),
        ("*/*", VISIBLE[:2]),
        ("_temporary/**/*.parquet", ["_temporary/0/part-0.parquet"]),
        ("_temp*/?/*.parquet", ["_temporary/0/part-0.parquet"]),
        ("*/_temporary/*/*", ["arm=a/_temporary/0/part-0.parquet"]),
        (".*/part-[0-9].parquet", [".spark-staging/part-0.parquet"]),
    ],
)
def test_no_wildcard_names_what_is_hidden(tmp_path, protocol, pattern, expected):
    system = fsspec.filesystem(protocol)
    root = system._strip_protocol(f"{tmp_path.as_posix()}/_exports/.today")
    for name in TREE:
        system.makedirs(f"{root}/{name}".rpartition("/")[0], exist_ok=True)
        system.pipe_file(f"{root}/{name}", b"x")
    assert [file.path[len(root) + 1 :] for file in find([f"{protocol}://{root}/{pattern}"], None)] == expected


def test_a_folder_that_cannot_be_listed_is_not_passed_over(trial, tmp_path, monkeypatch):
    for name in ("open", "shut", "_temporary"):
        (tmp_path / name).mkdir()
        trial.to_parquet(tmp_path / name / "a.parquet")
    real = os.scandir

    def scandir(path):
        if str(path).endswith(("shut", "_temporary")):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    for path in (tmp_path, tmp_path / "*/*.parquet"):
        with refused("Permission denied, at .*shut"):
            dlong.read(path)
    assert dlong.lmm(TRIAL, tmp_path / "o*/*.parquet").n_obs == len(trial)


@posix
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_new_permissions_and_links_are_no_change_but_another_file_is(trial, tmp_path, suffix):
    for name in ("a", "b"):
        getattr(trial, f"to_{suffix}")(tmp_path / f"{name}.{suffix}")
    path, other = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    opened, before = dlong.read(path), path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.chmod(0o440)
    os.link(path, tmp_path / "backup")
    assert_same(dlong.lmm(TRIAL, trial), dlong.lmm(TRIAL, opened))
    os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
    other.replace(path)
    with refused("changed while it was being read"):
        dlong.lmm(TRIAL, opened)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's file systems tell of such a change")
def test_a_journal_is_not_used_for_a_file_that_was_edited_and_backdated(trial, tmp_path):
    trial.to_csv(path := tmp_path / "a.csv", index=False)
    before = path.stat()
    assert find([str(path)], None)[0].version == f"{before.st_size} {before.st_mtime} {before.st_ctime}"  # as stored
    with settings(journal=tmp_path / "journal"):
        first = dlong.lmm(TRIAL, path)
        path.write_bytes(path.read_bytes().replace(b"id,t,x", b"id,x,t"))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert dlong.lmm(TRIAL, path).loglik != first.loglik


@given(st.integers(0, 70_000), st.integers(1, 70_000), st.booleans())
def test_a_map_outlives_its_file_and_never_writes_to_it(tmp_path_factory, start, length, writable):
    data, path = np.random.default_rng(0).bytes(140_000), tmp_path_factory.mktemp("map") / "bytes"
    path.write_bytes(data)
    with path.open("rb") as file:
        array = np.frombuffer(mapping.mapped(file.fileno(), start, length, writable), np.uint8)
    assert (array.tobytes(), array.flags.writeable) == (data[start : start + length], writable)
    if writable:
        array[:] = 0
    assert path.read_bytes() == data


@posix
def test_a_store_and_a_scratch_file_of_many_parts_need_few_descriptors(tmp_path):
    table = make_trial(3000)
    with settings(partition_size="8kB"):
        dlong.ingest(table, tmp_path / "store", "id")
    script = f"""
import resource, dask, dlong, pyarrow as pa
from dlong.data import store
from dlong.engine.cache import Budget
resource.setrlimit(resource.RLIMIT_NOFILE, (40, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
store._LEAST_MAPPED, budget = 1, Budget("test", 0, None)
held = [budget.keep(pa.table({{"k": [k]}})).get() for k in range(300)]
assert [table["k"][0].as_py() for table in held] == list(range(300))
with dask.config.set(num_workers=2):
    print(dlong.lmm({TRIAL!r}, {str(tmp_path / "store")!r}).loglik)
"""
    expected, result = dlong.lmm(TRIAL, table), run_python("-c", script)
    assert result.returncode == 0, result.stderr
    assert len(list(tmp_path.glob("store/g*/*"))) > 40
    assert float(result.stdout) == pytest.approx(expected.loglik, rel=1e-11)


@pytest.mark.parametrize(("code", "cause"), [(errno.EMFILE, "ulimit -n"), (errno.EACCES, "Permission denied")])
@pytest.mark.parametrize("name", ["store", "a.parquet"])
def test_what_the_system_refuses_is_not_called_damage(trial, tmp_path, monkeypatch, code, cause, name):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    trial.to_parquet(tmp_path / "a.parquet")
    dlong.ingest(trial, tmp_path / "store", "id")
    opened = dlong.read(tmp_path / name)
    monkeypatch.setattr(store, "open", refuse, raising=False)
    monkeypatch.setattr(pa, "OSFile", refuse)
    with refused(cause) as caught:
        dlong.lmm(TRIAL, opened)
    assert "damaged" not in str(caught.value)


def test_the_scratch_file_survives_maps_that_rewind_it_as_on_windows(monkeypatch):
    def rewinding(descriptor, *place, **options):
        os.lseek(descriptor, 0, os.SEEK_SET)
        return mapping.mapped(descriptor, *place, **options)

    monkeypatch.setattr(cache, "mapped", rewinding)
    budget, kept = cache.Budget("rewound", 0, None), []
    for k in range(3):
        kept.append(budget.keep(pa.table({"k": np.full(mmap.PAGESIZE, k)})))
        assert [own.get()["k"].unique().to_pylist() for own in kept] == [[j] for j in range(k + 1)]


def test_a_file_that_a_reader_holds_for_a_moment_is_replaced_as_on_windows(tmp_path, monkeypatch):
    real, refusals = os.replace, [PermissionError(errno.EACCES, "Access is denied")] * 2

    def replace(*paths):
        if refusals:
            raise refusals.pop()
        real(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        patch.setattr(sys, "platform", "win32")
        atomic.write_text(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize("name", ["rows", "rows.zarr"])
def test_old_files_that_cannot_be_removed_do_not_cost_the_new_ones(tmp_path, monkeypatch, name):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "The file is in use")

    dlong.simulate.wiser_normal.write(tmp_path / name, 20)
    monkeypatch.setattr(type(fsspec.filesystem("file")), "rm", refuse)
    with pytest.warns(dlong.DlongWarning, match="old files in .* could not be removed: The file is in use"):
        dlong.simulate.wiser_normal.write(tmp_path / name, 100, overwrite=True)
    assert dlong.lmm("y ~ x1 + (1 | id)", tmp_path / name).n_obs == 1000


@posix
def test_a_row_group_of_thousands_of_columns_needs_few_descriptors(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 5000))
    pd.DataFrame(values).add_prefix("y").to_parquet(tmp_path / "wide.parquet")
    script = f"""
import resource, pyarrow.parquet as pq
from dlong.data import parquet_pieces
reader = pq.ParquetFile({str(tmp_path / "wide.parquet")!r})
resource.setrlimit(resource.RLIMIT_NOFILE, (30, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
print(sum(part.to_pandas().to_numpy().sum() for part in parquet_pieces._by_columns(reader, 0, reader.schema.names, 20)))
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(values.sum())
