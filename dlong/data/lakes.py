"""Table formats whose folders keep files that are not the table: rows since deleted, updated or never committed."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote

from dlong.data import delta_log
from dlong.data.files import File
from dlong.data.systems import file_system, is_tree, reaching, speaks
from dlong.errors import DlongError, without_secrets

if TYPE_CHECKING:
    from dlong.data.delta import DeltaSource

_STREAM_LOG = "_spark_metadata"
#: Databricks names each file for the transaction that wrote it.
_TRANSACTION = re.compile(r"part-[0-9]+-tid-([0-9]+)-")
_COMMIT_MARK = re.compile(r"(?:.*/)?_(started|committed)_(\w+)")


class _Format(NamedTuple):
    """One that is refused. A table's files have a `path` of this pattern, and its folder holds any `marker`."""

    name: str
    path: str
    marker: str | None
    export: str


_BY_SPARK = 'In Spark, `spark.read.format("{}").load(folder).write.parquet(copy)` writes those to a new folder'
_REFUSED = (
    _Format(
        "an Iceberg table",
        r"/(data|metadata)/",
        "metadata/*.metadata.json*",
        "In PyIceberg, `table.scan().to_arrow()` gives those as an Arrow table",
    ),
    _Format("a Hudi table", r"_\d+-\d+-\d+_\d+\.\w+$|/\.hoodie/", ".hoodie", _BY_SPARK.format("hudi")),
    _Format("a Paimon table", r"/bucket-\w+/|/snapshot/", "snapshot/snapshot-*", _BY_SPARK.format("paimon")),
    _Format(
        "a transactional table of Hive",
        r"/(base_\d{7}|(delete_)?delta_\d{7}_\d{7}(_\d+)?)(_v\d+)?/",
        None,
        "In Hive, `INSERT OVERWRITE DIRECTORY 'copy' STORED AS PARQUET SELECT * FROM name` writes those to a folder",
    ),
    _Format(
        "a DuckLake table",
        r"/ducklake-[-0-9a-f]{36}[-\w]*\.\w+$",
        None,
        "In DuckDB, `COPY lake.name TO 'copy.parquet'` writes those to a new file",
    ),
    _Format(
        "a Lance table",
        r"\.lance$",
        None,
        "In Python, `lance.dataset(folder).to_table()` gives those as an Arrow table",
    ),
)


class _Folders:
    """Looks for a table's marks in the folders above files, and asks about each folder once."""

    def __init__(self) -> None:
        self._nearest = functools.cache(self._find_nearest)
        self._real = functools.cache(lambda path: Path(path).resolve().as_posix())

    def root(self, file: File, marker: str) -> File | None:
        """The nearest folder above a file that holds a marker."""
        for path in self.spellings(file):
            if (found := self._nearest(file.system, posixpath.dirname(path), marker)) is not None:
                return File.of(file.system, found, {"size": 0})
        return None

    def spellings(self, file: File) -> list[str]:
        """A file's path without links to folders, and where it leads if it is a link itself."""
        if not file.is_local:
            return [file.path]
        folder, name = posixpath.split(file.path)
        return [
            posixpath.join(self._real(folder), name),
            *([self._real(file.path)] if os.path.islink(file.path) else []),
        ]

    def _find_nearest(self, system: Any, folder: str, marker: str) -> str | None:
        if folder.endswith(":"):
            return None
        if (folder or speaks(system, "zip", "tar")) and _holds(system, folder, marker):
            return folder
        return None if (above := posixpath.dirname(folder)) == folder else self._nearest(system, above, marker)


def _holds(system: Any, folder: str, marker: str) -> bool:
    """A user need not have the right to list what lies above the data."""
    if speaks(system, "http"):
        return marker == delta_log.LOG and delta_log.is_served(system, folder)
    inner, _, pattern = marker.partition("/")
    path = posixpath.join(folder, inner)
    with reaching(system.unstrip_protocol(folder)), contextlib.suppress(FileNotFoundError, NotADirectoryError):
        try:
            names = system.ls(path, detail=False)
        except (FileNotFoundError, NotADirectoryError, ConnectionError, TimeoutError):
            raise
        except Exception:  # each file system has its own error for a lack of rights
            return is_tree(system) and not pattern and system.exists(path)
        return any(Path(name).match(pattern) for name in names) if pattern else bool(names) or is_tree(system)
    return False


def whole_delta_tables(paths: Sequence[str], storage_options: Mapping[str, Any] | None) -> DeltaSource | None:
    """If each path is a Delta table's folder, its log alone says what to read."""
    roots = {}
    for given in paths:
        system, path = file_system(given, storage_options)
        with reaching(given):
            system.invalidate_cache()
            is_folder = not system.isfile(path) and system.isdir(path)
            if not (is_folder and _holds(system, path := path.rstrip("/"), delta_log.LOG)):
                return None
        root = File.of(system, path, {"size": 0})
        roots[_Folders().spellings(root)[-1]] = root
    return _delta_source({table: table.files for table in map(delta_log.snapshot, roots.values())})


