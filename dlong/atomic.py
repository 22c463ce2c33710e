"""Writing local files so that an interrupted write leaves the old state, or nothing."""

from __future__ import annotations

import contextlib
import errno
import functools
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from dlong.errors import DlongError

OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


def cause_of(error: OSError) -> str:
    """Why reading or writing failed, in words."""
    if error.errno in OUT_OF_DESCRIPTORS:
        return "too many files are open. Raise the limit before Python starts, as with `ulimit -n 4096`"
    return (
        "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else str(error.strerror or error).rstrip(".")
    )


def replace(draft: str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
    """Rename at once. Windows refuses while a reader or a virus scanner has either open, which soon passes."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    return os.replace(draft, path)


@contextlib.contextmanager
def writing(place: object) -> Iterator[None]:
    """Report a failure to write, with its cause."""
    try:
        yield
    except OSError as error:
        raise DlongError(f"{place} cannot be written: {cause_of(error)}.") from error


@contextlib.contextmanager
def _staged(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`. What the block puts there takes the place of `path` if the block succeeds."""
    path = Path(os.path.realpath(path.expanduser()))
    draft = path.parent / f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with writing(path):
            yield draft
            replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str, private: bool = False) -> None:
    """Replace a file's content, in UTF-8. Only its owner can read a `private` one."""
    write_bytes(path, text.encode(), private)


def write_bytes(path: str | os.PathLike[str], content: bytes, private: bool = False) -> None:
    """The same for bytes."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise DlongError(f"{path} cannot be written: it exists and is not a regular file.")
    opener = functools.partial(os.open, mode=0o600 if private else 0o666)
    with _staged(Path(path)) as draft, open(draft, "xb", opener=opener) as file:
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
