"""Columns of equally likely normal laws, given by their means and deviations, both (components, columns)."""

from __future__ import annotations

import numpy as np
import scipy

from dlong.numerics.arrays import Floats

_MOST_STEPS = 200


def chance_below(means: Floats, deviations: Floats, values: Floats | float) -> Floats:
    """A component with no deviation counts if it lies strictly below."""
    with np.errstate(all="ignore"):
        return np.where(deviations > 0, scipy.special.ndtr((values - means) / deviations), means < values).mean(axis=0)


def quantile(means: Floats, deviations: Floats, chance: Floats | float) -> Floats:
    """By Newton's method, within a bracket that it halves where that method would leave it."""
    chances = np.broadcast_to(chance, means.shape[1:])
    own = means + scipy.special.ndtri(chance) * deviations
    low, high, x = own.min(axis=0), own.max(axis=0), np.median(own, axis=0)
    left, close = (
        np.flatnonzero(low < high),
        1e-9 * (np.median(deviations, axis=0) + np.abs(x - np.median(means, axis=0))),
    )
    for _ in range(_MOST_STEPS):
        if not len(left):
            break
        centres, spreads, here = means[:, left], np.maximum(deviations[:, left], 1e-150), x[left]
        with np.errstate(all="ignore"):
            z = (here - centres) / spreads
            excess = scipy.special.ndtr(z).mean(axis=0) - chances[left]
            step = excess * np.sqrt(2 * np.pi) / np.mean(np.exp(-z * z / 2) / spreads, axis=0)
        low[left], high[left] = np.where(excess < 0, here, low[left]), np.where(excess < 0, high[left], here)
        is_within = (low[left] <= here - step) & (here - step <= high[left])
        x[left] = np.where(is_within, here - step, (low[left] + high[left]) / 2)
        left = left[np.abs(x[left] - here) > close[left]]
    return x
