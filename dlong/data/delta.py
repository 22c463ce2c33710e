"""Delta tables. The log says which Parquet files count, and how their columns and rows make up the table."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dlong.data.delta_log import DataFile, Snapshot
from dlong.data.files import File
from dlong.data.hive import folder_columns
from dlong.data.numerals import is_text
from dlong.data.parquet import ParquetSource
from dlong.data.parquet_pieces import Part
from dlong.data.pieces import Request
from dlong.data.systems import reaching
from dlong.errors import DlongError, listed

_UNORDERED = (
    "A Delta table has no order of rows. The values follow that of `DeltaTable.to_pyarrow_dataset`, with the newest "
    "files first, so they may not line up with a table that was read otherwise. To be sure, pass that table itself."
)


@dataclass(frozen=True)
class _DeltaPart(Part):
    """`names` has the file's name for each column that it holds, and `kept` the rows that are not deleted."""

    schema: pa.Schema
    names: Mapping[str, str]
    kept: pa.BooleanArray | None

    def stored(self, name: str | None) -> str | None:
        return None if name is None else self.names.get(name)

    def count(self, rows: range) -> int:
        return len(rows) if self.kept is None else int(self.kept[rows.start : rows.stop].true_count)

    def completed(self, table: pa.Table, request: Request, start: int = 0) -> pa.Table:
        if self.kept is not None:
            table = table.filter(self.kept.slice(start, len(table)))
        typed = table.select([])
        for name in (name for name in request.names if name not in self.constants):
            kind = self.schema.field(name).type
            column = _as(table[self.names[name]], kind) if name in self.names else pa.nulls(len(table), kind)
            typed = typed.append_column(name, column)
        return super().completed(typed, request)


def _as(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """In the table's type, which may have been widened since. Spark's timestamps have no zone within a file."""
    if column.type == kind or (is_text(column.type) and is_text(kind)):
        return column
    return column.cast(kind, safe=not pa.types.is_timestamp(kind))


class DeltaSource(ParquetSource):
    """Some or all files of one version each of tables that share the requested columns."""

    def __init__(self, chosen: Mapping[Snapshot, Sequence[DataFile]]) -> None:
        self._chosen, self._entries = chosen, [(table, own) for table, files in chosen.items() for own in files]
        if not self._entries:
            raise DlongError(f"The current version of the Delta table {next(iter(chosen)).root} has no rows there.")
        super().__init__([_file(table, own) for table, own in self._entries])
        self._schema, self._in_pandas = self._entries[0][0].schema, {}
        logs = [replace(table.root, path=f"{table.root.path}/") for table, _ in self._entries]
        self._in_folders = folder_columns(logs, self._schema, ())  # within a table, the log has the partitions' values

    def version(self) -> Any:
        return [[(table.identity, table.version) for table in self._chosen], [str(file) for file in self._files]]

    def facts(self) -> dict[str, str]:
        versions = "; ".join(str(table.version) for table in self._chosen)
        partitions = dict.fromkeys(name for _, own in self._entries for name in own.partition)
        facts = super().facts() | {"Format": "Delta Lake", "Version": versions}
        return facts | ({"Partitioned by": listed(partitions)} if partitions else {})

    def row_warnings(self) -> list[str]:
        return [_UNORDERED] * (len(self._files) > 1)

    def _order(self, request: Request) -> Sequence[int]:
        """Rows keep the order that `deltalake` gives them. But a subject's are neighbours in the order of writing."""
        written = [(own.written, own.path) for _, own in self._entries]
        return sorted(range(len(written)), key=written.__getitem__) if request.grouped else range(len(written))

    def _contents(self, place: int) -> tuple[pa.Schema, list[int]]:
        counts, masks = super()._contents(place)[1], self._masks(place)
        return self._entries[place][0].schema, [mask.true_count for mask in masks] or counts

    def _masks(self, place: int) -> list[pa.BooleanArray]:
        """The rows that each row group keeps, if the file has a deletion vector."""
        if (kept := self._entries[place][1].kept) is None:
            return []
        counts = super()._contents(place)[1]
        if len(kept) > sum(counts):
            raise DlongError(f"{self._files[place]} has fewer rows than its table's log says. Restore it.")
        kept = pa.concat_arrays([kept, pa.repeat(True, sum(counts) - len(kept))])
        return [kept.slice(stop - rows, rows) for rows, stop in zip(counts, itertools.accumulate(counts), strict=True)]

    def _part(self, place: int, groups: tuple[int, ...], factors: tuple[str, ...]) -> Part:
        (table, own), part, masks = self._entries[place], super()._part(place, groups, ()), self._masks(place)
        names = _stored_names(table, super()._contents(place)[0], part.file)
        names = {name: stored for name, stored in names.items() if name not in own.partition}
        kept = pa.concat_arrays([masks[k] for k in groups]) if masks and groups else None
        return _DeltaPart(part.file, groups, {**part.constants, **own.partition}, table.schema, names, kept)

    def _notes(self, request: Request) -> list[str]:
        return [
            f"Only {len(files):,} of the {len(table.files):,} current files of the Delta table are read, and "
            "which rows lie in them is an accident of how it was written. For all rows, name the table's folder."
            for table, files in self._chosen.items()
            if not _are_whole_partitions(table, files)
        ]


def _file(table: Snapshot, own: DataFile) -> File:
    """A table's files never change, so the log spares asking a server about each."""
    system = table.root.system
    if table.root.is_local and not system.isfile(own.path):
        raise DlongError(f"{own.path} is missing, though the log of its Delta table lists it. Restore it.")
    with reaching(str(table.root)):
        return File.of(system, own.path, system.info(own.path) if table.root.is_local else {"size": own.size})


def _stored_names(table: Snapshot, schema: pa.Schema, file: File) -> dict[str, str]:
    """A file lacks the columns that were added after it, and keeps a renamed one's first name. Case does not count."""
    if table.mapping == "id":
        held = {_tag(field, "PARQUET:field_id"): field.name for field in schema}
        if set(held) == {""}:
            raise DlongError(f"{file} lacks the ids by which its Delta table knows the columns. Rewrite the table.")
        keys = {field.name: _tag(field, "delta.columnMapping.id") for field in table.schema}
    else:
        held, is_mapped = {name.lower(): name for name in schema.names}, table.mapping == "name"
        keys = {f.name: (_tag(f, "delta.columnMapping.physicalName") if is_mapped else f.name) for f in table.schema}
    return {name: held[key.lower()] for name, key in keys.items() if key and key.lower() in held}


def _tag(field: pa.Field, key: str) -> str:
    return (field.metadata or {}).get(key.encode(), b"").decode()


def _are_whole_partitions(table: Snapshot, files: Sequence[DataFile]) -> bool:
    def partition(own: DataFile) -> tuple[Any, ...]:
        return tuple(value[0].as_py() for value in own.partition.values())

    if len(files) == len(table.files):
        return True
    chosen = set(map(partition, files))
    return sum(partition(own) in chosen for own in table.files) == len(files)
