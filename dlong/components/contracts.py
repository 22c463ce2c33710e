"""The contract of a step that a site may run: what it takes, what it gives, and its words for a data officer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dlong.engine.steps import SiteStep, Step
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, numbers
from dlong.numerics.covariance import Structure

Given = Mapping[str, Any]
STARTING, EVALUATING = "check the model and start it", "evaluate the likelihood"
OVER_ROWS = "sums over all rows of products of two columns"
OF_SIZES = "sums over all subjects of a function of their rows' number or weight"
EQUATIONS = "the estimating equations, summed over all subjects"
PRODUCTS = "products of two equations, summed over all subjects"
DERIVATIVES = "the equations' derivatives, summed over all subjects"
SUPPORT = "how many subjects stand behind each level and column"
#: The words for the entries that several models' replies have.
WORDS = {
    "counts": "the numbers of subjects, complete rows and rows left out",
    "totals": "the weighted subjects and rows, and the outcome's sum and sum of squares",
    "score": EQUATIONS,
    "score_products": PRODUCTS,
    **dict.fromkeys(["information", "hessian"], DERIVATIVES),
    **dict.fromkeys(["between", "within", "CC", "gram", "variance_gram"], OVER_ROWS),
    **dict.fromkeys(
        ["A", "AA", "AU", "BB", "BAB"], "sums over all subjects of products of a subject's own cross-products"
    ),
    **dict.fromkeys(["within_rows", "inverse_sizes", "lengths"], OF_SIZES),
    **dict.fromkeys(["log_determinant", "likelihood", "loss"], "a sum over all subjects that measures the fit"),
    "variance_support": SUPPORT,
    "prominence": "the squared leverages of the subjects that stand out, summed",
    "margins": "each covariate's sum over all rows, and the rows in each cell of a term's factors",
}


class Contract(NamedTuple):
    """Both sides hold each message to it, since kernels check no bounds. A step without one never runs at a site.

    `gives` is asked only once the parameters are of the kinds that `takes` names. `words` says what each entry of the
    reply holds, unless `WORDS` does.
    """

    step: Step | SiteStep
    purpose: str
    takes: Callable[[Design, Given], Kinds]
    gives: Callable[[Design, Given], Kinds]
    words: Mapping[str, str] = {}

    def meaning(self, entry: str) -> str:
        """What an entry of the reply holds."""
        return self.words.get(entry) or WORDS[entry]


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


def axes_of(columns: int) -> Kind:
    """Packed axes."""
    return numbers(columns + 1, columns)
