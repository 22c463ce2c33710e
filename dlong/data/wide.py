"""Wide tables, with a column for each time, read as long ones. Each piece is lengthened only when it is used."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlong.data.columns import to_value
from dlong.data.conversion import as_written
from dlong.data.pieces import IDS, ROW, VERBATIM, Derived, Piece, Request, Reshaping, Source
from dlong.data.sources import open_source, require_columns
from dlong.data.times import NUMBERS, given_times, shown
from dlong.errors import DlongError, listed
from dlong.formula.values import as_numbers

_TIME = r"(-?[0-9]+(?:\.[0-9]+)?)"
_SEPARATORS = "_. "
#: How visits are named without a number, and the units that may stand before one.
_VISIT = (
    r"(?:bl|bsl|bsln|bas|base|basal|baseline|init|initial|entry|exit"
    r"|scr|screen|screening|pre|post|fu|follow_?up|final|last|end|eot|eos)[0-9]*"
)
_UNIT = r"(?:[dhmtvwy]|day|wk|week|mo|month|yr|year|visit|wave|time)"


def wide(
    data: Any,
    columns: str | Sequence[str] | Mapping[str, str | Mapping[str, Any]],
    time: str = "time",
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    """Treat a wide table, with a row for each subject and a column for each time, as the long one that models need.

    Each partition is lengthened only while it is used, so the table may be larger than memory. An empty cell is a
    missing value, and the other columns are repeated for each time.

    Args:
        data: The wide table, as any table or path that the estimators take, or the result of `dlong.read`.
        columns: Which columns to stack. With the prefix `"MIN"`, the columns `MIN1`, `MIN6` and so on become one named
            `MIN`, at the times 1 and 6. Give a list for several prefixes, or a dict from each new column's name to its
            prefix or to `{old column: time}`.
        time: The name that the new column of times gets.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The long data, to pass as `data`. It is no pandas table; `dlong.inspect` shows what it holds.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": [1, 2], "sbp_0": [141, 128], "sbp_6": [135, 130], "sbp_12": [132, 125]})
        >>> found = dlong.inspect(dlong.wide(table, "sbp_", time="month"), subject="id")
        >>> found.n_rows, list(found.columns.index)
        (6, ['id', 'month', 'sbp'])
    """
    source = open_source(data, storage_options)
    if isinstance(columns, str):
        columns = [columns]
    if isinstance(columns, list | tuple) and all(isinstance(prefix, str) for prefix in columns):
        columns = {stem(prefix): prefix for prefix in columns}
    if not isinstance(columns, Mapping) or not columns or not all(isinstance(n, str) and n for n in (*columns, time)):
        raise DlongError('`wide` needs a name for the time, and a prefix such as "MIN" or a dict such as {"y": "MIN"}.')
    prefixes = {name: own for name, own in columns.items() if isinstance(own, str)}
    return WideSource(source, _arrange(source, columns, time), prefixes)


def stem(prefix: str) -> str:
    """The name of the column that a prefix gives: `steps` for `steps_`."""
    return prefix.rstrip(f"{_SEPARATORS}-")


class _Arrangement(NamedTuple):
    """For each new column, the old one at each time, or None if it has none there."""

    time: str
    times: pa.Array
    series: Mapping[str, tuple[str | None, ...]]


class WideSource(Derived):
    """Its rows are the other source's, each repeated for every time. Subjects are grouped while they are wide."""

    def __init__(self, source: Source, arrangement: _Arrangement, prefixes: Mapping[str, str]) -> None:
        super().__init__(source)
        self._arrangement, self._prefixes, self.stacked = arrangement, prefixes, list(arrangement.series)
        stacked = {name for names in arrangement.series.values() for name in names}
        self._names = [*(name for name in source.names if name not in stacked), arrangement.time, *arrangement.series]
        if taken := [name for name in self._names[-1 - len(arrangement.series) :] if self._names.count(name) > 1]:
            raise DlongError(f"The long table would have two columns named `{taken[0]}`. Choose another name for it.")

    def __repr__(self) -> str:
        time, times, series = self._arrangement
        return f"<wide table: {listed(series)} at {len(times):,} values of `{time}`>"

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def version(self) -> Any:
        time, times, series = self._arrangement
        known = self._source.fingerprint()
        return None if known is None else [known, time, list(map(str, times.to_pylist())), series]

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Stacked": repr(self)[len("<wide table: ") : -1]}

    def plan(self, request: Request) -> Reshaping:
        time, times, series = self._arrangement
        if {time, *series} & set(request.id_columns):
            raise DlongError(f"In a wide table, the subject must be one of its own columns, not `{request.subject}`.")
        kept = [name for name in request.values if name not in (time, *series)]
        stacked = [old for name in request.values for old in series.get(name, ()) if old]
        growth = len(times) * max(len(request.names), 1) / (len(kept) + len(stacked) + 1)
        size, largest = (int(limit / growth) + 1 for limit in (request.piece_bytes, request.largest_bytes))
        inner = replace(request, columns=(*kept, *stacked), time=None, numbers=request.numbers | set(stacked))
        inner = replace(inner, piece_bytes=size, largest_bytes=largest)
        return Reshaping(
            self._source, inner, _Lengthening(self._arrangement, request), len(times), self._notes(request)
        )

    def _notes(self, request: Request) -> list[str]:
        """Of columns that look like further visits. One that the model uses by its own name is meant to stay apart."""
        time, _, series = self._arrangement
        used = {time, *series, *request.id_columns, *(request.bare | request.numbers) - request.dates}
        notes = []
        for name in filter(request.values.__contains__, self._prefixes):
            pattern = _like_a_visit(stem(self._prefixes[name]))
            if left_out := [own for own in self._names if own not in used and pattern.fullmatch(own)]:
                known = next(filter(None, series[name]))
                example = json.dumps({name: {left_out[0]: 0, known: 1}}, ensure_ascii=False)[:-2]
                notes.append(
                    f"`{name}` is stacked without {listed(left_out)}, since only `{self._prefixes[name]}` and a plain "
                    f"number name a time. To choose the columns, give `wide` each one's time, as in `{example}, "
                    "...}}`."
                )
        return notes


