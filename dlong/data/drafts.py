"""Writing a file or a folder on any file system, so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from dlong.atomic import writing
from dlong.data.files import reaching
from dlong.data.store import MARKER
from dlong.errors import DlongError


@contextlib.contextmanager
def draft(system: Any, path: str, out: str, overwrite: bool, folder: bool) -> Iterator[str]:
    """A hidden name beside `path`, which takes its place if the block succeeds."""
    parent, _, name = path.rpartition("/")
    hidden = f"{parent}/.{name}.{uuid.uuid4().hex[:8]}.partial"
    with reaching(out):
        system.invalidate_cache()
        old = system.find(path) if system.exists(path) else []
        is_folder = system.isdir(path)
    if old and not overwrite:
        raise DlongError(f"{out} exists. Replace it with `overwrite=True` or --overwrite.")
    ours = all(name.startswith((f"{path}/part-", f"{path}/{MARKER}")) for name in old)
    if (old or is_folder) and (is_folder != folder or (folder and not ours)):
        raise DlongError(f"{out} holds something that dlong did not write there. Choose another path.")
    try:
        with writing(out):
            yield hidden
            if is_folder:
                system.rm(path, recursive=True)
            if folder and not isinstance(system, LocalFileSystem):
                _move_objects(system, hidden, path)
            else:
                system.mv(hidden, path, recursive=folder)
    except BaseException:
        with contextlib.suppress(Exception):
            system.rm(hidden, recursive=True)
        raise


def _move_objects(system: Any, hidden: str, path: str) -> None:
    """Object storage moves a folder file by file, so until the last has come it is marked as incomplete."""
    system.invalidate_cache()
    system.makedirs(path, exist_ok=True)
    system.pipe_file(f"{path}/{MARKER}", b"")
    for name in system.find(hidden):
        system.mv(name, path + name[len(hidden) :])
    system.rm_file(f"{path}/{MARKER}")
