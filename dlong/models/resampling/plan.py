"""What is asked of resampling, and what it hands back beside the estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dlong.numerics.arrays import Floats

METHODS, CENTRES = ("blb", "bootstrap"), ("full", "subsets")


@dataclass(frozen=True)
class Plan:
    """The arguments of `blb`. The bootstrap is one subset of all subjects."""

    method: str
    subsets: int
    subset_size: int | None
    replicates: int
    seed: int
    parametric: bool
    center: str = "full"
    tolerance: float | None = None
    max_subsets: int = 1


class SiteShare(NamedTuple):
    """The site whose subjects a subset was drawn from."""

    name: str
    subjects: int
    copies: float  # with their weights
    subset_size: int


@dataclass(frozen=True)
class Replicates:
    """The refits, around the estimate that is reported."""

    plan: Plan
    subset_size: int
    values: Floats  # (subsets, replicates, parameters), with NaN for whatever is left out
    failures: Mapping[str, int]  # by cause
    sites: tuple[SiteShare, ...] = ()  # one for each subset, if sites refitted alone

    def __post_init__(self) -> None:
        self.values.flags.writeable = False
