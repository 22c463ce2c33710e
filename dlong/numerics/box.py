"""The greatest value of a concave quadratic within bounds."""

from __future__ import annotations

import numpy as np

from dlong.numerics.arrays import Floats


def bounded_step(gradient: Floats, information: Floats, least: Floats, most: Floats) -> Floats:
    """The x that maximises `gradient' x - x' information x / 2`, by an active set. Zero must be within the bounds."""
    x, held = np.zeros(len(gradient)), least == most
    for _ in range(10 * len(x)):
        move, free = np.zeros(len(x)), np.flatnonzero(~held)
        move[free] = np.linalg.solve(information[free][:, free], (gradient - information @ x)[free])
        bound = np.where(move > 0, most, least)
        room = np.divide(bound - x, move, out=np.full(len(x), np.inf), where=move != 0)
        if room[first := room.argmin()] < 1:
            x += max(room[first], 0.0) * move
            x[first], held[first] = bound[first], True
            continue
        x += move
        inwards = np.where(held & (least < most), (gradient - information @ x) * np.where(x == most, -1, 1), 0.0)
        if inwards.max() <= 0:
            break
        held[inwards.argmax()] = False
    return np.clip(x, least, most)