def within_delta_tables(
    files: Sequence[File], paths: Sequence[str], storage_options: Mapping[str, Any] | None
) -> DeltaSource | None:
    """If the files that paths name lie in Delta tables, those of them that belong to the current versions."""
    folders = _Folders()
    roots = {file: folders.root(file, delta_log.LOG) for file in files}
    if not (tables := {root: delta_log.snapshot(root) for root in dict.fromkeys(roots.values()) if root}):
        return None
    if outside := [file for file, root in roots.items() if root is None]:
        raise DlongError(
            f"{next(iter(tables))} is a Delta table, but {outside[0]} is no part of one. Name the table's folder "
            "alone, or only files outside it."
        )
    given = [File.of(*file_system(path, storage_options), {"size": 0}) for path in paths]
    named = {path.rstrip("/") for own in given for path in folders.spellings(own)}
    current = {own.path for table in tables.values() for own in table.files}
    for file, root in roots.items():
        if not named.isdisjoint(own := folders.spellings(file)) and current.isdisjoint(own):
            raise DlongError(
                f"{file} lies in the Delta table {root}, but is no part of its current version. Name the table's "
                "folder; or to read this file as it is, copy it elsewhere."
            )
    found = {path for file in files for path in folders.spellings(file)}
    whole = {root for root in tables if any(f"{root.path}/".startswith(f"{path}/") for path in named)}
    return _delta_source(
        {table: [own for own in table.files if root in whole or own.path in found] for root, table in tables.items()}
    )


def _delta_source(chosen: Mapping[Any, Sequence[Any]]) -> DeltaSource:
    from dlong.data.delta import DeltaSource  # which loads the Parquet reader

    return DeltaSource(chosen)


def committed(files: Sequence[File]) -> list[File]:
    """Without what Spark wrote and never committed, or has replaced. Files of a format that is not read are refused."""
    folders, kept, logs, commits = _Folders(), [], functools.cache(_streamed), functools.cache(_commits)
    patterns = {form: re.compile(form.path) for form in _REFUSED}
    for file in files:
        paths = folders.spellings(file)
        for form in _REFUSED:
            is_like = any(map(patterns[form].search, paths))
            if is_like and (place := folders.root(file, form.marker) if form.marker else file):
                raise DlongError(
                    f"{place} {'is' if form.marker else 'is part of'} {form.name}, whose files may hold removed rows "
                    f"beside the current ones. {form.export}, which dlong reads."
                )
        folder, name = posixpath.split(file.path)
        if transaction := _TRANSACTION.match(name):
            unfinished, removed = commits(file.system, folder)
            if transaction[1] in unfinished or name in removed:
                continue
        if not (name.startswith("part-") and (root := folders.root(file, _STREAM_LOG))) or name in logs(root):
            kept.append(file)
    if not kept:
        raise DlongError(f"Spark has not committed {files[0]}, or has replaced it, and so with all these files.")
    return kept


def _commits(system: Any, folder: str) -> tuple[set[str], set[str]]:
    """From the marks that Databricks leaves in a folder: the unfinished transactions, and the files since removed."""
    if speaks(system, "http"):
        return set(), set()
    with reaching(place := system.unstrip_protocol(folder)):
        marks = [found for path in system.ls(folder, detail=False) if (found := _COMMIT_MARK.fullmatch(path))]
        texts = {found[2]: system.cat_file(found[0]) for found in marks if found[1] == "committed"}
    with contextlib.suppress(ValueError, LookupError, TypeError):
        removed = {posixpath.basename(name) for text in texts.values() for name in json.loads(text)["removed"]}
        return {found[2] for found in marks} - texts.keys(), removed
    raise DlongError(
        f"A file `_committed_...` in {without_secrets(place)}, which says what Databricks has committed, is damaged. "
        "Restore it; or to read all files as they are, copy them to another folder."
    )


def _streamed(root: File) -> set[str]:
    """The names of a stream's committed files, each of which has a UUID. A compacted batch sums up all before it."""
    with reaching(str(root)):
        paths = root.system.ls(f"{root.path}/{_STREAM_LOG}", detail=False)
        batches = {int(found[1]): path for path in paths if (found := re.search(r"/([0-9]+)(\.compact)?$", path))}
        first = max((number for number, path in batches.items() if path.endswith(".compact")), default=0)
        texts = [root.system.cat_file(path) for number, path in sorted(batches.items()) if number >= first]
    with contextlib.suppress(ValueError, LookupError, TypeError):
        actions = {own["path"]: own["action"] for text in texts for own in map(json.loads, text.splitlines()[1:])}
        if all(text.startswith(b"v1") for text in texts) and len(texts) == max(batches, default=-1) + 1 - first:
            return {unquote(posixpath.basename(path)) for path, action in actions.items() if action == "add"}
    raise DlongError(
        f"The log in {root}/{_STREAM_LOG}, which says what Spark's streaming has committed, is damaged. Restore it; or "
        "to read all files as they are, rename it."
    )
