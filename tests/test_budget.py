"""Data beyond the memory budget: the same answer, little memory, and nothing left behind."""

import contextlib
import gc
import os
import signal
import subprocess
from pathlib import Path

import dask
import numpy as np
import pyarrow as pa
import pytest
from support import (
    TRIAL,
    assert_identical,
    assert_same,
    make_trial,
    not_on_windows,
    refused,
    run_dlong,
    running,
    settings,
    wait_until,
)

import dlong
from dlong.data import parquet
from dlong.data.text import parsing
from dlong.engine import cache
from dlong.engine.dask_runner import DaskRunner
from dlong.engine.settings import allowance


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("budget"), make_trial(40_000)
    for name, rows in {"grouped": table, "shuffled": table.sample(frac=1, random_state=0)}.items():
        rows.to_parquet(folder / f"{name}.parquet", row_group_size=5000)
        rows.to_csv(folder / f"{name}.csv")
    table.to_parquet(folder / "one-group.parquet", data_page_size=20_000, use_dictionary=False)
    return folder


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    with dask.config.set(temporary_directory=str(tmp_path / "scratch"), num_workers=2):
        yield tmp_path / "scratch"


def counting(monkeypatch, owner, name, measure=lambda *arguments: 1):
    real, seen = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *arguments: (seen.append(measure(*arguments)), real(*arguments))[1])
    return seen


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        *((name, model) for name in ("grouped.parquet", "grouped.csv") for model in ("lmm", "wiser")),
        ("one-group.parquet", "wiser"),
        ("shuffled.parquet", "wiser"),
        ("shuffled.csv", "lmm"),
    ],
    indirect=["fit"],
)
def test_a_small_budget_changes_no_bit_and_is_kept(files, scratch, fit, name, monkeypatch):
    with settings(partition_size="250kB"):
        expected = fit(TRIAL, files / name)
        gc.collect()
        before = pa.total_allocated_bytes()
        held = counting(monkeypatch, cache._Account, "reserve", lambda account, *_: account._used)
        arrow = counting(monkeypatch, cache._Account, "reserve", lambda *_: pa.total_allocated_bytes() - before)
        with settings(memory="4MB"):
            assert_identical(expected, fit(TRIAL, files / name))
    assert 0 < max(held) <= 1_500_000
    assert max(arrow) < 4_000_000  # the table has 7 MB
    assert not list(scratch.iterdir())


def test_csv_is_parsed_once_and_parquet_only_as_needed(files, scratch, monkeypatch):
    parsed = counting(monkeypatch, parsing, "parse", lambda block, *_: len(block.data))
    read = counting(monkeypatch, parquet.ParquetPiece, "get", lambda piece: piece.rows)
    numeric, path = "y ~ t + x + (t | id)", files / "grouped.parquet"
    with settings(memory="4MB", partition_size="250kB"):
        dlong.wiser(TRIAL, files / "shuffled.csv", "~ t")
        assert 0.999 < sum(parsed) / (files / "shuffled.csv").stat().st_size <= 1
        rows = dlong.lmm(numeric, path).n_obs
        assert sum(read) == rows
        rounds = dlong.wiser(numeric, path, "~ t").rounds
        assert 2 * rows < sum(read) - rows < rounds * rows
    read.clear()
    dlong.wiser(TRIAL, path, "~ t")
    assert sum(read) == rows


@pytest.mark.parametrize(("memory", "megabytes"), [("400MB", 300), ("3GB", 2250), ("4GB", 3010), ("16GB", 15010)])
def test_what_tasks_leave_of_their_quarter_goes_to_python_first(memory, megabytes):
    with settings(memory=memory):
        assert allowance(processes=1, threads=2, process_memory=0).cache_bytes() == megabytes * 10**6


def test_large_row_groups_are_read_in_place_at_the_cost_of_the_cache(files, scratch, monkeypatch):
    written = counting(monkeypatch, cache._Account, "write")
    limits = counting(monkeypatch, cache.Budget, "keep", lambda budget, *_: budget.limit)
    with settings(memory="45MB"):  # pieces of 1.1 MB, and one row group of 6.4 MB
        fit = dlong.wiser("y ~ t + x + (t | id)", files / "one-group.parquet")
    assert not written
    assert 0 < max(limits) < 7_000_000
    assert_same(fit, dlong.wiser(fit.formula, files / "grouped.parquet"))


