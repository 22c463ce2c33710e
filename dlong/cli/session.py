"""What every command runs inside: Dask's settings, a cluster if one is asked for, and plain messages."""

from __future__ import annotations

import contextlib
import functools
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

from dlong.errors import DlongError, DlongWarning, StudyWaiting, printable

WAITING = 4  # the exit status while a study's sites have yet to answer
_CONNECT_SECONDS = 5


def json_object(context: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, Any] | None:
    """An option's value."""
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text or "null"), dict) or text is None:
            return value
    raise click.BadParameter("It must be a JSON object, such as '{\"anon\": true}'.")


_OPTIONS = [
    click.option("--storage-options", metavar="JSON", callback=json_object, help="Options for fsspec, for URLs."),
    click.option(
        "--workers", type=click.IntRange(min=1), metavar="N", help="Start N worker processes on this machine."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    click.option("--memory", metavar="SIZE", help="The memory budget, such as 4GB.  [default: half of what there is]"),
    click.option("--partition-size", metavar="SIZE", help="The size of a partition in memory.  [default: 64MB]"),
    click.option("--progress/--no-progress", default=None, help="Show a bar during long work on a terminal."),
]


def with_options(options: list[Callable[..., Any]], command: Callable[..., None]) -> Callable[..., None]:
    """Add click options in the order in which the help shows them."""
    for option in reversed(options):
        command = option(command)
    return command


def check_destination(option: str, path: str | None, data: str) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    if path and not os.path.isdir(os.path.dirname(path) or "."):
        raise click.BadParameter(f"The folder of {path} does not exist.", param_hint=option)
    if path and os.path.exists(path) and os.path.exists(data) and os.path.samefile(path, data):
        raise click.BadParameter("That is the data file. Choose another name.", param_hint=option)


def in_session(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that say where and how it runs, and run it accordingly."""

    @functools.wraps(command)
    def run(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
        if workers and scheduler:
            raise click.UsageError("Give --workers or --scheduler, not both.")
        import dask.config

        given = {name: arguments.pop(name, None) for name in ("memory", "partition_size", "progress", "journal")}
        chosen = {f"dlong.{name.replace('_', '-')}": value for name, value in given.items() if value is not None}
        with plain_messages(), _ending_cleanly(), dask.config.set(chosen), _cluster(workers, scheduler):
            command(**arguments)

    return with_options(_OPTIONS, run)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and errors as short lines on standard error."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DlongWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {_shown(message)}", err=True)
        try:
            yield
        except StudyWaiting as waiting:
            click.echo(_shown(waiting), err=True)
            raise click.exceptions.Exit(WAITING) from None
        except DlongError as error:
            raise click.ClickException(_shown(error)) from None
        except MemoryError:
            raise click.ClickException("The memory ran out. Give a smaller budget with --memory.") from None


def _shown(message: object) -> str:
    return "\n".join(map(printable, str(message).split("\n")))


@contextlib.contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Unwind on a request to terminate, as on Ctrl-C, so that workers stop and half-written output goes."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextlib.contextmanager
def local_cluster(workers: int, threads: int) -> Iterator[Any]:
    """Worker processes on this machine, which listen on loopback only."""
    import dask.config
    import distributed

    # The scheduler shares the workers' cores, and with these left on it takes a tenth of one while it waits.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
    with (
        dask.config.set(quiet),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,  # a task's error reaches the user once, as a message
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def _cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    if not workers and not scheduler:
        yield
        return
    import dask.system
    import distributed

    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers:
            address = stack.enter_context(local_cluster(workers, max(dask.system.CPU_COUNT // workers, 1)))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise DlongError(
                f"The scheduler at {scheduler} cannot be reached: {error}. Check that it is running."
            ) from None
        if not client.nthreads():
            click.echo(f"The scheduler at {scheduler} has no workers yet. Waiting for one.", err=True)
            client.wait_for_workers(1)
        yield
