"""Values such as -999 that may stand for a missing one. A value is suspect only if it lies apart from the others."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong.data.numerals import through_single
from dlong.errors import listed, option
from dlong.numerics import column_kernels
from dlong.numerics.arrays import Array, Bools
from dlong.numerics.column_kernels import Ends

_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3, *(4, 5) * (digits > 2))]
_REPEATS = [int(digit * count) for digit in "678" for count in range(2, 7)]
_FRACTIONS = [
    float(f"{'9' * digits}.{'9' * decimals}")
    for digits in range(2, 6)
    for decimals in (1, 2, 3)
    if digits + decimals < 8
]
#: In single precision, eight or nine nines become a power of ten.
_SINGLES = [*(own for size in _FRACTIONS for own in through_single(size)), 1e8, 1e9]
_SIZES = [*_NINES, *_REPEATS, *_FRACTIONS, *_SINGLES, 2**15 - 1, 2**31 - 1]
#: Surveys' codes for refusals and the like. They are also ordinary times and scores, so only values from ten on tell.
_SMALL, _BEYOND_SMALL = frozenset(range(-8, 0)), 10
_OTHERS = [*_SMALL, -9, -999.25, -1000, -10_000, -(2**15), 2**16 - 1, -(2**31)]
_NUMBERS = frozenset([*_SIZES, *(-size for size in _SIZES), *_OTHERS])
#: Beyond this lie only the fill values of scientific formats, such as numpy's 1e20 and netCDF's 9.97e36.
_HUGE = 1e20
_GLANCE = 1_000
#: The days from which spreadsheets, databases and SPSS count, and usual stand-ins for "not yet".
_DAYS = np.array(
    ["1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31"], "M8[D]"
)
_FIRST_DAY, _LAST_DAY = np.array(["1000-01-01", "2500-01-01"], "M8[D]").view(np.int64).tolist()
_TICKS = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_MOST_CODES = 200
#: A code of two digits may well be a measurement, so it takes this many other values to show that it is none.
_LEAST_ROWS = 10


@dataclass(frozen=True)
class Range:
    """The ends of a column's ordinary values, and the rows of each value beyond them that looks like a code.

    A piece whose own ends are ordinary lists no code, since any that it has lie between them. Dates count days.
    """

    least: float = math.inf
    greatest: float = -math.inf
    rows: int = 0
    codes: Counter[float] = field(default_factory=Counter)
    is_of_dates: bool = False
    sum: float = field(default=math.nan, compare=False)  # of a piece's values, where finding the ends gave it too

    @classmethod
    def total(cls, parts: Sequence[Range]) -> Range:
        """That of several pieces together."""
        least, greatest, rows, codes, are_of_dates, _ = zip(*(vars(own).values() for own in parts), strict=True)
        counts = sum(filter(None, codes), Counter[float]())
        counts = counts if len(counts) <= _MOST_CODES else Counter(dict(counts.most_common(_MOST_CODES)))
        return cls(min(least), max(greatest), sum(rows), counts, any(are_of_dates))

    def suspects(self) -> list[float]:
        """The codes that a gap parts from the ordinary values."""
        return self._sorted_out()[0]

    def _sorted_out(self) -> tuple[list[float], float, float]:
        """The suspects, and the ends of all other values. A code that is near them counts as one of them."""
        least, greatest, found = self.least, self.greatest, []
        for code in sorted(self.codes, key=lambda code: max(self.least - code, code - self.greatest)):
            if least <= greatest and self._is_apart(code, least, greatest):
                found.append(code)
            elif least <= greatest:
                least, greatest = min(least, code), max(greatest, code)
        return sorted(found), least, greatest

    def warnings(self, name: str, is_stacked: bool = False) -> list[str]:
        """One, if any value is suspect. A column that `wide` has stacked is none that `na` could name."""
        codes, least, greatest = self._sorted_out()
        if not codes:
            return []
        rows, values = sum(self.codes[code] for code in codes), [self.shown(code) for code in codes]
        reached = " and ".join(map(str, values)) if len(values) < 3 else listed(values, 4).replace("`", "")
        given = values[0] if len(values) == 1 else values
        return [
            f"`{name}` reaches {reached} in {rows:,} row{'s' * (rows > 1)}, though its other values lie from "
            f"{self.shown(least)} to {self.shown(greatest)}. If that is a missing code, give "
            f"{option('na', given if is_stacked else {name: given})}."
        ]

    def shown(self, value: float) -> str | int | float:
        """As a user would write it."""
        if self.is_of_dates:
            return str(np.datetime64(int(value), "D"))
        if value.is_integer() and abs(value) < 1e15:
            return int(value)
        return value if abs(value) >= _HUGE else float(f"{value:.7g}")

    def _is_apart(self, code: float, least: float, greatest: float) -> bool:
        gap, spread = max(least - code, code - greatest), greatest - least
        if self.is_of_dates:
            return gap > max(spread / 10, 3653)
        if code in _SMALL:
            return least >= _BEYOND_SMALL and gap > spread / 4 and self._is_ample
        if abs(code) >= 100:
            return (code < 0 <= least) or gap > max(spread / 10, abs(code) / 20)
        return self._is_ample and ((code < 0 <= least) or gap > max(spread, abs(code) / 5))

    @property
    def _is_ample(self) -> bool:
        return self.rows - sum(rows for code, rows in self.codes.items() if code not in _SMALL) >= _LEAST_ROWS


def range_of(column: pa.ChunkedArray, known: Ends | None = None) -> tuple[Range | None, bool]:
    """That of numbers or dates; and whether the column is known to hold finite numbers throughout."""
    kind = column.type
    if is_of_dates := pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("ms")) if pa.types.is_date(kind) else column
        values = pc.drop_null(column.cast(pa.int64())).to_numpy() // _TICKS[column.type.unit]
    elif pa.types.is_floating(kind) or pa.types.is_integer(kind):
        present = column.drop_null() if column.null_count else column
        values = (present.chunk(0) if present.num_chunks == 1 else present).to_numpy()
    else:
        return None, False
    found, is_finite = range_among(values, is_of_dates, (known or {}).get(values.ctypes.data))
    return found, is_finite and not column.null_count


def range_among(
    values: Array, is_of_dates: bool = False, known: tuple[float, float, float] | None = None
) -> tuple[Range, bool]:
    """The same of an array, in which NaN is missing."""
    least, greatest, total = known if known and math.isfinite(known[2]) else _ends(values)
    ends = least, greatest
    if not (is_finite := math.isfinite(ends[0]) and math.isfinite(ends[1])) and len(values):
        return range_among(values[np.isfinite(values)])[0], False
    if not len(values) or not (_are_codes(np.array(ends), True).any() if is_of_dates else _end_in_code(values, *ends)):
        return Range(*ends, len(values), is_of_dates=is_of_dates, sum=total), is_finite
    are_codes = _are_codes(values := values.astype(np.float64), is_of_dates)
    codes, others = np.unique(values[are_codes], return_counts=True), values[~are_codes]
    counts = Counter(dict(zip(*(part[:_MOST_CODES].tolist() for part in codes), strict=True)))
    ends = float(others.min(initial=math.inf)), float(others.max(initial=-math.inf))
    return Range(*ends, len(values), counts, is_of_dates), True


def _ends(values: Array) -> tuple[float, float, float]:
    if not len(values):
        return math.inf, -math.inf, math.nan
    if column_kernels.suits(values):
        found = column_kernels.ends(values.ctypes.data, len(values), values.itemsize == 4)
        if math.isfinite(found[2]):
            return found
    return float(values.min()), float(values.max()), math.nan


def _end_in_code(values: Array, least: float, greatest: float) -> bool:
    """The first values mostly show that a small negative number is no code, which spares a search."""
    is_usual = least in _SMALL and ((values[:_GLANCE] >= 0) & (values[:_GLANCE] < _BEYOND_SMALL)).any()
    return any(end in _NUMBERS or abs(end) >= _HUGE for end in ([greatest] if is_usual else [least, greatest]))


def _are_codes(values: Array, is_of_dates: bool) -> Bools:
    if is_of_dates:
        return np.isin(values, _DAYS.view(np.int64)) | (values < _FIRST_DAY) | (values >= _LAST_DAY)
    return np.isin(values, list(_NUMBERS)) | (np.abs(values) >= _HUGE)