@pytest.mark.parametrize(("cut", "ids_read"), [(lambda ids: ids // 100, False), (lambda ids: ids.index // 501, True)])
def test_ids_are_not_read_where_footers_prove_the_grouping(tmp_path, monkeypatch, cut, ids_read):
    table, read = make_trial(500), counting(monkeypatch, parquet.ParquetPiece, "ids")
    for k, part in table.groupby(cut(table["id"])):
        part.to_parquet(tmp_path / f"{k}.parquet")
    with settings(partition_size="20kB"):
        assert_same(dlong.lmm(TRIAL, table), dlong.lmm(TRIAL, tmp_path))
    assert bool(read) == ids_read


def test_a_wide_design_is_built_in_smaller_portions(monkeypatch):
    table, formula = make_trial(3000), "y ~ bs(t, df=12) * arm + (1 | id)"
    expected, predicted = (fit := dlong.lmm(formula, table)), fit.predict(table)
    sizes = counting(monkeypatch, cache.Budget, "keep", lambda budget, value, *_: value.nbytes)
    with settings(partition_size="200kB"):
        np.testing.assert_array_equal(predicted, expected.predict(table))
        assert_same(expected, dlong.lmm(formula, table.sample(frac=1, random_state=0)))
        assert max(sizes) < 700_000


@pytest.mark.parametrize("error", [KeyboardInterrupt, dlong.DlongError])
def test_scratch_space_is_freed_after_an_error(files, scratch, monkeypatch, error):
    opened = []

    def fail_later(runner, *arguments, **parameters):
        real(runner, *arguments, **parameters)
        opened.extend(accounts[0]._files)
        assert not opened[0].stream.closed
        raise error

    accounts, real = counting(monkeypatch, cache._Account, "write", lambda account, *_: account), DaskRunner.reduce
    monkeypatch.setattr(DaskRunner, "reduce", fail_later)
    with settings(memory="4MB", partition_size="250kB"), pytest.raises(error):
        dlong.lmm(TRIAL, files / "shuffled.csv")
    assert all(file.stream.closed for file in opened)
    assert not list(scratch.iterdir())


def writes_to(folder, process):
    with contextlib.suppress(FileNotFoundError):  # one that it has just closed
        return any(own.readlink().is_relative_to(folder) for own in Path(f"/proc/{process.pid}/fd").iterdir())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="this system does not show files that have no name")
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_shuffle_leaves_no_files(files, scratch, interruption):
    command = [
        "-m",
        "dlong",
        "wiser",
        files / "shuffled.parquet",
        TRIAL,
        "--memory",
        "4MB",
        "--partition-size",
        "100kB",
    ]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch), "DASK_NUM_WORKERS": "2"}
    with running(*command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: writes_to(scratch, process))
        process.send_signal(interruption)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode != 0
    assert not list(scratch.iterdir())


@not_on_windows("a process has no limit on the size of its files")
@pytest.mark.parametrize("name", ["grouped.csv", "shuffled.parquet"])
def test_a_disk_that_takes_no_more_is_named(files, scratch, name):
    """A limit on file size fails a write just as a full disk does, and needs no privileges."""
    import resource

    dlong.lmm(TRIAL, make_trial())  # so that the kernels need not be written
    result = run_dlong(
        *("lmm", files / name, TRIAL, "--memory", "4MB", "--partition-size", "250kB"),
        env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch), "DASK_NUM_WORKERS": "2"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert result.returncode == 1
    assert result.stderr.startswith(
        f"Error: Data that exceeds the memory budget cannot be written to {scratch}: File too"
    )
    assert not list(scratch.iterdir())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no device that is always full")
def test_a_full_disk_is_named(files, scratch, monkeypatch):
    monkeypatch.setattr(cache.tempfile, "TemporaryFile", lambda **_: open("/dev/full", "wb"))  # noqa: SIM115
    with settings(memory="4MB"), refused("the disk is full. Free some space"):
        dlong.lmm(TRIAL, files / "grouped.csv")
