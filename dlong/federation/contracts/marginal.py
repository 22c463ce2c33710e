"""The steps of QIF and SCM."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlong.federation.contracts.contract import FLAG, MARGINAL, Contract, Given, axes_of, parameter_count
from dlong.federation.kinds import Kind, Kinds, counts, either, named, numbers, one_of, whole
from dlong.formula.design import Design
from dlong.models.qif import steps as qif
from dlong.models.qif.families import CORRELATIONS, FAMILIES, basis_count
from dlong.models.qif.overview import MAX_MOMENTS
from dlong.models.scm.basis import MAX_DEGREE


def _blocks_take(design: Design, given: Given) -> dict[str, Kind]:
    def are_edges(edges: Any) -> bool:
        if not (numbers(np.size(edges)).fits(edges) and len(edges) > 1 and (edges[1:] > edges[:-1]).all()):
            return False
        if "varying" not in design.columns:
            return bool(len(edges) == 2)
        return not degree.fits(given.get("degree")) or (len(edges) - 1) * parameter_count(design, given) <= MAX_MOMENTS

    degree = whole(least=1, most=MAX_DEGREE) if "varying" in design.columns else one_of(0)
    return {"degree": degree, "edges": Kind(are_edges)}


def _start_takes(design: Design, given: Given) -> dict[str, Kind]:
    return {**_blocks_take(design, given), "family": one_of(*FAMILIES), "axes": axes_of(len(design.predictor) + 1)}


def _start_gives(design: Design, given: Given) -> Kinds:
    blocks, m, c = len(given["edges"]) - 1, parameter_count(design, given), len(design.predictor)

    def is_in_a_block(phrase: str) -> bool:
        return " " in phrase and phrase.split(" ")[0] in map(str, range(blocks))

    in_blocks = {"varying": counts(is_in_a_block, times=blocks)} if "varying" in design.columns else {}
    kinds = {"counts": whole(3), "totals": numbers(4), "gram": numbers(c, c), "present": whole(blocks)}
    kinds |= {"support": named({"mean": counts()} | in_blocks), "lengths": numbers(3, blocks)}
    kinds |= {} if given["family"] == "gaussian" else {"out_of_range": whole(), "fractions": whole()}
    kinds |= {"clocks": counts(), "outside": whole(2)} if "varying" in design.columns else {}
    return kinds | {"score": numbers(blocks, m), "slope": numbers(blocks, m, m)}


def _moments_take(design: Design, given: Given) -> Kinds:
    def for_each_block(bases: int) -> Kind:  # the edges and the degree are checked by the time that this is
        return Kind(lambda value: numbers(len(given["edges"]) - 1, bases * parameter_count(design, given)).fits(value))

    duals = one_of(None) if given.get("correlation") == "independence" else either(one_of(None), for_each_block(2))
    own = {"correlation": one_of(*CORRELATIONS), "theta": for_each_block(1), "duals": duals, "joint": FLAG}
    return _start_takes(design, given) | own


def _moments_give(design: Design, given: Given) -> Kinds:
    (blocks, m), size = given["theta"].shape, basis_count(given["correlation"]) * given["theta"].shape[1]
    kinds = {"score": numbers(blocks, size), "slope": numbers(blocks, size, m), "spread": numbers(blocks, size, size)}
    kinds |= {"joint": numbers(blocks * size, blocks * size)} if given["joint"] else {}
    derivatives = {"response": numbers(blocks, size, m), "curvature": numbers(blocks, m, m)}
    return kinds if given["duals"] is None else kinds | derivatives


def _leverages_take(design: Design, given: Given) -> Kinds:
    def shaped(shape: Callable[[int, int], tuple[int, ...]]) -> Kind:  # theta is checked by the time that this is
        def fits(value: Any) -> bool:
            blocks, m = given["theta"].shape
            return numbers(*shape(blocks, basis_count(given["correlation"]) * m)).fits(value)

        return Kind(fits)

    kinds = {name: kind for name, kind in _moments_take(design, given).items() if name not in ("duals", "joint")}
    return kinds | {
        "roots": shaped(lambda blocks, size: (blocks, size, size)),
        "high": shaped(lambda blocks, _: (2, blocks)),
    }


def _leverages_give(design: Design, given: Given) -> Kinds:
    return {"trimmed": numbers(*given["roots"].shape), "skew": numbers(*given["roots"].shape[:2])}


CONTRACTS = (
    Contract(
        qif.start,
        MARGINAL,
        "check the model and start it",
        lambda design, given: _start_takes(design, given) | {"centre": numbers()},
        _start_gives,
    ),
    Contract(qif.moments, MARGINAL, "evaluate the estimating equations", _moments_take, _moments_give),
    Contract(
        qif.leverages,
        MARGINAL,
        "check that few subjects do not decide the weights",
        _leverages_take,
        _leverages_give,
    ),
    Contract(
        qif.time_products,
        ("scm",),
        "tell whether each block has enough distinct times",
        _blocks_take,
        lambda design, given: {"products": numbers(len(given["edges"]) - 1, *[given["degree"] + 1] * 2)},
    ),
)