@dataclass(frozen=True)
class _Lengthening:
    arrangement: _Arrangement
    request: Request

    def __call__(self, piece: Piece) -> Piece:
        return _LongPiece(piece, self)

    def apply(self, table: pa.Table) -> pa.Table:
        time, times, series = self.arrangement
        fields, columns = [], []
        carried = [name for name in table.column_names if name == ROW or name.startswith(VERBATIM)]
        for name in (*self.request.values, *carried, *[IDS] * bool(self.request.subject)):
            if name == ROW:
                column = pa.array((table[ROW].to_numpy()[:, None] * len(times) + np.arange(len(times))).ravel())
            elif name == time:
                column = pa.array(np.tile(times.to_numpy(), len(table)), times.type)
            else:
                column = _stacked(table, series[name]) if name in series else _repeated(table[name], len(times))
            fields.append(pa.field(name, column.type) if name in (time, *series) else table.schema.field(name))
            columns.append(column)
        if not columns:  # a table needs a column to have a length
            return pa.table({IDS: pa.nulls(len(table) * len(times))})
        return pa.Table.from_arrays(columns, schema=pa.schema(fields))


@dataclass(frozen=True)
class _LongPiece(Piece):
    piece: Piece
    lengthening: _Lengthening

    def get(self) -> pa.Table:
        return self.lengthening.apply(self.piece.get())

    def head(self, rows: int) -> pa.Table:
        wide_rows = -(-rows // len(self.lengthening.arrangement.times))
        return self.lengthening.apply(self.piece.head(wide_rows)).slice(0, rows)

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__()


def _repeated(column: pa.ChunkedArray, count: int) -> pa.Array | pa.ChunkedArray:
    if not column.null_count and (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        return pa.array(np.repeat(column.to_numpy(), count))
    return column.take(np.repeat(np.arange(len(column)), count))


def _stacked(table: pa.Table, names: Sequence[str | None]) -> pa.Array:
    """One row's values at all times, and then the next row's. NaN marks what is missing."""
    table = table.select([name for name in names if name])
    for position, kind in enumerate(table.schema.types):
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
            value, present = to_value(table, name := table.field(position).name)
            numbers = np.where(True if present is None else present, as_numbers(value, name), np.nan)
            table = table.set_column(position, name, pa.array(numbers))
    if pa.float32() in (kinds := set(table.schema.types)) and len(kinds) > 1:
        table = pa.table(list(map(as_written, table.columns)), table.column_names)
    parts = [batch.to_tensor(null_to_nan=True).to_numpy() for batch in table.to_batches() if len(batch)]
    values = parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, table.num_columns)), *parts])
    precision = np.float32 if kinds == {pa.float32()} else np.float64  # in which 0.2 stays 0.2
    if None in names:
        known, values = values, np.full((len(values), len(names)), np.nan, precision)
        values[:, [name is not None for name in names]] = known
    return pa.array(values.astype(precision, copy=False).ravel())


