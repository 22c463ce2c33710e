"""The paper's grouped subsampler. Each subsample's design has the rank of all, and its weights are unbiased."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.numerics.arrays import Floats, Ints

_FIRST_LOOK = 16


class Groups(NamedTuple):
    """Each of `full` has the whole rank, and `rest` are the subjects left over."""

    full: list[Ints]
    rest: Ints

    @classmethod
    def of(cls, X: Floats, offsets: Ints) -> Groups:
        """Subjects join a group in their order, if they raise its rank."""
        grams = np.array([rows.T @ rows for rows in np.split(X, offsets[1:-1])])
        values, vectors = np.linalg.eigh(grams.sum(axis=0))
        kept = values > 1e-9 * values[-1]
        whitener = vectors[:, kept] / np.sqrt(values[kept])
        grams, left, full = whitener.T @ grams @ whitener, np.arange(len(grams)), []
        while len(places := _group(grams, left)):
            full.append(left[places])
            left = np.delete(left, places)
        return cls(full, left)

    def draw(self, share: float, generator: np.random.Generator) -> tuple[Ints, Floats]:
        """About this share of the subjects, and one over the chance that each had."""
        groups = generator.permutation(len(self.full))[: int(np.ceil(share * len(self.full)))]
        others = generator.permutation(self.rest)[: int(np.ceil(share * len(self.rest)))]
        chosen = np.concatenate([*(self.full[k] for k in groups), others])
        weights = np.full(len(chosen), len(self.full) / max(len(groups), 1))
        weights[len(chosen) - len(others) :] = len(self.rest) / max(len(others), 1)
        return chosen, weights


def _group(grams: Floats, left: Ints) -> list[int]:
    """The places in `left` of one more group, or none if they lack the rank."""
    lacking, places, start, look = np.eye(grams.shape[1]), list[int](), 0, _FIRST_LOOK
    while lacking.size:
        if start >= len(left):
            return []
        added = lacking.T @ grams[left[start : start + look]] @ lacking
        if not len(raising := np.flatnonzero(np.trace(added, axis1=1, axis2=2) > 1e-10 * lacking.shape[1])):
            start, look = start + look, 4 * look
            continue
        values, vectors = np.linalg.eigh(added[raising[0]])
        places.append(start + int(raising[0]))
        lacking, start, look = lacking @ vectors[:, values <= 1e-10], places[-1] + 1, _FIRST_LOOK
    return places
