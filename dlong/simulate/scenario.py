"""A data generator that works partition by partition, and whose rows depend on the seed alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.engine import settings
from dlong.numerics.arrays import Floats

#: Subjects are drawn in blocks of about this many rows, each from a random stream of its own.
_BLOCK_ROWS = 16_384

#: Draws columns of the shape (subjects, visits).
Draw = Callable[[np.random.Generator, int, int], dict[str, Floats]]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A way to simulate data, with the model that suits it.

    Attributes:
        name: Its name on the command line.
        formula: The formula of the mean and the random effects.
        variance: The formula of the within-subject variance.
        truth: What a fit estimates, by (component, term).
    """

    name: str
    formula: str
    variance: str
    truth: Mapping[tuple[str, str], float] = field(repr=False)
    _visits: int = field(repr=False)
    _draw: Draw = field(repr=False)

    def __call__(self, subjects: int, visits: int | None = None, seed: int = 0, *, dtype: str = "float64") -> Any:
        """A Dask data frame with `visits` rows for each subject, numbered from 1 in the column `id`.

        Args:
            subjects: How many subjects.
            visits: How many rows each has; by default as in the paper.
            seed: The same seed gives the same rows, whatever the partitions.
            dtype: `"float32"` halves the size.
        """
        import dask.dataframe as dd

        subjects = arguments.whole_number("subjects", subjects, least=1)
        visits = self._visits if visits is None else arguments.whole_number("visits", visits, least=1)
        seed, dtype = (
            arguments.whole_number("seed", seed, least=0),
            arguments.choice("dtype", dtype, ("float64", "float32")),
        )
        generator = _Generator(self._draw, subjects, visits, seed, dtype)
        sample = generator(range(1), most=1)
        block_bytes = int(sample.memory_usage(index=False).sum()) * generator.block_subjects
        blocks, step = (-(-subjects // generator.block_subjects), max(settings.partition_bytes() // block_bytes, 1))
        parts = [range(start, min(start + step, blocks)) for start in range(0, blocks, step)]
        divisions = (*(part.start * generator.block_subjects * visits for part in parts), subjects * visits - 1)
        return dd.from_map(
            generator, parts, meta=sample.iloc[:0], divisions=divisions, label=self.name, enforce_metadata=False
        )


@dataclass(frozen=True)
class _Generator:
    draw: Draw
    subjects: int
    visits: int
    seed: int
    dtype: str

    @property
    def block_subjects(self) -> int:
        return max(_BLOCK_ROWS // self.visits, 1)

    def __call__(self, blocks: range, most: int | None = None) -> pd.DataFrame:
        first = blocks.start * self.block_subjects
        count = most or min(blocks.stop * self.block_subjects, self.subjects) - first
        columns = {"id": np.repeat(np.arange(first + 1, first + count + 1), self.visits)}
        for block, start in zip(blocks, range(0, count, self.block_subjects), strict=True):
            size = min(self.block_subjects, count - start)
            stream = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(block,)))
            for name, values in self.draw(stream, size, self.visits).items():
                if name not in columns:
                    columns[name] = np.empty(count * self.visits, self.dtype)
                columns[name][start * self.visits : (start + size) * self.visits] = values.ravel()
        return pd.DataFrame(columns, pd.RangeIndex(first * self.visits, (first + count) * self.visits), copy=False)


def named(prefix: str, columns: Floats) -> dict[str, Floats]:
    """`x1`, `x2` and so on."""
    return {f"{prefix}{k}": column for k, column in enumerate(columns, 1)}


def linear(coefficients: Any, columns: Floats) -> Floats:
    """The first coefficient, plus the others times the columns."""
    return coefficients[0] + sum(factor * column for factor, column in zip(coefficients[1:], columns, strict=True))


def coefficient_truth(component: str, prefix: str, values: Any) -> dict[tuple[str, str], float]:
    """The entries of `truth` for an intercept and the columns that `named` gives."""
    return {(component, f"{prefix}{k}" if k else "Intercept"): float(value) for k, value in enumerate(values)}


def random_truth(covariance: Floats) -> dict[tuple[str, str], float]:
    """The entries of `truth` for a random intercept and slopes on `z1`, `z2` and so on."""
    names = ["Intercept", *(f"z{k}" for k in range(1, len(covariance)))]
    return {
        ("random", f"var({names[a]})" if a == b else f"cov({names[a]},{names[b]})"): float(covariance[a, b])
        for a in range(len(names))
        for b in range(a, len(names))
    }
