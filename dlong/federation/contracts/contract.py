"""What a contract is, and the sizes that a design gives its arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dlong.engine.steps import SiteStep, Step
from dlong.federation.kinds import Kind, Kinds, numbers, one_of
from dlong.formula.design import Design
from dlong.numerics.covariance import Structure

MIXED, MARGINAL = ("lmm", "wiser"), ("qif", "scm")
FLAG = one_of(True, False)
Given = Mapping[str, Any]


class Contract(NamedTuple):
    """`gives` is asked only once the parameters are of the kinds that `takes` names."""

    step: Step | SiteStep
    models: tuple[str, ...]
    purpose: str
    takes: Callable[[Design, Given], Kinds]
    gives: Callable[[Design, Given], Kinds]


class Sizes(NamedTuple):
    """The mean's columns with the outcome, the random effects, their covariance's entries, and the variance's."""

    c: int
    q: int
    k: int
    w: int

    @classmethod
    def of(cls, design: Design) -> Sizes:
        blocks, w = design.block_sizes("random"), len(design.columns.get("variance", [None]))
        return cls(len(design.columns["mean"]) + 1, sum(blocks), len(Structure(blocks)), w)

    @property
    def parameters(self) -> int:
        return self.c - 1 + self.w + self.k


def parameter_count(design: Design, given: Given, model: str = "") -> int:
    """How many parameters a frozen design has; with curves, in each block; and for `mels` and `nglmm`, at most."""
    if "random" in design.columns:
        sizes = Sizes.of(design)
        more = {
            "mels": sizes.q + len(design.columns.get("between", [None])),
            "nglmm": 2 + (5 + sizes.q) * ("laws" in given),
        }
        return sizes.parameters + more.get(model, 0)
    return len(design.predictor) + len(design.columns.get("varying", ())) * int(given["degree"])


def axes_of(columns: int) -> Kind:
    """Packed axes."""
    return numbers(columns + 1, columns)
