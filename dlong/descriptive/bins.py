"""Bins for irregular times: about equally full, with round cuts, and one for a baseline that the subjects share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dlong.data.times import NUMBERS, ZONED, shown
from dlong.descriptive.sums import Histogram
from dlong.descriptive.variables import Traits
from dlong.formula.values import level_label

_DAY = 86_400
#: The round numbers of seconds up to a day, and of months.
_CLOCK_STEPS, _MONTH_STEPS = (_DAY, 21_600, 3600, 900, 60, 10, 1), (120, 12, 6, 3, 1)
_SPARSE = 2.5  # how many times thinner the rows lie in a gap between visits
_LEAST_FULL = 0.3  # of an average bin's rows


def default_count(subjects: int) -> int:
    """Few enough that each bin has a good part of the subjects."""
    return min(max(round(math.sqrt(subjects) / 2), 4), 12)


def cuts_of(histogram: Histogram, bins: int, subjects: int, clock: str) -> list[float]:
    """The cuts between at most so many bins. The first time has its own if half as many rows as subjects have it."""
    counts, cuts, taken = histogram.counts.copy(), list[float](), 0.0
    if bins > 1 and 2 * histogram.at_least >= subjects and histogram.least < histogram.greatest:
        counts[0] -= histogram.at_least
        bins -= 1
        cuts.append(math.nextafter(histogram.least, math.inf))
    shares, starts = np.cumsum(counts) / counts.sum(), histogram.starts
    for k in range(1, bins):
        near = starts[np.searchsorted(shares, (k + np.linspace(-0.5, 0.5, 11)) / bins)]
        low, middle, high = near[[2, 5, 8]].tolist()
        if (gaps := np.diff(near)).max() > _SPARSE * np.median(gaps):  # cut between two visits, and not through one
            start, gap = float(near[gaps.argmax()]), float(gaps.max())
            low, middle, high = (start + share * gap for share in (0.25, 0.5, 0.75))
        cut = _roundest(low, middle, high + histogram.width, clock)
        below = float(shares[starts < cut].max(initial=0))
        if cut > histogram.least and min(below - taken, 1 - below) >= _LEAST_FULL / bins:
            cuts, taken = [*cuts, cut], below
    return cuts


def _roundest(low: float, middle: float, high: float, clock: str) -> float:
    """Of the roundest times from `low` to `high`, the nearest to `middle`."""
    zone = 0.0
    if clock.startswith(ZONED):  # round on the clock of that place
        zone = shown(np.array([middle]), clock)[0].utcoffset().total_seconds()
    near: list[tuple[float, ...]] = []
    if clock.startswith("datetimes"):
        month = int(np.datetime64(int(middle + zone), "s").astype("M8[M]").astype(np.int64))
        months = (np.array([0, step]) + month // step * step for step in _MONTH_STEPS)
        near += [tuple((own.astype("M8[M]").astype("M8[s]").astype(np.int64) - zone).tolist()) for own in months]
    top = math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    decimal = [float(f"{digit}e{power}") for power in range(top, max(top - 17, -308), -1) for digit in (5, 1)]
    days = [_DAY * step for step in (1000, 100, 10) if not near]
    for step in decimal if clock == NUMBERS else [*days, *_CLOCK_STEPS]:
        below = math.floor((middle + zone) / step)
        near.append(tuple(float(f"{k * step - zone:.15g}") for k in (below, below + 1)))
    inside = ([own for own in pair if low <= own <= high] for pair in near)
    return min(next(filter(None, inside), [middle]), key=lambda own: abs(own - middle))


def names_of(cuts: Sequence[float], time: Traits, first: float | None = None) -> list[str]:
    """Each bin for a reader. `first` is the least time, if a bin may hold it alone."""
    texts = [time.name(level_label(cut)) for cut in cuts]
    if not texts:
        return ["any"]
    names = [f"< {texts[0]}", *(f"{a} to < {b}" for a, b in itertools.pairwise(texts)), f">= {texts[-1]}"]
    if first is not None and cuts[0] == math.nextafter(first, math.inf):
        start = time.name(level_label(first) if first.is_integer() or time.is_timed else f"{first:.7g}")
        names[:2] = [start, f"> {start}" + (f" to < {texts[1]}" if texts[1:] else "")]
    return names
