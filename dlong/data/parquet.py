"""Parquet files, cut at row groups, or within one that is too large."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlong import collector
from dlong.data.columns import check_kinds, normalise
from dlong.data.conversion import RAW
from dlong.data.files import File, batches
from dlong.data.grouping import are_apart
from dlong.data.hive import folder_columns
from dlong.data.numerals import is_text
from dlong.data.parquet_pieces import Footer, ParquetPiece, Part, footer_of, whole_column
from dlong.data.pieces import Plan, Request, Source
from dlong.errors import DlongError, listed

#: Of footers as files store them. In memory they take several times as much, so any further ones are read again.
_HELD_BYTES = 8_000_000
_FOOTERS_AT_ONCE = 256
_ID_BYTES = 16  # a guess at a text id's length, which no footer states
_OTHER_LABELS = (
    "The values are numbered in the order of the rows, but pandas reads this Parquet data with the row labels that it "
    "was saved with, and would put them on other rows. Add them with `.to_numpy()`, or pass the table itself."
)


class ParquetSource(Source):
    """Parquet files that share the requested columns."""

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files
        self._held: list[Footer] = []
        self._outlines: list[tuple[pa.Schema, list[int]]] = []
        size, last, schema = 0, None, None
        with collector.paused() if len(files) > _FOOTERS_AT_ONCE else contextlib.nullcontext():
            for footer in _footers(files):
                if (size := size + footer.metadata.serialized_size) <= _HELD_BYTES:
                    self._held.append(footer)
                if (stated := ((own := footer.metadata).schema, (own.metadata or {}).get(b"ARROW:schema"))) != last:
                    last, schema = stated, own.schema.to_arrow_schema()
                self._outlines.append((schema, [own.row_group(k).num_rows for k in range(own.num_row_groups)]))
        self._schema = self._outlines[0][0]
        self._in_pandas = {own["name"]: own for own in (self._schema.pandas_metadata or {}).get("columns", [])}
        texts = [name for name, own in self._in_pandas.items() if own["pandas_type"] in ("unicode", "object")]
        self._in_folders = folder_columns(files, self._schema, texts)

    @property
    def names(self) -> Sequence[str]:
        return [*self._schema.names, *self._in_folders]

    def version(self) -> Any:
        files, schema = [(str(file), file.version) for file in self._files], footer_of(self._files[0]).metadata.schema
        stored = (schema.column(k) for k in range(len(schema)))
        return [files, RAW] if any(own.physical_type == "INT96" or own.precision > 0 for own in stored) else files

    def row_warnings(self) -> list[str]:
        if warnings := super().row_warnings():
            return warnings
        match (self._schema.pandas_metadata or {}).get("index_columns"):
            case [{"start": start, "step": step}] if len(self._files) == 1:
                is_plain = (start, step) == (0, 1)
            case [str(name)] if name in self._schema.names and pa.types.is_integer(self._schema.field(name).type):
                columns = (whole_column(file, name) for file in self._files)
                labels = np.concatenate([np.zeros(0), *(own.to_numpy() for own in columns if own is not None)])
                is_plain = np.array_equal(labels, np.arange(len(labels)))
            case _:
                is_plain = True
        return [] if is_plain else [_OTHER_LABELS]

    def facts(self) -> dict[str, str]:
        facts = {"Format": "Parquet", "Files": f"{len(self._files):,}"}
        return facts | ({"From folders' names": listed(self._in_folders)} if self._in_folders else {})

    def plan(self, request: Request) -> Plan:
        groups: list[tuple[int, int, int, int]] = []
        schemas: dict[pa.Schema, None] = {}
        contents = ((place, *self._contents(place)) for place in self._order(request))
        for stored, run in itertools.groupby(contents, key=lambda own: own[1]):
            schema, alike = (
                pa.schema([*stored, *((name, own.type) for name, own in self._in_folders.items())]),
                list(run),
            )
            width, known = _row_bytes(schema, request, self._files[alike[0][0]]), len(groups)
            groups += [
                (place, k, rows, rows * width) for place, _, counts in alike for k, rows in enumerate(counts) if rows
            ]
            if len(groups) > known:
                schemas[schema] = None
        check_kinds(normalise(schema.empty_table(), request).schema for schema in schemas)
        sizes = [size for *_, size in groups]
        target = sum(sizes) / request.piece_count(sum(sizes))
        pieces, factors = [], _factors(schemas, request)
        for batch in batches(sizes, target):
            chosen = groups[batch.start : batch.stop]
            by_file = itertools.groupby(chosen, key=lambda group: group[0])
            parts = tuple(self._part(k, tuple(group[1] for group in run), factors) for k, run in by_file) or (
                self._part(0, (), ()),
            )
            pieces.append(ParquetPiece(parts, request, sum(g[2] for g in chosen), sum(g[3] for g in chosen)))
        if all(piece.nbytes <= request.largest_bytes for piece in pieces):
            return Plan(pieces=pieces, grouped=self._ids_are_disjoint(pieces, request), notes=self._notes(request))
        cut = [own for piece in pieces for own in (piece.nbytes > request.largest_bytes and piece.cut()) or [piece]]
        if all(piece.nbytes <= request.largest_bytes or piece.parts[0].rows for piece in cut):
            return Plan(pieces=cut, notes=self._notes(request))
        return Plan(streams=[(ParquetPiece.streamed, piece) for piece in cut], notes=self._notes(request))

    def _order(self, request: Request) -> Sequence[int]:
        """The files' places, as they are read."""
        return range(len(self._files))

    def _contents(self, place: int) -> tuple[pa.Schema, list[int]]:
        """A file's columns, and the rows in each of its row groups."""
        return self._outlines[place]

    def _part(self, place: int, groups: tuple[int, ...], factors: tuple[str, ...]) -> Part:
        constants = {name: own.take([place]) for name, own in self._in_folders.items()}
        return Part(self._files[place], groups, constants, factors=factors)

    def _notes(self, request: Request) -> list[str]:
        """Parquet keeps a categorical of pandas only if it is text, and only within the files."""
        notes = []
        for name in sorted(request.bare - request.numbers):
            if (own := self._in_pandas.get(name, {})).get("pandas_type") == "categorical":
                kind = self._in_folders[name].type if name in self._in_folders else self._schema.field(name).type
                if pa.types.is_primitive(kind) or (name in self._in_folders and own["metadata"].get("ordered")):
                    notes.append(
                        f"`{name}` was a categorical, but the files have only its values, as {kind}. For a factor with "
                        f"its own reference level, write `factor({name}, levels=c(...))`."
                    )
        return notes

    def _ids_are_disjoint(self, pieces: Sequence[ParquetPiece], request: Request) -> bool:
        """Whether the footers prove that no subject lies in two pieces, which spares a pass over the ids."""
        ranges, footers = list[tuple[Any, Any]](), _footers([own.file for piece in pieces for own in piece.parts])
        for piece in pieces:
            ends = []
            for own, footer in zip(piece.parts, footers, strict=False):
                if None in (found := _id_ends(footer.metadata, own, request.subject)):
                    return False
                ends += found
            if not ends or not are_apart([*ranges[-1:], (min(ends), max(ends))]):
                return False
            ranges.append((min(ends), max(ends)))
        return are_apart(ranges)


