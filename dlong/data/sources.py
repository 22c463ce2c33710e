"""Recognising what the user passed as `data`."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from dlong.data import lakes
from dlong.data.compression import compression_of
from dlong.data.connection import Database, is_database
from dlong.data.files import File, as_paths, find
from dlong.data.frames import DaskSource, TableSource
from dlong.data.labelled import CATALOG, FORMATS, LabelledSource
from dlong.data.pieces import Source
from dlong.data.reading import Reading, checked
from dlong.data.signatures import format_of
from dlong.data.store import open_store
from dlong.data.text.source import TextSource
from dlong.errors import ColumnError, DlongError, listed, shareable_error, suggestion

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


def read(
    data: Any,
    *,
    na: Any = None,
    ids: str | None = None,
    date_order: str | None = None,
    first_year: int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    names: str | Sequence[str] | None = None,
    row_names: bool | None = None,
    sheet: str | int | None = None,
    codes: str | Sequence[str] | None = None,
    catalog: str | os.PathLike[str] | None = None,
    table: str | None = None,
    query: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    """State how data is to be read, and pass the result as `data` anywhere.

    Most files need none of this, since dlong finds their format itself. Use it for a database, for your own codes of
    missing values, or when an error or `dlong.inspect` shows that a file is misread. An option that does not apply to
    the kind of data is refused.

    Args:
        data: Any table or path that the estimators take, or the URL of a database.
        na: Further codes that mean a missing value. Give one, a list, or a dict by column, such as `{"age": 999}`.
            Codes for all columns spare the subject ids.
        ids: `"loose"` takes ids that differ only in spelling, such as `P-007` and `p7`, as one subject's. `"exact"`
            confirms that the ids are right as they stand, so that none gives a warning.
        date_order: Give `"dmy"`, `"mdy"` or `"ymd"` to settle what a date such as 03/04/2020 means.
        first_year: The first year that two digits may stand for. With 1930, 29 is 2029 and 30 is 1930.
        decimal: The decimal mark is `"."` or `","`. The other sign then groups thousands.
        separator: What stands between a text file's fields: one sign, `"tab"`, or `"blank"` for any run of spaces and
            tabs.
        encoding: The text's encoding, such as `"cp1250"`. Without it, text that is not UTF-8 is read as cp1252, with a
            warning.
        skip: How many lines or rows, such as a title, lie above the header, or with `names` above the data.
        names: The column names of a text file or a sheet that has no header. Give a list, or one text with commas
            between them.
        row_names: Whether each row starts with a field that the header leaves out, as R's `write.table` has it.
        sheet: Which sheet of a workbook to read, by name or by number from one.
        codes: The columns of a SAS, Stata or SPSS file that keep their stored numbers, and ignore their value labels.
        catalog: The file of SAS's value labels. It needs no naming if it lies beside the data, as `formats.sas7bcat` or
            under the data's own name.
        table: Which table or view of a database to read, as `name` or `schema.name`.
        query: A `SELECT` statement whose rows are read, in place of a `table`.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The data with these options, to pass as `data`. It is no pandas table; `dlong.inspect` shows what it holds.

    Examples:
        Two readings of albumin are implausible, and here they count as missing.

        >>> data = dlong.read("examples/pbc.csv", na={"albumin": [6.82, 8.01]})
        >>> dlong.lmm("albumin ~ years + (years | id)", data).n_dropped
        2
    """
    given = {name: value for name, value in locals().items() if name not in ("data", "storage_options")}
    if isinstance(data, Source):
        raise DlongError("`read` takes a table or a path. Give it all options at once, and put `wide` around it.")
    if is_study(data):
        raise DlongError("Each site of a study reads its own rows. Give the options for reading to `dlong site`.")
    reading = checked(**given)
    source = _open(data, storage_options, reading)
    source.reading = reading
    require_columns(source, [*(column for column, _ in reading.na if column is not None), *reading.codes])
    return source


def open_source(data: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    """The source for a table, or for a store, path, glob, folder or URL, or a list of those."""
    return data if isinstance(data, Source) else _open(data, storage_options, Reading())


def _open(data: Any, storage_options: Mapping[str, Any] | None, reading: Reading) -> Source:
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if isinstance(data, pa.RecordBatch | pa.RecordBatchReader):
        data = pa.table(data)
    if isinstance(data, pd.DataFrame | pa.Table) or (library == "polars" and kind in ("DataFrame", "LazyFrame")):
        reading.allow("a table")
        return TableSource(data)
    if library == "dask" and kind == "DataFrame":
        reading.allow("a table")
        return DaskSource(data)
    if is_database(data) or (isinstance(data, str) and "://" in data and (reading.table or reading.query)):
        return _in_database(Database(data), reading)
    if is_study(data):
        raise DlongError("The rows of a study stay at its sites, so this needs a table or files that are at hand.")
    if not (paths := as_paths(data)):
        raise DlongError(
            f"`data` is a {kind}. It must be a pandas, Polars, Arrow or Dask table, the path of a store or of files, "
            "or the URL of a database."
        )
    if len(paths) == 1 and (store := open_store(paths[0], storage_options)):
        reading.allow("a store")
        store.paths = paths
        return store
    if not (tables := lakes.whole_delta_tables(paths, storage_options)):
        files = find(paths, storage_options)
        has_parquet = any(map(_is_named_parquet, files)) or format_of(files[0]) == "parquet"
        if not (has_parquet and (tables := lakes.within_delta_tables(files, paths, storage_options))):
            source = _open_files(files := lakes.committed(files), reading)
            source.sorted_paths = [file.path for file in files] if len(files) > len(paths) else ()
            source.paths = [*paths, *map(str, files)]
            return source
    reading.allow("a Delta table")
    tables.paths = paths
    return tables


def is_study(data: Any) -> bool:
    """Whether `data` is a `Study`, or the path of a study's file."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data).lower().endswith(".toml")
    return any(kind.__module__ == "dlong.federation.study" for kind in type(data).__mro__)