def _arrange(source: Source, columns: Mapping[str, Any], time: str) -> _Arrangement:
    found: dict[str, dict[float, str]] = {}
    clocks = set()
    for name, chosen in columns.items():
        chosen = _by_prefix(source, chosen) if isinstance(chosen, str) else chosen
        if not isinstance(chosen, Mapping) or not chosen:
            raise DlongError(f"For `{name}`, give a prefix, or a dict from each column to its time.")
        require_columns(source, olds := list(map(str, chosen)))
        times, clock = given_times(list(chosen.values()), f"columns[{name!r}]")
        clocks.add(clock or NUMBERS)
        found[name] = dict(zip(times.tolist(), olds, strict=True))
        if len(found[name]) < len(olds):
            tied = Counter(times.tolist()).most_common(1)[0][0]
            same = [old for old, value in zip(olds, times, strict=True) if value == tied]
            raise DlongError(f"The columns {listed(same)} stand for the same time. Give each column's time in a dict.")
    if len(clocks) > 1:
        raise DlongError(f"The times are {' and '.join(sorted(clocks))}. Give all of them in one form.")
    every = sorted({value for by_time in found.values() for value in by_time})
    series = {name: tuple(map(by_time.get, every)) for name, by_time in found.items()}
    return _Arrangement(time, pa.array(shown(np.array(every), clocks.pop())), series)


def _like_a_visit(start: str) -> re.Pattern[str]:
    """The names that a person might read as a stem and a visit, such as `y_bl`, `y_0_5`, `Y0` and `baseline_y`."""
    start, gap = re.escape(start), r"[\W_]"
    if not start:
        return re.compile(rf"(?i)-?[0-9].*|{_VISIT}")
    return re.compile(rf"(?i){start}(?:{gap}.+|[0-9].*|{_VISIT}|{_UNIT}{gap}?[0-9]+)|{_VISIT}{gap}{start}")


def _by_prefix(source: Source, prefix: str) -> dict[str, float]:
    """The columns whose names are the prefix and a number. A hyphen between the two could be a sign or not."""
    pattern = re.compile(f"{re.escape(prefix)}[{_SEPARATORS}]?{_TIME}")
    found = {name: float(match[1]) for name in source.names if (match := pattern.fullmatch(name))}
    if not found:
        raise DlongError(
            f"No column's name is `{prefix}` and then a number, as `{prefix}1` would be. The data has "
            f"{listed(source.names)}. Correct the prefix, or give each column's time in a dict."
        )
    if all(name.startswith(f"{prefix}-") for name in found):
        raise DlongError(
            f"In {listed(found, most=2)}, the hyphen may be a minus sign. If it is not, use the prefix `{prefix}-`; "
            "if it is, give each column's time in a dict."
        )
    return found
