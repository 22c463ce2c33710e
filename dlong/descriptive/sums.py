"""Summaries of a sample of numbers that add, and whose size does not depend on the sample's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dlong.numerics.arrays import Floats, Ints

_BITS = 14  # a histogram has up to so many powers of two of cells


@dataclass(frozen=True)
class Deviations:
    """The sum and the sum of squares of `count` values less a `centre`, and their ends.

    The centre stays near their mean, so a large offset costs no digits.
    """

    count: int
    centre: float
    total: float
    squares: float
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Floats) -> Deviations:
        """Of at least one value."""
        least, greatest = float(values.min()), float(values.max())
        with np.errstate(over="ignore", invalid="ignore"):
            deviations = values - (centre := min(max(float(values.mean()), least), greatest))
            return cls(len(values), centre, float(deviations.sum()), float(deviations @ deviations), least, greatest)

    def __add__(self, other: Deviations) -> Deviations:
        count = self.count + other.count
        centre, total, squares = self.centre + (other.centre - self.centre) * other.count / count, 0.0, 0.0
        for own in (self, other):
            shift = own.centre - centre
            total += own.total + own.count * shift
            squares += own.squares + shift * (2 * own.total + own.count * shift)
        ends = min(self.least, other.least), max(self.greatest, other.greatest)
        return Deviations(count, centre, total, squares, *ends)

    @property
    def mean(self) -> float:
        """Their mean."""
        return self.centre + self.total / self.count

    @property
    def sd(self) -> float:
        """Their standard deviation, with the divisor `count - 1`."""
        if self.count == 1:
            return math.nan
        return math.sqrt(max(self.squares - self.total * self.total / self.count, 0.0) / (self.count - 1))


@dataclass(frozen=True)
class Histogram:
    """Counts in cells whose width is a power of two, from the one that holds the `least` value.

    The width follows from the two ends alone, and narrow cells nest in wide ones. So no partition changes a count.
    """

    least: float
    greatest: float
    at_least: int  # how many values equal the least
    counts: Ints

    @classmethod
    def of(cls, values: Floats) -> Histogram:
        """Of at least one value."""
        least, greatest = float(values.min()), float(values.max())
        cells = _cells(values, least, greatest)
        return cls(least, greatest, int((values == least).sum()), np.bincount(cells))

    def __add__(self, other: Histogram) -> Histogram:
        least, greatest = min(self.least, other.least), max(self.greatest, other.greatest)
        cells = _cells(np.append(self.starts, other.starts), least, greatest)
        counts = np.bincount(cells, np.append(self.counts, other.counts)).astype(np.int64)
        return Histogram(least, greatest, sum(own.at_least for own in (self, other) if own.least == least), counts)

    @property
    def width(self) -> float:
        """That of a cell."""
        return _width(self.least, self.greatest)

    @property
    def starts(self) -> Floats:
        """Where each cell begins."""
        return (self.least // self.width + np.arange(len(self.counts))) * self.width


def _width(least: float, greatest: float) -> float:
    """It never shrinks as the ends move apart, and is no finer than the numbers themselves."""
    by_span = math.ldexp(1.0, math.frexp(greatest - least)[1] - _BITS) if greatest > least else 0.0
    return max(by_span, math.ulp(max(abs(least), abs(greatest))))


def _cells(values: Floats, least: float, greatest: float) -> Ints:
    width = _width(least, greatest)
    cells = np.floor(values / width)  # several times faster than `//`, but a tiny quotient may round to zero
    return (cells - (cells * width > values) - least // width).astype(np.int64)
