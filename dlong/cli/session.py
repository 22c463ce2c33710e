"""What every command runs inside: Dask's settings, a cluster if one is asked for, and plain messages."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

from dlong import collector
from dlong.cli.cluster import connected
from dlong.cli.options import RUNNING, LocalPath, option, storage_options, together
from dlong.errors import DlongError, DlongWarning, StudyWaiting, printable

WAITING = 4  # the exit status while a study's sites have yet to answer


_FILE = LocalPath(exists=True, dir_okay=False)
_running = functools.partial(option, section=RUNNING)
_OPTIONS = together(
    _running("--memory", metavar="SIZE", help="The memory budget, such as 4GB.  [default: half of what there is]"),
    _running("--partition-size", metavar="SIZE", help="The size of a partition in memory.  [default: 64MB]"),
    _running("--workers", type=click.IntRange(min=1), metavar="N", help="Start N worker processes on this machine."),
    _running("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    _running("--tls-ca-file", type=_FILE, help="For a tls:// scheduler: the authority's certificate."),
    _running("--tls-cert", type=_FILE, help="This client's certificate."),
    _running("--tls-key", type=_FILE, help="Its key, unless that file holds it."),
    storage_options(RUNNING),
    _running("--progress/--no-progress", default=None, help="Show a bar during long work on a terminal."),
)


def check_destination(option: str, path: str | None, data: str) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    data = os.path.expanduser(data)
    if path and not os.path.isdir(os.path.dirname(path) or "."):
        raise click.BadParameter(f"The folder of {path} does not exist.", param_hint=option)
    if path and os.path.exists(path) and os.path.exists(data) and os.path.samefile(path, data):
        raise click.BadParameter("That is the data file, or another input. Choose another name.", param_hint=option)


def in_session(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that say where and how it runs, and run it accordingly."""

    @functools.wraps(command)
    def run(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
        if workers and scheduler:
            raise click.UsageError("Give --workers or --scheduler, not both.")
        tls = [arguments.pop(f"tls_{name}") for name in ("ca_file", "cert", "key")]
        if any(tls) and not (scheduler and all(tls[:2])):
            raise click.UsageError("TLS needs --scheduler, --tls-ca-file and --tls-cert.")
        config = collector.imported("dask.config")

        given = {name: arguments.pop(name, None) for name in ("memory", "partition_size", "progress", "journal")}
        chosen = {f"dlong.{name.replace('_', '-')}": value for name, value in given.items() if value is not None}
        with plain_messages(), _ending_cleanly(), config.set(chosen), connected(workers, scheduler, tls):
            command(**arguments)

    return _OPTIONS(run)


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
