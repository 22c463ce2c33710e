"""The memory that this process may use."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

#: By the controller's name in /proc/self/cgroup, which is empty in version 2: its folder, and its hard and soft limit.
_CONTROLLERS = {
    "": ("", ("memory.max", "memory.high")),
    "memory": ("memory", ("memory.limit_in_bytes", "memory.soft_limit_in_bytes")),
}


def machine_memory(root: Path = Path("/")) -> int:
    """The least of the machine's, of `ulimit`'s, and of every control group that the process is in, as a job's is."""
    return int(min(limit for limit in (psutil.virtual_memory().total, *_ulimits(), *_cgroups(root)) if limit > 0))


def _ulimits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield from resource.getrlimit(kind)


def _cgroups(root: Path) -> Iterator[int]:
    places = dict.fromkeys(_CONTROLLERS, "/")
    with contextlib.suppress(OSError, ValueError):
        for _, names, path in (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()):
            places |= dict.fromkeys(places.keys() & names.split(","), path)
    for controller, (folder, files) in _CONTROLLERS.items():
        own = Path(places[controller].lstrip("/"))
        for file in (root / "sys/fs/cgroup" / folder / group / name for group in (own, *own.parents) for name in files):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                yield int(file.read_text())
