"""Writing one table for each partition: to a single file in their order, or each to its own file in a folder."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.csv

from dlong.data import drafts
from dlong.data.columns import common_schema, conformed
from dlong.data.conversion import labels_of
from dlong.data.files import File
from dlong.data.systems import file_system
from dlong.errors import DlongError, without_secrets

FOLDER, PARQUET = "", "parquet"
_SEPARATORS = {"csv": ",", "tsv": "\t", "csv.gz": ",", "tsv.gz": "\t"}
TEXT_FORMS = tuple(_SEPARATORS)
_TEXT_ROWS = 1 << 14
_GZIP_LEVEL = 1  # digits gain little from a higher one, which takes several times as long

#: What a task makes of its table and its position, so that little or nothing has to leave the task.
Finish = Callable[[pa.Table, int], Any]


class Tables(Protocol):
    """The partitions' tables, which are computed anew for each call."""

    def __call__(self, finish: Finish, in_waves: bool) -> Iterable[Sequence[Any]]:
        """What `finish` makes of them, in order: all at once, or `in_waves` of a few."""


@dataclass(frozen=True)
class Destination:
    """Where a table goes. `name` is the path as the user gave it."""

    system: Any
    path: str
    name: str
    overwrite: bool

    @classmethod
    def of(cls, out: Any, overwrite: bool, storage_options: Mapping[str, Any] | None) -> Destination:
        """From a user's arguments."""
        if not isinstance(out, str | os.PathLike) or not os.fspath(out):
            raise DlongError(f"`out` must be the path of a file or a folder, not {out!r:.60}.")
        system, path = file_system(os.fspath(out), storage_options)  # which has no backslashes, on any system
        return cls(system, path.rstrip("/"), os.fspath(out), overwrite)

    def __str__(self) -> str:
        return without_secrets(self.name)

    @property
    def ending(self) -> str:
        """In small letters and without its first point, as `csv` or `csv.gz`."""
        _, *endings = self.path.rpartition("/")[2].lower().split(".")
        return ".".join(endings[-2 if endings[-1:] == ["gz"] else -1 :])

    def spare(self, inputs: Iterable[str]) -> None:
        """Refuse to replace one of these files or folders, or to write into one."""
        own = _resolved(str(File(self.system, self.path, 0, "")))
        is_there = os.path.exists(own)
        for given in inputs:
            other = _resolved(given)
            is_same = is_there and os.path.exists(other) and os.path.samefile(own, other)
            if is_same or f"{own}/".startswith(f"{other}/") or other.startswith(f"{own}/"):
                raise DlongError(
                    f"Writing {self} would change the data that is read, {without_secrets(given)}. Choose a path "
                    "apart from it."
                )

    def write(self, form: str, tables: Tables) -> None:
        """The file or the folder appears whole or not at all. `form` is `FOLDER`, `PARQUET` or a text's ending."""
        with drafts.draft(self.system, self.path, self.name, self.overwrite, folder=form == FOLDER) as draft:
            if form == FOLDER:
                self._write_folder(draft, tables)
            elif form == PARQUET:
                self._write_parquet(draft, tables)
            else:
                with self.system.open(draft, "wb") as file, _behind(file.write) as write:
                    for texts in tables(functools.partial(_as_text, form), in_waves=True):
                        write(memoryview(text) for own in texts for text in own)

    def _write_folder(self, folder: str, tables: Tables) -> None:
        """Partitions may differ in their types, as where one has only whole numbers. Then all are written again."""

        def written(schema: pa.Schema | None) -> list[pa.Schema]:
            finish = functools.partial(_write_part, self.system, folder, schema)
            return [own for wave in tables(finish, in_waves=False) for own in wave if own is not None]

        drafts.make_folder(self.system, folder)
        if len(set(schemas := written(None))) > 1:
            written(common_schema(schemas))
        self.system.invalidate_cache()
        if len(self.system.find(folder)) != len(schemas):
            raise DlongError(f"The workers do not see the same {self}. Choose a place that all share, or one file.")

    def _write_parquet(self, path: str, tables: Tables, schema: pa.Schema | None = None) -> None:
        """The first wave's types serve, unless a later one needs wider ones. Then the file is begun again."""
        with contextlib.ExitStack() as stack:
            write, file = None, stack.enter_context(self.system.open(path, "wb"))
            for wave in tables(as_it_is, in_waves=True):
                common = common_schema([*[schema] * (schema is not None), *(table.schema for table in wave)])
                if write is None:
                    import pyarrow.parquet as pq

                    writer = stack.enter_context(pq.ParquetWriter(file, schema := common, **_parquet_options(common)))
                    write = stack.enter_context(_behind(writer.write_table))
                if common != schema:
                    break
                write([conformed(table, schema) for table in wave if len(table)])
            else:
                return
        self._write_parquet(path, tables, common)


def _resolved(path: str) -> str:
    path = path.removeprefix("file://")
    if "://" in path:
        return without_secrets(path).rstrip("/")
    return os.path.realpath(os.path.expanduser(path)).replace(os.sep, "/")


@contextlib.contextmanager
def _behind(write: Callable[[Any], Any]) -> Iterator[Callable[[Iterable[Any]], None]]:
    """A function that writes one wave in a thread, while the next is computed."""
    pending: list[Future[Any]] = []

    def submit(wave: Iterable[Any]) -> None:
        while pending:
            pending.pop(0).result()
        pending.extend(pool.submit(write, part) for part in wave)

    with ThreadPoolExecutor(1, thread_name_prefix="dlong-write") as pool:
        yield submit
        submit(())


def as_it_is(table: pa.Table, position: int) -> pa.Table:
    """The `Finish` that lets the whole table leave its task."""
    return table


def _as_text(form: str, table: pa.Table, position: int) -> list[pa.Buffer]:
    """In parts, since one buffer would double as it grows. Compressed parts, one after another, are one gzip file."""
    table, texts = pa.table([_printable(column) for column in table.columns], table.column_names), []
    for start in range(0, max(len(table), 1), _TEXT_ROWS):
        options = pyarrow.csv.WriteOptions(include_header=not (position or start), delimiter=_SEPARATORS[form])
        pyarrow.csv.write_csv(table.slice(start, _TEXT_ROWS), sink := pa.BufferOutputStream(), options)
        text = sink.getvalue()
        texts.append(pa.Codec("gzip", _GZIP_LEVEL).compress(text) if form.endswith(".gz") else text)
    return texts


def _printable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow writes neither a UUID nor bytes that are no text, and a duration as a bare number of its ticks."""
    if not (pa.types.is_duration(column.type) or isinstance(column.type, pa.BaseExtensionType)):
        with contextlib.suppress(pa.ArrowException):
            return column.cast(pa.large_string()) if "binary" in str(column.type) else column
    return pa.chunked_array(map(labels_of, column.chunks), pa.string())


def _write_part(system: Any, folder: str, schema: pa.Schema | None, table: pa.Table, position: int) -> pa.Schema | None:
    """The first partition has a file even without rows, so that a folder always tells its columns."""
    if position and not len(table):
        return None
    table = table if schema is None else conformed(table, schema)
    with system.open(f"{folder}/part-{position:05}.parquet", "wb") as file:
        import pyarrow.parquet as pq

        pq.write_table(table, file, **_parquet_options(table.schema))
    return table.schema


def _parquet_options(schema: pa.Schema) -> dict[str, Any]:
    """Computed numbers never repeat, so a dictionary of them would cost time and save nothing."""
    return {"use_dictionary": [field.name for field in schema if not pa.types.is_primitive(field.type)]}
