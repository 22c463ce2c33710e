"""Handing over a table about rows or subjects: as a data frame, or written by partition."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dlong import arguments
from dlong.data.columns import concatenate
from dlong.data.pieces import IDS, ROW, VERBATIM, Source
from dlong.data.sources import is_study, open_source, require_columns
from dlong.engine.row_runner import GIVEN, Carried, Job, RowRunner, row_runner
from dlong.engine.writing import FOLDER, PARQUET, TEXT_FORMS, Destination, Finish, as_it_is
from dlong.errors import DlongError, listed, warn

_FORMS = {"": FOLDER, **dict.fromkeys(["parquet", "parq", "pq"], PARQUET), **{form: form for form in TEXT_FORMS}}


def rows_at_hand(data: Any, storage_options: Mapping[str, Any] | None) -> Source:
    """The source for any data but a study."""
    if is_study(data):
        raise DlongError(
            "The rows of a study stay at its sites, and so does all output about rows or subjects. Save the fit and "
            "send it to each site, which applies it to its own data with `dlong.load`, or with `dlong predict`."
        )
    return open_source(data, storage_options)


def destination(out: Any, overwrite: Any, storage_options: Mapping[str, Any] | None) -> Destination | None:
    """From a method's arguments. It is None if the result is wanted in memory."""
    overwrite = arguments.flag("overwrite", overwrite)
    return None if out is None else Destination.of(out, overwrite, storage_options)


@dataclass(frozen=True)
class Output:
    """A job on a source. `warnings` takes what the job's `tally` gave for each partition."""

    source: Source
    job: Job
    title: str
    warnings: Callable[[Sequence[Any]], list[str]] | None = None

    def by_row(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """In the source's order, and with its index. If there are `columns`, the ids and those come first."""
        given = [] if columns is None else list(dict.fromkeys([*self._ids, *columns]))
        require_columns(self.source, given)
        frame = self.source.frame(given)
        is_carried = bool(given) and frame is None
        table = self._gathered(self._carried(given, order=True) if is_carried else Carried(order=True))
        if ROW in table.column_names:
            order, table = table[ROW].to_numpy(), table.drop_columns([ROW])
            table = table.take(np.argsort(order)) if (order[1:] < order[:-1]).any() else table
        if frame is None:
            warn(_renamings(table.column_names))
            warn(self.source.row_warnings() if columns is None else [])
            return _as_frame(_named(table))
        names = [*(GIVEN + name for name in given), *table.column_names]
        warn(_renamings(names))
        both = pd.concat([frame.reset_index(drop=True), _as_frame(table)], axis=1)
        return both.set_axis(_final_names(names), axis=1).set_axis(frame.index)

    def by_subject(self) -> pd.DataFrame:
        """For a job that gives its own rows. The first column has their ids, as dlong compares them."""
        table = self._gathered(Carried())
        names = [GIVEN + str(self.job.design.specification.subject), *table.column_names[1:]]
        return _as_frame(table.rename_columns(_final_names(names)))

    def write(
        self, out: Destination, columns: Sequence[str] = (), keep: Sequence[str] = (), form: str | None = None
    ) -> None:
        """With the ids and these columns first. By default the path's ending tells the `form`."""
        if (form := _FORMS.get(out.ending) if form is None else form) is None:
            raise DlongError(
                f"{out} must end in .parquet, .csv, .tsv, .csv.gz or .tsv.gz, or have no ending for a folder of "
                "Parquet files."
            )
        out.spare([*self.source.paths, *(self.job.observed[0].paths if self.job.observed else ())])
        names: list[str] = []
        spelt = [name for name in keep if name not in columns and self.source.is_text]
        with self._running(
            replace(self._carried([*columns, *keep]), spelt=spelt, as_text=form in TEXT_FORMS)
        ) as runner:

            def tables(finish: Finish, in_waves: bool) -> Iterator[list[Any]]:
                for wave in runner.tables(functools.partial(_finished, finish), in_waves):
                    names[:] = wave[0][0]
                    yield [result for _, result in wave]

            out.write(form, tables)
        warn(_renamings(names))

    @property
    def _ids(self) -> list[str]:
        own = self.job.design.specification
        return own.inputs(filter(None, [own.subject]), self.source.names)

    def _carried(self, columns: Sequence[str], order: bool = False) -> Carried:
        return Carried([name for name in dict.fromkeys(columns) if name not in self._ids], (), bool(self._ids), order)

    def _gathered(self, carried: Carried) -> pa.Table:
        with self._running(carried) as runner:
            (tables,) = runner.tables(as_it_is, in_waves=False)
        return concatenate(tables)

    @contextlib.contextmanager
    def _running(self, carried: Carried) -> Iterator[RowRunner]:
        with row_runner(self.source, self.job, carried, self.title) as runner:
            yield runner
            warn([*runner.notes, *(self.warnings(runner.tallies) if self.warnings else ())])


def _renamings(names: Sequence[str]) -> list[str]:
    return [
        f"The data has a column {listed([_plain(name)])} of its own. In the result that is {listed([final])}, and "
        f"{listed([_plain(name)])} is what the fit gives."
        for name, final in zip(names, _final_names(names), strict=True)
        if final != _plain(name)
    ]


def _plain(name: str) -> str:
    return name.removeprefix(VERBATIM).removeprefix(GIVEN)


def _final_names(names: Sequence[str]) -> list[str]:
    """The computed columns keep their names, on which programs rely. A user's column gives way, by an underscore."""
    computed, taken, found = {name for name in names if name == _plain(name)}, set(map(_plain, names)), []
    for name in names:
        own = _plain(name)
        if own != name and own in computed:
            while own in taken:
                own += "_"
            taken.add(own)
        found.append(own)
    return found


def _named(table: pa.Table) -> pa.Table:
    return table.rename_columns(_final_names(table.column_names))


def _finished(finish: Finish, table: pa.Table, position: int) -> tuple[list[str], Any]:
    """The columns' first names, and what becomes of the table. In a file, NaN is a missing value."""
    table = table.drop_columns([IDS] * (IDS in table.column_names))
    columns = [_without_nan(column) if pa.types.is_floating(column.type) else column for column in table.columns]
    return table.column_names, finish(_named(pa.table(columns, table.column_names)), position)


def _without_nan(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(is_nan, None, column) if pc.any(is_nan := pc.is_nan(column)).as_py() else column


def _as_frame(table: pa.Table) -> pd.DataFrame:
    """pandas would round whole numbers to doubles if one is missing, and so merge long ids."""
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count and frame[name].abs().max() >= 2**53:
            frame[name] = pd.arrays.ArrowExtensionArray(column)
    return frame
