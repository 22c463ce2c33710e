"""Dates and datetimes from text. An order of day, month and year is possible only if every value fits it."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong import spelling
from dlong.data.numerals import all_match
from dlong.data.reading import Reading
from dlong.numerics.arrays import Ints

_MONTHS = {name[:length]: k for k, name in enumerate(spelling.MONTHS, 1) for length in range(3, len(name) + 1)}


def readings(texts: pa.Array, reading: Reading, infer: bool = True) -> dict[str, pa.Array]:
    """The values under each possible order. With zones, they are in UTC and the order's name ends in `Z`.

    A year of four digits in front, or a month's name with such a year, shows the order in each value. Otherwise only
    the stated order is possible; and if there is none, any if `infer` is true.
    """
    if not spelling.looks_like_date(texts[0].as_py()) or not all_match(texts, f"(?:{spelling.DATE_PARTS.pattern}).*"):
        return {}
    found = pc.extract_regex(texts, f"^{spelling.DATE.pattern}$")
    if found.null_count or (clock := _clock(found)) is None:
        return {}
    is_zoned = pc.utf8_length(found.field("zone")).to_numpy() > 0
    if is_zoned.any() != is_zoned.all():
        return {}
    parts = [_Part(found.field(name)) for name in "abc"]
    is_timed, out = pc.max(pc.utf8_length(found.field("hour"))).as_py(), {}
    for order in spelling.DATE_ORDERS:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        is_evident = (year.digits == 4).all() and (order == "ymd" or (month.digits == 0).all())
        is_allowed = is_evident or (order == reading.date_order if reading.date_order else infer)
        if is_allowed and (days := _days(year, month, day, reading.first_year)) is not None:
            kind = pa.timestamp("us", "UTC" if is_zoned[0] else None)
            values = pa.array(days * 86_400_000_000 + clock, kind) if is_timed else pa.array(days.view("M8[D]"))
            out[order + "Z" * bool(is_zoned[0])] = values
    return out


class _Part:
    """One of a date's three parts. A month's name has no digits, and any other word the value zero."""

    def __init__(self, texts: pa.Array) -> None:
        encoded = texts.dictionary_encode()
        labels, rows = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        self.digits = np.array([len(text) * text.isdigit() for text in labels])[rows]
        self.values = np.array([int(t) if t.isdigit() else _MONTHS.get(t.lower(), 0) for t in labels], np.int64)[rows]


def _days(year: _Part, month: _Part, day: _Part, first_year: int | None) -> Ints | None:
    """Since 1970, or None if some value is no such date."""
    if not np.isin(year.digits, [4, 2] if first_year else [4]).all() or not np.isin(day.digits, [1, 2]).all():
        return None
    if (month.digits > 2).any() or (month.values < 1).any() or (month.values > 12).any() or (day.values < 1).any():
        return None
    years = np.where(year.digits == 4, year.values, (first_year or 0) + (year.values - (first_year or 0)) % 100)
    months = (12 * (years - 1970) + month.values - 1).view("M8[M]")
    days = months.astype("M8[D]") + (day.values - 1).view("m8[D]")
    return days.view(np.int64) if (days.astype("M8[M]") == months).all() else None


def _clock(found: pa.StructArray) -> Ints | None:
    """Microseconds since midnight, less the zone's shift. None if some hour is impossible."""

    def number(name: str) -> np.ndarray:
        texts = pc.replace_substring(found.field(name), ",", ".")
        return pc.if_else(pc.equal(texts, ""), "0", texts).cast(pa.float64()).to_numpy()

    hour, half, shift = number("hour"), pc.utf8_lower(found.field("half")), number("shift")
    is_early, is_late = (pc.equal(half, word).to_numpy(zero_copy_only=False) for word in ("am", "pm"))
    if (hour > np.where(is_early | is_late, 12, 24)).any():
        return None
    hour = np.where(is_early | is_late, hour % 12 + 12 * is_late, hour)
    minutes = 60 * (hour - shift) + number("minute") - np.copysign(number("part"), shift)
    return np.round((60 * minutes + number("second")) * 1e6).astype(np.int64)