def _footers(files: Sequence[File]) -> Iterator[Footer]:
    """Remote ones are slow to arrive, not to parse."""
    if files[0].is_local:
        yield from map(footer_of, files)
        return
    with ThreadPoolExecutor(8) as pool:
        for start in range(0, len(files), _FOOTERS_AT_ONCE):
            yield from pool.map(footer_of, files[start : start + _FOOTERS_AT_ONCE])


def _id_ends(footer: pq.FileMetaData, part: Part, subject: str | None) -> list[Any]:
    """Row groups' least and greatest ids, or None. Writers agree on the order of signed integers alone."""
    paths, schema = [footer.schema.column(k).path for k in range(footer.num_columns)], footer.schema.to_arrow_schema()
    if (subject := part.stored(subject)) not in paths or not pa.types.is_signed_integer(schema.field(subject).type):
        return [None]
    found = [footer.row_group(k).column(paths.index(subject)).statistics for k in part.groups]
    return [end for item in found for end in ((item.min, item.max) if item and item.has_min_max else (None,))]


def _row_bytes(schema: pa.Schema, request: Request, file: File) -> int:
    if missing := [name for name in request.names if not schema.get_all_field_indices(name)]:
        raise DlongError(f"{file} lacks the column {listed(missing)}, which the first file has.")
    kinds = [schema.field(name).type for name in request.names]
    texts = sum(is_text(schema.field(name).type) for name in request.id_columns)
    return sum(4 if kind == pa.float32() else 8 for kind in kinds) + _ID_BYTES * texts or 1


def _factors(schemas: Collection[pa.Schema], request: Request) -> tuple[str, ...]:
    """The columns of plain text."""
    names = (name for name in request.values if name not in request.id_columns)
    return tuple(name for name in names if all(is_text(schema.field(name).type) for schema in schemas))
