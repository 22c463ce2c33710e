"""Recognising what the user passed as `data`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from dlong.data.files import File, as_paths, find
from dlong.data.frames import DaskSource, TableSource
from dlong.data.parquet import ParquetSource
from dlong.data.pieces import Source
from dlong.data.store import open_store
from dlong.data.text import TextSource
from dlong.errors import DlongError, suggestion

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


def open_source(data: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    """The source for a table, or for a store, path, glob, folder or URL, or a list of those."""
    if isinstance(data, Source):
        return data
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if isinstance(data, pd.DataFrame | pa.Table) or (library == "polars" and kind in ("DataFrame", "LazyFrame")):
        return TableSource(data)
    if library == "dask" and kind == "DataFrame":
        return DaskSource(data)
    if isinstance(data, pa.RecordBatch | pa.RecordBatchReader):
        return TableSource(pa.table(data))
    if is_study(data):
        raise DlongError("The rows of a study stay at its sites, so this needs a table or files that are at hand.")
    if paths := as_paths(data):
        store = open_store(paths[0], storage_options) if len(paths) == 1 else None
        return store or _open_files(find(paths, storage_options))
    raise DlongError(
        f"`data` is a {kind}. It must be a pandas, Polars, Arrow or Dask table, or the path of a store or of files."
    )


def is_study(data: Any) -> bool:
    """Whether `data` is a `Study`, or the path of a study's file."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data).lower().endswith(".toml")
    return any(kind.__module__ == "dlong.federation.study" for kind in type(data).__mro__)


def _open_files(files: Sequence[File]) -> Source:
    named = [file.path.lower().endswith(_PARQUET_SUFFIXES) for file in files]
    if any(named) and not all(named):
        raise DlongError(
            f"{files[named.index(True)]} is Parquet, but {files[named.index(False)]} is not. "
            "Name files of one format, with a glob such as `*.parquet`."
        )
    with files[0].open("a file") as stream:
        is_parquet = named[0] or stream.read(4) == b"PAR1"
    return ParquetSource(files) if is_parquet else TextSource(files)


def require_columns(source: Source, names: Sequence[str]) -> None:
    """Refuse a source that lacks one of these columns, or has it twice."""
    available = Counter(source.names)
    for name in names:
        if name not in available:
            cause = f"The data has no column `{name}`."
            raise DlongError(f"{cause} {suggestion(name, available)}").sharing(cause)
        if available[name] > 1:
            raise DlongError(f"The data has {available[name]} columns named `{name}`. Rename all but one.")
