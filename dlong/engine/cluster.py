"""A Dask cluster: what its workers can hold, and waiting for it without ever hanging."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import gc
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from dask.utils import format_time

from dlong.engine import settings
from dlong.engine.limits import machine_memory
from dlong.errors import DlongError

#: Dask pauses a worker at 80% of its limit. Python and the libraries take this much of that before any data is read.
_USABLE, _IDLE_BYTES = 0.75, 240_000_000
_LEAST_BYTES, _LEAST_THREAD_BYTES = 40_000_000, 16_000_000
#: In seconds: between looks at the futures and at the workers, and until a wait for a worker is announced.
_GLANCE, _LOOK, _NOTICE = 0.2, 1.0, 3.0
#: For how many seconds a worker may stay paused, and all may stay idle.
_PAUSE, _IDLE = 10.0, 120.0
_AT_WORK = ("executing", "long-running", "flight", "cancelled", "resumed")
Workers = Mapping[str, Mapping[str, Any]]


def active_client() -> Any:
    """The client that Dask itself would use. Nobody has one without having imported distributed."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


@contextlib.contextmanager
def cluster_errors() -> Iterator[None]:
    """Say what a failure of the cluster means for the fit."""
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise DlongError(
            "Several workers died on the same partition, most likely for lack of memory. "
            "Lower `dlong.memory` or `dlong.partition-size`, or give the workers more."
        ) from error
    except (
        concurrent.futures.CancelledError,
        distributed.comm.CommClosedError,
        distributed.client.ClosedClientError,
    ) as error:
        raise DlongError(
            f"The work was cancelled, or the connection to the scheduler was lost ({error}). "
            "With `dlong.journal` set, running again resumes a fit."
        ) from error


def allowance(client: Any) -> settings.Allowance:
    """From the workers' own limits. A cluster that has none yet gets a task, which makes an adaptive one grow."""
    while not (workers := _workers(client)):
        gathered(client, [client.submit(int, pure=False)])
    threads, memory = max(own["nthreads"] for own in workers.values()), _least_memory(client, workers)
    limit = min(filter(None, (own["memory_limit"] for own in workers.values())), default=None)
    room = None if limit is None else int(_USABLE * limit) - _IDLE_BYTES
    if limit and room is not None and room < _LEAST_BYTES + threads * _LEAST_THREAD_BYTES:
        raise DlongError(
            f"A worker has {_megabytes(limit)} of memory, of which Python and its libraries alone take "
            f"{_megabytes(_IDLE_BYTES)}. {_advice(2 * _IDLE_BYTES + threads * _LEAST_THREAD_BYTES)}"
        )
    return settings.allowance(len(workers), threads, memory, room)


def gathered(client: Any, futures: Sequence[Any], on_glance: Callable[[], None] = lambda: None) -> list[Any]:
    """The futures' values, or an error once the cluster plainly cannot compute them."""

    async def gather() -> Any:
        return await client.gather(list(futures), asynchronous=True)

    values, watch = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop), _Watch(client)
    try:
        while not concurrent.futures.wait([values], _GLANCE).done:
            on_glance()
            watch.look()
        return list(values.result())
    finally:
        values.cancel()


class _Watch:
    """Dask waits for ever if there is no worker, or if one that holds a task stays paused."""

    def __init__(self, client: Any) -> None:
        self._client, self._last = client, time.monotonic()
        self._since: dict[Any, float] = {}  # when each trouble was first seen
        self._is_announced = False

    def look(self) -> None:
        if (now := time.monotonic()) - self._last < _LOOK:
            return
        self._last, workers = now, _workers(self._client)
        idle = {name: own for name, own in workers.items() if not _tasks(own, *_AT_WORK)}
        paused = {name: own for name, own in idle.items() if own.get("status") == "paused"}
        # A worker that is still spilling counts anew. One without tasks is no obstacle, unless all are paused.
        stuck = {
            (name, str(own["metrics"].get("spilled_bytes"))): own
            for name, own in paused.items()
            if _tasks(own, "ready", "waiting", "fetch") or len(paused) == len(workers)
        }
        troubles = [*stuck, *(["idle" if workers else "none"] if len(idle) == len(workers) else [])]
        fresh = [trouble[0] for trouble in stuck if trouble not in self._since]
        self._since = {trouble: self._since.get(trouble, now) for trouble in troubles}
        if fresh:
            with contextlib.suppress(OSError, KeyError):  # it may have died since
                self._client.run(_free_memory, workers=fresh, on_error="ignore")
        for trouble, since in self._since.items():
            if trouble == "none":
                self._wait_for_worker(now - since)
            elif trouble == "idle" and now - since > _IDLE:
                raise DlongError(
                    f"No worker has run or fetched a task for {format_time(_IDLE)}, though the work is not done. "
                    "Restart the cluster. With `dlong.journal` set, running again resumes a fit."
                )
            elif trouble in stuck and now - since > _PAUSE:
                used, limit = stuck[trouble]["metrics"]["memory"], stuck[trouble]["memory_limit"]
                raise DlongError(
                    f"The worker {trouble[0]} uses {_megabytes(used)} of its {_megabytes(limit)}, so Dask has paused "
                    f"it, and it cannot free any. {_advice(max(used, limit) + _IDLE_BYTES)}"
                )

    def _wait_for_worker(self, waited: float) -> None:
        cluster = self._client.cluster
        is_coming = bool(getattr(cluster, "requested", None))  # as from a queue, which may take hours
        if waited > (limit := settings.worker_timeout(math.inf if is_coming else None)):
            raise DlongError(
                f"The cluster has had no worker for {format_time(limit)}. Start one, or raise `dlong.worker-timeout`. "
                "With `dlong.journal` set, running again resumes a fit."
            )
        if waited > _NOTICE and not self._is_announced:
            self._is_announced = True
            print("dlong: the cluster has no worker. Waiting for one.", file=sys.stderr, flush=True)


def _workers(client: Any) -> Workers:
    if client.status == "closed":
        raise concurrent.futures.CancelledError("the client is closed")
    return dict((client.scheduler_info(n_workers=-1) or {}).get("workers", {}))


def _tasks(worker: Mapping[str, Any], *states: str) -> int:
    counts = worker["metrics"].get("task_counts", {})
    return sum(counts.get(state, 0) for state in states)


def _least_memory(client: Any, workers: Workers) -> int:
    """A worker without a limit shares its own machine's memory with the others there."""
    limits = [own["memory_limit"] for own in workers.values() if own["memory_limit"]]
    if unlimited := [name for name, own in workers.items() if not own["memory_limit"]]:
        neighbours = Counter(own["host"] for own in workers.values())
        with contextlib.suppress(OSError, KeyError):  # one may have died since
            found = client.run(machine_memory, workers=unlimited, on_error="ignore")
            limits += [memory // neighbours[workers[name]["host"]] for name, memory in found.items()]
    return int(min(limits, default=machine_memory() // len(workers)))


def _free_memory() -> None:
    gc.collect()
    pa.default_memory_pool().release_unused()


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def _advice(needed: float) -> str:
    return f"Give each worker at least {_megabytes(math.ceil(needed / _USABLE / 5e7) * 5e7)}, or start fewer."
