"""Files behind a path, a glob or a URL, on any file system that fsspec knows."""

from __future__ import annotations

import contextlib
import errno
import functools
import io
import lzma
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from dlong.atomic import cause_of
from dlong.data import globs
from dlong.data.systems import file_system, reaching, require_bucket, speaks
from dlong.errors import DlongError, listed, without_secrets

# What tells one version of a file from another, under the names that different file systems use.
_TAGS = ("ETag", "etag", "Last-Modified")
_VERSION_KEYS = ("size", "mtime", "created", *_TAGS, "LastModified", "last_modified", "updated")
# Those that a change of owner or permissions leaves alone, and on which a listing and an open file agree.
_CONTENT_KEYS = ("size", "mtime", "ino", *_TAGS)
_REMOTE_BUFFER = 1 << 17
_FAILURES = (OSError, EOFError, UnicodeError, pa.ArrowException, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class File:
    """One file, as it was when the source was opened.

    `version` changes with anything that is done to it, and so names journals and caches, where a needless change costs
    only time. `content` is what must stay the same while it is read.
    """

    system: Any
    path: str
    size: int
    version: str
    content: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, system: Any, path: str, info: Mapping[str, Any]) -> File:
        """From what fsspec knows of it."""
        return cls(system, path, info["size"], _version(info), tuple(_content(info).items()))

    @property
    def is_local(self) -> bool:
        """Whether it is on this machine's own file system."""
        return isinstance(self.system, LocalFileSystem)

    def __hash__(self) -> int:
        return hash(self.path)

    def __str__(self) -> str:
        return self.path if self.is_local else without_secrets(self.system.unstrip_protocol(self.path))

    def neighbour(self, path: str) -> File | None:
        """Another file on the same file system, if it is there. Some web servers say `403` of one that is not."""
        absent = [PermissionError] * speaks(self.system, "http")
        with reaching(self.system.unstrip_protocol(path)), contextlib.suppress(*absent):
            self.system.invalidate_cache(path)
            if self.system.isfile(path):
                return File.of(self.system, path, self.system.info(path))
        return None

    def expect(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Let the disk fetch these (start, length) ranges while the first are still being decoded."""
        if self.is_local and hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError), open(self.path, "rb", buffering=0) as file:
                for start, length in ranges:
                    os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_WILLNEED)

    @contextlib.contextmanager
    def open(self, expected: str) -> Iterator[IO[bytes]]:
        """Open it for reading. Whatever goes wrong inside the block is reported with the file's name."""
        try:
            with self._open_local() if self.is_local else self._open_remote() as stream:
                yield stream
        except MemoryError:
            raise
        except _FAILURES as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # no fault of its content
                raise DlongError(f"{self} cannot be read: {cause_of(error)}.") from None
            raise DlongError(f"{self} cannot be read as {expected}: {without_secrets(str(error))[:300]}") from None

    def _open_local(self) -> IO[bytes]:
        found = os.stat(self.path)
        is_same = self.content == (
            ("size", str(found.st_size)),
            ("mtime", str(found.st_mtime)),
            ("ino", str(found.st_ino)),
        )
        if not (is_same or self._is(self.system.info(self.path))):
            raise self._changed()
        return pa.OSFile(self.path)  # read without the GIL

    def _open_remote(self) -> IO[bytes]:
        with reaching(str(self)):
            for _ in range(2):
                stream = self.system.open(self.path, cache_type="none")
                if self._is(getattr(stream, "details", None) or {}):
                    return io.BufferedReader(_Remote(self, stream), _REMOTE_BUFFER)
                stream.close()
                self.system.invalidate_cache(self.path)  # a worker may remember the file from an earlier fit
        raise self._changed()

    def _is(self, info: Mapping[str, Any]) -> bool:
        found = _content(info)
        return _version(info) == self.version or all(found.get(key, value) == value for key, value in self.content)

    def _changed(self) -> DlongError:
        return DlongError(f"{self} changed while it was being read. Run again once it is complete.")


class _Remote(io.RawIOBase):
    """An open file whose reader never takes a failure of the network for the file's end, or for damage."""

    def __init__(self, file: File, stream: IO[bytes]) -> None:
        self._file, self._stream = file, stream

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END and self._file.size + offset < 0:
            raise OSError(errno.EINVAL, "it is too short")  # as a local file does
        with reaching(str(self._file)):
            self._stream.seek(offset, whence)
        return self.tell()

    def readall(self) -> bytes:
        return self._read(self._file.size)

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _read(self, most: int) -> bytes:
        if (count := min(most, self._file.size - self.tell())) <= 0:
            return b""
        with reaching(str(self._file)):
            data = self._stream.read(count)
        if not data:
            raise self._file._changed()
        return data

    def close(self) -> None:
        self._stream.close()
        super().close()


def find(paths: Sequence[str], storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files that paths name: each is a file, a folder or a glob. Numbers in names sort as numbers.

    A file counts once, however many paths or links lead to it.
    """
    files: dict[str, File] = {}
    for given in paths:
        system, path = file_system(given, storage_options)
        with reaching(given):
            if not (found := _expand(system, path)):
                require_bucket(system, path)
                raise DlongError(f"There is no data file at {without_secrets(given)}. Check the path.")
            is_local, real = speaks(system, "file"), functools.cache(os.path.realpath)
            for name in sorted(found, key=_natural):
                info = found[name]
                is_link = is_local and info.get("islink", True)
                if info["type"] != "file" or info["size"] is None or is_link:
                    system.invalidate_cache(name)
                    info = system.info(name)
                folder, _, last = name.rpartition("/")
                place = (
                    real(name)
                    if is_link
                    else os.path.join(real(folder + "/"), last)
                    if is_local
                    else system.unstrip_protocol(name)
                )
                files.setdefault(place, File.of(system, name, info))
    return list(files.values())


def _expand(system: Any, path: str) -> dict[str, Any]:
    system.invalidate_cache()
    system.invalidate_cache(path)
    if system.isfile(path):
        return {path: system.info(path)}
    found = globs.in_folder(system, path) if system.isdir(path) else globs.in_glob(system, path)
    if not found and not globs.is_glob(path):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            system.info(path)  # `isfile` says no for any failure, and this tells which
    return found


def _content(info: Mapping[str, Any]) -> dict[str, str]:
    return {key: str(info[key]).strip('"') for key in _CONTENT_KEYS if info.get(key) is not None}


def _version(info: Mapping[str, Any]) -> str:
    return " ".join(str(info[key]) for key in _VERSION_KEYS if key in info)


def _natural(name: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]


def require_once(file: File, names: Sequence[str], wanted: Sequence[str]) -> None:
    """Refuse one of several files that lacks a column of the first, or has it twice."""
    counts = Counter(names)
    if missing := [name for name in wanted if counts[name] != 1]:
        raise DlongError(f"{file} needs exactly one column named {listed(missing)}, as the first file has.")


def as_paths(data: Any) -> list[str] | None:
    """The paths that `data` stands for, if it is a path or a list of them."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return [os.fspath(item) for item in items] if all(isinstance(i, str | os.PathLike) for i in items) else None


def batches(sizes: Sequence[int], target: float) -> Iterator[range]:
    """Runs of neighbours whose sizes add up to about `target`."""
    start = total = 0
    for position, size in enumerate(sizes):
        if position > start and total + size / 2 > target:
            yield range(start, position)
            start, total = position, 0
        total += size
    yield range(start, len(sizes))
