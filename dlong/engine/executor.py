"""Where task graphs run: on Dask's threads, or on the active client's cluster."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.config
import dask.local
import dask.system
import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef

from dlong.data.scratch import scratch_folder
from dlong.engine import cluster, settings
from dlong.engine.blas import serial_blas
from dlong.engine.cache import Budget
from dlong.engine.limits import machine_memory
from dlong.engine.progress import Progress

Key = tuple[str, int]
_FAN_IN = 16
_LARGEST_WAVE = 8


class _Task(Task):
    """Its key is unique. Dask would otherwise pickle and hash all arguments, data included, to name each graph."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


class Graph:
    """One pass's tasks under construction. Names become the groups on Dask's dashboard.

    It `is_serial` if it works on one partition, so that a second thread would have nothing to do.
    """

    def __init__(self, tasks: Mapping[Any, Any] | None = None, is_serial: bool = False) -> None:
        self.tasks, self.is_serial = dict(tasks or {}), is_serial
        self._token, self._counter = uuid.uuid4().hex, itertools.count()

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a task. An argument may be another task, or something that an earlier pass kept."""
        key = (f"{name}-{self._token}", next(self._counter))
        self.tasks[key] = _Task(key, _run_serially, function, *arguments)
        return TaskRef(key)

    def fold(
        self, name: str, function: Callable[..., Any], tasks: Sequence[TaskRef], last: Callable[..., Any] | None = None
    ) -> TaskRef:
        """Combine tasks in a fixed tree, by a function of any number of values. `last` takes its place at the root."""
        while len(tasks) > _FAN_IN:
            tasks = [self.add(name, function, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        return self.add(name, last or function, *tasks) if last or len(tasks) > 1 else tasks[0]


class Executor:
    """Runs graphs. What a pass keeps stays where it was made, and can be an argument in later graphs."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self.client = cluster.active_client()
        self.allowance = self._allowance()
        self.piece_bytes = self.allowance.piece_bytes
        self.budget = Budget(uuid.uuid4().hex, self.allowance.cache_bytes(), scratch_folder())

    def make_room(self, largest: int) -> None:
        """Cache less from now on, if tasks will hold pieces of this many bytes."""
        self.budget = dataclasses.replace(self.budget, limit=self.allowance.cache_bytes(largest))

    def set_aside(self, size: int) -> None:
        """Cache less still, for memory that no account has. A little cache always stays."""
        self.budget = dataclasses.replace(self.budget, limit=max(self.budget.limit - size, self.budget.limit // 20))

    def _allowance(self) -> settings.Allowance:
        """Each process's share of the memory budget."""
        if self.client is None:
            return settings.allowance(1, _threads(), machine_memory())
        with cluster.cluster_errors():
            return cluster.allowance(self.client)

    def run(
        self,
        label: str,
        graph: Graph,
        wanted: Sequence[TaskRef],
        keep: Sequence[TaskRef] = (),
        counted: Sequence[TaskRef] = (),
    ) -> tuple[list[Any], list[Any]]:
        """The values of `wanted`, and handles for `keep`. The progress bar follows `counted`, or else those."""
        keys = [task.key for task in (*wanted, *keep)]
        watched = {task.key for task in counted or wanted or keep}
        self._progress.begin(label, len(watched))
        if self.client is None:
            values = self._run_locally(graph, keys, watched)
            return list(values[: len(wanted)]), list(values[len(wanted) :])
        with cluster.cluster_errors():
            return self._run_on_cluster(graph, keys, len(wanted), watched if self._progress.enabled else set())

    def map(
        self, label: str, name: str, function: Callable[..., Any], pieces: Sequence[Any], *shared: Any
    ) -> list[Any]:
        """`function(piece, *shared)` for each piece, as tasks of this name."""
        graph = Graph()
        return self.run(label, graph, [graph.add(name, function, piece, *shared) for piece in pieces])[0]

    def fold(
        self, label: str, name: str, function: Callable[[Any], Any], merge: Callable[..., Any], pieces: Sequence[Any]
    ) -> Any:
        """A function of each piece, merged in a fixed tree where the pieces are."""
        graph = Graph()
        tasks = [graph.add(name, function, piece) for piece in pieces]
        return self.run(label, graph, [graph.fold(f"{name}-merge", merge, tasks)], counted=tasks)[0][0]

    def waves(self, count: int, are_small: bool = True) -> Iterator[tuple[str, range]]:
        """A label and the positions for each pass over `count` partitions. Small ones bound what the client holds."""
        threads = _threads() if self.client is None else sum(self.client.nthreads().values())
        size = min(max(threads, 1), _LARGEST_WAVE) if are_small else max(count, 1)
        for start in range(0, count, size):
            yield f"partition {start + 1} of {count}" if size < count else "partitions", range(count)[start:][:size]

    def place(self, name: str, values: Sequence[Any]) -> list[Any]:
        """Handles for values that start on the client. The scheduler keeps a copy, to replace a lost worker's."""
        if self.client is None:
            return list(values)
        graph = Graph()
        tasks = [graph.add(name, _identity, DataNode(None, value)) for value in values]
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            return self.run(name, graph, [], keep=tasks)[1]

    def _run_locally(self, graph: Graph, keys: list[Key], watched: set[Key]) -> Sequence[Any]:
        def finished(key: Key, *_: Any) -> None:
            if key in watched:
                self._progress.advance()

        if graph.is_serial:  # a scheduler would take a third of a small fit's time
            results: dict[Key, Any] = {}
            for key, task in graph.tasks.items():
                results[key] = contextvars.Context().run(task, results)  # as in a thread, without the caller's errstate
                finished(key)
            return [results[key] for key in keys]
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        callbacks = [(None, None, None, finished, None)] if self._progress.enabled else None
        if serial:
            return dask.local.get_sync(graph.tasks, keys, callbacks=callbacks)
        # Dask's shared pool would go on with running tasks after an error. These end before anything is cleaned up.
        try:
            return dask.threaded.get(graph.tasks, keys, pool=self._pool, callbacks=callbacks)
        except BaseException:
            self._pool.shutdown(cancel_futures=True)
            del self._pool
            raise

    @functools.cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(_threads(), thread_name_prefix="dlong")

    def close(self) -> None:
        """End the threads, and free the scratch file and the workers' memory, even if a traceback refers to them."""
        for future in list(self._futures):
            future.release()
        if "_pool" in vars(self):
            self._pool.shutdown()
        self.budget.close()

    def _run_on_cluster(
        self, graph: Graph, keys: list[Key], wanted: int, watched: set[Key]
    ) -> tuple[list[Any], list[Any]]:
        futures = self.client.get(graph.tasks, [*keys, *watched], sync=False)
        self._futures.update(futures)
        waiting = futures[len(keys) :]

        def show_progress() -> None:
            left = [future for future in waiting if not future.done()]
            for _ in range(len(waiting) - len(left)):
                self._progress.advance()
            waiting[:] = left

        values = cluster.gathered(self.client, futures[:wanted], show_progress) if wanted else []
        show_progress()
        return values, futures[wanted : len(keys)]


@contextlib.contextmanager
def open_executor(title: str) -> Iterator[Executor]:
    """An executor for one job. When that ends, for whatever reason, its progress bar and scratch file go."""
    with serial_blas(), contextlib.closing(Progress(title, settings.wants_progress())) as progress:
        executor = Executor(progress)
        with contextlib.closing(executor):
            yield executor


def task_bytes() -> int:
    """The memory that a task may use beside its partition."""
    with open_executor("") as executor:
        return executor.allowance.task_bytes


def local_cores() -> int:
    """How many of this machine's cores a job may use. On a cluster, its kernels run elsewhere."""
    return _threads() if cluster.active_client() is None else 1


def _identity(value: Any) -> Any:
    return value


def _threads() -> int:
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def _run_serially(function: Callable[..., Any], *arguments: Any) -> Any:
    with serial_blas():
        return function(*arguments)