def _open_files(files: Sequence[File], reading: Reading) -> Source:
    files = [file for file in files if not file.path.endswith(CATALOG)] or files
    named = list(map(_is_named_parquet, files))
    if any(named) and not all(named):
        raise DlongError(
            f"{files[named.index(True)]} is Parquet, but {files[named.index(False)]} is not. "
            "Name files of one format, with a glob such as `*.parquet`."
        )
    form = "parquet" if named[0] else format_of(files[0])
    if form == "parquet":
        reading.allow("Parquet")
        from dlong.data.parquet import ParquetSource

        return ParquetSource(files)
    if form == "sqlite":
        if len(files) > 1 or not files[0].is_local or compression_of(files[0]):
            raise DlongError(f"{files[0]} is an SQLite database, which must be one unpacked file on this machine.")
        return _in_database(Database.in_file(files[0].path), reading)
    if form in FORMATS:
        return LabelledSource(files, form, reading)
    if form == "workbook":
        from dlong.data.workbook import WorkbookSource

        return WorkbookSource(files, reading)
    return TextSource(files, reading)


def _in_database(database: Database, reading: Reading) -> Source:
    from dlong.data.database import DatabaseSource

    return DatabaseSource(database, reading)


def _is_named_parquet(file: File) -> bool:
    return file.path.lower().endswith(_PARQUET_SUFFIXES)


def require_columns(source: Source, names: Sequence[str]) -> None:
    """Refuse a source that lacks one of these columns, or has it twice."""
    available = Counter(source.names)
    for name in names:
        if name not in available:
            cause, offer = f"The data has no column `{name}`.", suggestion(name, available)
            raise shareable_error(cause, f"{offer} {source.hint(is_misspelt=offer.endswith('?'))}")
        if available[name] > 1:
            raise DlongError(f"The data has {available[name]} columns named `{name}`. Rename all but one.")


def located(error: ColumnError, source: Source) -> ColumnError:
    """The error, with where its offending values first stand."""
    if error.values and error.column in source.names:
        with contextlib.suppress(DlongError, ValueError, pa.ArrowException):  # the first error matters more
            places = source.locate(error.column, error.values)
            lines = [f"  {listed([value])} is first {places[value]}" for value in error.values if value in places]
            error.args, error.values = ("\n".join([str(error), *lines]),), ()
    return error
