"""The cluster that a command runs on."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import click

from dlong.errors import DlongError, printable

_CONNECT_SECONDS = 5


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
def connected(workers: int | None, scheduler: str | None, tls: Sequence[str | None]) -> Iterator[None]:
    """A client, if one is asked for. `tls` has the files of the authority, the certificate and the key."""
    if not workers and not scheduler:
        yield
        return
    import dask.config
    import dask.system
    import distributed

    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers:
            address = stack.enter_context(local_cluster(workers, max(dask.system.CPU_COUNT // workers, 1)))
        try:
            files = dict(zip(("tls_ca_file", "tls_client_cert", "tls_client_key"), tls, strict=True))
            security = distributed.Security(require_encryption=True, **files) if any(tls) else None
            # As the default, a client that fails to connect would stay behind, and take all later work.
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            remedy = "Check that it is running"
            if any(tls) or str(scheduler).startswith("tls://"):
                remedy += ", that its address starts with tls://, and --tls-ca-file, --tls-cert and --tls-key"
            raise DlongError(f"The scheduler at {scheduler} cannot be reached: {error}. {remedy}.") from None
        stack.callback(client.close)
        stack.enter_context(client.as_current())
        stack.enter_context(dask.config.set(scheduler=client))
        if link := client.dashboard_link:
            lack = ' (which needs `pip install ".[dashboard]"`)' * bool(workers and not find_spec("bokeh"))
            click.echo(f"Dashboard: {printable(link)}{lack}", err=True)
        yield
