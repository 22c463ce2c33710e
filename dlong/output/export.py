"""Writing a source to the format that a path's ending names."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from dlong.data.pieces import Piece, Request, Source
from dlong.engine.executor import Graph, open_executor
from dlong.engine.layout import lay_out
from dlong.engine.writing import FOLDER, PARQUET, Destination, Finish
from dlong.errors import DlongError
from dlong.output.store import write_store


def export(source: Source, subject: str, out: str, overwrite: bool, storage_options: Mapping[str, Any] | None) -> None:
    """Write a `.csv` or `.parquet` file, a `.zarr` store, or else a folder of Parquet files."""
    destination = Destination.of(out, overwrite, storage_options)
    if destination.ending == "zarr":
        write_store(source, source.names, subject, None, out, overwrite, storage_options)
    elif destination.ending in ("csv", PARQUET, FOLDER):
        destination.write(destination.ending, functools.partial(_tables, source))
    else:
        endings = ".csv, .parquet or .zarr, or have no ending for a folder of Parquet files"
        raise DlongError(f"{destination} must end in {endings}.")


def _tables(source: Source, finish: Finish, in_waves: bool) -> Iterator[list[Any]]:
    with open_executor("writing") as executor:
        request = Request(tuple(source.names), None, executor.piece_bytes, grouped=False)
        pieces = lay_out(source, request, executor).pieces
        for label, positions in executor.waves(len(pieces), in_waves):
            graph = Graph()
            tasks = [graph.add("dlong-write", _finished, finish, pieces[k], k) for k in positions]
            yield executor.run(label, graph, tasks)[0]


def _finished(finish: Finish, piece: Piece, position: int) -> Any:
    return finish(piece.get(), position)
