"""Times as numbers on a clock. Datetimes count seconds from 1970 in UTC, and durations count seconds."""

from __future__ import annotations

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dlong.data.columns import TEXT, to_value
from dlong.errors import DlongError
from dlong.formula.misreadings import not_dates
from dlong.formula.values import Categories, as_numbers
from dlong.numerics.arrays import Bools, Floats
from dlong.spelling import looks_like_date

#: A clock is one of these, or `ZONED` and the name of a time zone. A time of day is a duration since midnight.
NUMBERS, DATETIMES, DURATIONS, ZONED = "numbers", "datetimes", "durations", "datetimes in the zone "
_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-4]):[0-5][0-9](:[0-5][0-9](\.[0-9]+)?)?")
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Times(NamedTuple):
    """Values on a clock, which is None if no value shows it."""

    values: Floats
    clock: str | None


def read_times(table: pa.Table, name: str, wanted: str = "numbers or times") -> tuple[Times, Bools | None]:
    """A column of times, and which rows have one if some may not."""
    column = _parsed(table[name])
    if pa.types.is_temporal(column.type):
        return _seconds(column), column.is_valid().to_numpy() if column.null_count else None
    value, present = to_value(table, name)
    if isinstance(value, Categories) and value.origin == "text" and len(value):
        labels = list((value if present is None else value[present]).counts())
        if wanted == "dates" or any(map(looks_like_date, labels[:100])):
            raise not_dates(name, labels, wanted).sharing(f"`{name}` holds text that cannot be read as dates.")
    clock = None if pa.types.is_null(column.type) or not len(column) else NUMBERS
    return Times(np.ascontiguousarray(as_numbers(value, name), np.float64), clock), present


def given_times(values: Any, name: str) -> Times:
    """The times that a user passed as an argument: one, or any sequence."""
    with contextlib.suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        series = pd.Series(np.atleast_1d(values) if np.ndim(values) == 0 else values).infer_objects()
        column = pa.chunked_array([pa.array(series, from_pandas=True)])
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = _parsed(column.cast(pa.string()).dictionary_encode())
        if len(column) and not column.null_count:
            if pa.types.is_temporal(column.type):
                return _seconds(column)
            if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                return Times(np.asarray_chkfinite(column.to_numpy(), np.float64), NUMBERS)
    raise DlongError(f"`{name}` must be finite numbers, datetimes or durations, none of them missing.")


def check_clocks(name: str, clock: str | None, other: str, expected: str | None) -> None:
    """Refuse times that cannot be compared. Datetimes in two zones can."""
    if clock and expected and clock.partition(ZONED)[:2] != expected.partition(ZONED)[:2]:
        raise DlongError(f"{name} holds {clock}, but {other} holds {expected}. Give both the same kind of time.")


def slack(edges: Floats) -> float:
    """A time that misses an edge by no more than this lies on it, so that rounding moves no row to another block."""
    return float(1e-10 * (edges[-1] - edges[0]) + 4 * np.spacing(np.abs(edges).max()))


def shown(values: Floats, clock: str) -> pd.Index:
    """Values on a clock as pandas has them, to the microsecond."""
    if clock == NUMBERS:
        return pd.Index(values)
    ticks = np.round(np.asarray(values) * 1e6).astype(np.int64)
    if clock == DURATIONS:
        return pd.Index(ticks.view("m8[us]"))
    if clock != DATETIMES and not clock.startswith(ZONED):
        raise ValueError(f"there is no clock of {clock!r:.60}.")
    instants = pd.DatetimeIndex(ticks.view("M8[us]"))
    return instants if clock == DATETIMES else instants.tz_localize("UTC").tz_convert(clock.removeprefix(ZONED))


def in_words(value: float, clock: str) -> str:
    """One time, for a message."""
    return f"{value:.10g}" if clock == NUMBERS else str(shown(np.array([value]), clock)[0])


def _parsed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text as datetimes or times of day, if all of it is in ISO 8601's form. Any other column stays as it is."""
    if column.type == TEXT and column.num_chunks:
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with contextlib.suppress(pa.ArrowException):
                return pa.chunked_array([chunk.dictionary.cast(kind).take(chunk.indices) for chunk in column.chunks])
        labels = [chunk.dictionary.to_pylist() for chunk in column.chunks]
        if all(_TIME_OF_DAY.fullmatch(text) for own in labels for text in own):
            durations = (pa.array(map(_since_midnight, own), pa.duration("us")) for own in labels)
            return pa.chunked_array([own.take(c.indices) for own, c in zip(durations, column.chunks, strict=True)])
    return column


def _since_midnight(text: str) -> int:
    """In microseconds."""
    return round(sum(float(part) * 60e6 * 60.0 ** (1 - k) for k, part in enumerate(text.split(":"))))


def _seconds(column: pa.ChunkedArray) -> Times:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    kind = column.type
    ticks = column.cast(pa.int32() if kind.bit_width == 32 else pa.int64()).fill_null(0).to_numpy()
    whole, part = np.divmod(ticks, _TICKS[kind.unit])  # so that the unit changes no bit
    clock = (ZONED + kind.tz if kind.tz else DATETIMES) if pa.types.is_timestamp(kind) else DURATIONS
    return Times(whole + part / _TICKS[kind.unit], clock)
