"""A fit on a cluster ends, or says why it cannot. Every cluster here listens on loopback only."""

import contextlib
import logging
import os
import re

import dask
import distributed
import numpy as np
import psutil
import pytest
from support import (
    TRIAL,
    assert_identical,
    assert_same,
    make_trial,
    not_on_windows,
    refused,
    run_python,
    settings,
    wait_until,
)

import dlong
from dlong.engine import cluster as watching
from dlong.engine import shuffle
from dlong.engine.executor import Executor, open_executor
from dlong.engine.limits import machine_memory


@contextlib.contextmanager
def connected(workers, **options):
    options |= {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def by_date(tmp_path_factory):
    table = make_trial(6000).sort_values("t")
    path = tmp_path_factory.mktemp("faults") / "a.parquet"
    table.assign(id="P" + table["id"].astype(str)).to_parquet(path, row_group_size=2500)
    return path


def test_a_worker_killed_in_each_stage_of_the_shuffle(by_date, monkeypatch):
    real, victims = Executor._run_on_cluster, []

    def run(executor, graph, keys, *rest):
        """Kill the worker that has just ended a task of the chosen name."""
        if chosen := [key for key in graph.tasks if key[0].startswith(f"dlong-{name}") and len(victims) == number]:
            (future,) = client.get(graph.tasks, chosen[:1], sync=False)
            distributed.wait(future)
            victims.append(client.run(os.getpid)[client.who_has([future])[future.key][0]])
            found = client.get(graph.tasks, keys, sync=False)
            psutil.Process(victims[-1]).kill()
            return real(executor, graph, keys, *rest) if found else None
        return real(executor, graph, keys, *rest)

    with settings(partition_size="120kB"):
        expected = dlong.lmm(TRIAL, by_date)
        monkeypatch.setattr(Executor, "_run_on_cluster", run)
        monkeypatch.setattr(shuffle, "_MOST_BRANCHES", 4)
        with connected(2) as client:
            for number, name in enumerate(["partition", "split", "merge", "regroup"]):  # noqa: B007
                client.wait_for_workers(2, timeout=120)
                assert_identical(expected, dlong.lmm(TRIAL, by_date))
    assert len(set(victims)) == 4


def test_pieces_of_unlike_types_are_regrouped_on_workers(tmp_path):
    for day, rows in (table := make_trial(1500).sort_values("t")).groupby((table["t"] * 3).astype(int)):
        changes = [{"x": None}, {"id": rows["id"].astype(str)}, {"x": rows["x"].round().astype(int)}, {}][min(day, 3)]
        rows.assign(**changes).to_parquet(tmp_path / f"{day}.parquet")
    with settings(partition_size="30kB"):
        expected = dlong.lmm(TRIAL, tmp_path)
        with connected(2):
            assert_identical(expected, dlong.lmm(TRIAL, tmp_path))
    assert expected.n_dropped == np.sum(table["t"] < 1 / 3)


def test_workers_too_small_are_refused_with_a_size_that_works(by_date):
    expected = dlong.wiser(TRIAL, by_date, "~ t")
    with connected(1, memory_limit="300MB"), refused("A worker has 300 MB.*at least") as error:
        dlong.wiser(TRIAL, by_date, "~ t")
    with connected(1, memory_limit=re.search(r"at least (\d+ MB)", str(error.value))[1]):
        assert_same(expected, dlong.wiser(TRIAL, by_date, "~ t"))


def test_a_worker_that_stays_paused_is_named(by_date, monkeypatch):
    def fill(dask_worker):
        dask_worker.ballast = b"x" * int(0.86e9 - psutil.Process().memory_info().rss)

    monkeypatch.setattr(watching, "_PAUSE", 2.0)
    with connected(1, memory_limit="1GB") as client:
        client.run(fill)
        wait_until(
            lambda: {own["status"] for own in client.scheduler_info(n_workers=-1)["workers"].values()} == {"paused"}, 20
        )
        with refused(
            r"The worker tcp://127.0.0.1:\d+ uses \d+ MB of its 1,000 MB, so Dask has paused it.*at least 1,7"
        ):
            dlong.lmm(TRIAL, by_date)
        client.run(lambda dask_worker: delattr(dask_worker, "ballast"))
        assert dlong.lmm(TRIAL, by_date).converged


def test_an_adaptive_cluster_grows_and_gives_its_workers_limits(by_date):
    with connected(0, memory_limit="1200MB") as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        with open_executor("") as executor:
            assert executor.allowance.share == 600_000_000
        assert dlong.lmm(TRIAL, by_date).n_subjects == 6000


def test_a_cluster_without_workers_is_waited_for_and_then_given_up(by_date, monkeypatch, capsys):
    monkeypatch.setattr(watching, "_NOTICE", 0.0)
    with connected(0):
        with settings(worker_timeout="2s"), refused("no worker for 2.00 s.*raise `dlong.worker-timeout`"):
            dlong.lmm(TRIAL, by_date)
        with settings(worker_timeout="soon"), refused("`dlong.worker-timeout` must be a time"):
            dlong.lmm(TRIAL, by_date)
    assert "dlong: the cluster has no worker. Waiting for one." in capsys.readouterr().err


def test_work_that_no_worker_takes_up_is_given_up(monkeypatch):
    monkeypatch.setattr(watching, "_IDLE", 1.0)
    with connected(1, processes=False, protocol="tcp://") as client, refused("No worker has run or fetched a task"):
        watching.gathered(client, [client.submit(int, resources={"absent": 1})])


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/jobs/7/step", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": "700000", "memory.max": "900000"}),
        ("0::/job", {"job/memory.high": "700000", "other/memory.max": "1"}),
        ("5:cpu:/a\n4:memory:/jobs/7", {"memory/jobs/7/memory.limit_in_bytes": "700000"}),
        ("0::/as/the/host/sees/it", {"memory.max": "700000"}),
    ],
)
def test_a_nested_control_group_limits_the_memory(tmp_path, membership, files):
    for name, text in {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine_memory(tmp_path) == 700_000


@not_on_windows("a process has no `ulimit`")
def test_ulimit_limits_the_memory_of_threads_and_of_a_worker_without_a_limit():
    import resource

    limit = "import resource; resource.setrlimit(resource.RLIMIT_RSS, (900_000_000, resource.RLIM_INFINITY))"
    script = f"{limit}; from dlong.engine.limits import machine_memory; print(machine_memory())"
    assert run_python("-c", script).stdout == "900000000\n"
    with connected(1, memory_limit=None) as client:
        client.run(resource.setrlimit, resource.RLIMIT_RSS, (900_000_000, 900_000_000))
        with open_executor("") as executor:
            assert executor.allowance.share == 450_000_000
