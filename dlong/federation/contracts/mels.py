"""The steps of the location-scale models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlong.federation.contracts.contract import Contract, Given, Sizes, axes_of
from dlong.federation.contracts.mixed import overview_gives, projection
from dlong.federation.kinds import Kind, Kinds, named, numbers, one_of, whole
from dlong.formula.design import Design
from dlong.models.mels import steps

MAX_ITERATIONS = 100


def _between(design: Design) -> int:
    return len(design.columns.get("between", ()))


def _axes(design: Design, *parts: str) -> Kind:
    return named({part: axes_of(len(design.columns[part]) + (part == "mean")) for part in parts})


def _overview_takes(design: Design, given: Given) -> Kinds:
    parts = [part for part in ("variance", "between") if part in design.columns]
    return {**projection(design, given), **{f"{part}_shift": numbers(len(design.columns[part])) for part in parts}}


def _overview_gives(design: Design, given: Given) -> Kinds:
    u = _between(design)
    kinds = {**overview_gives(design, given), "constant": whole(), "lengths": numbers(2)}
    return kinds | ({"between_gram": numbers(u, u), "between_support": whole(u)} if u else {})


def _series(width: int, order: int) -> dict[str, Kind]:
    return {"within": numbers(width, width), "between": numbers(order + 1, width, width), "powers": numbers(order + 1)}


def _start_takes(design: Design, given: Given) -> Kinds:
    axes = _axes(design, "mean", "random", "variance")
    return {"axes": axes, "beta": numbers(Sizes.of(design).c - 1), "theta": numbers()}


def _pass_takes(design: Design, given: Given) -> Kinds:
    c, _, _, w = Sizes.of(design)

    def are_passes(passes: Any) -> bool:
        count = np.size(passes.get("variances", ())) if isinstance(passes, Mapping) else -1
        kinds = dict.fromkeys(("before", "after"), numbers(count, c)) | {"coefficients": numbers(count, w + 1)}
        kinds |= dict.fromkeys(("variances", "thetas"), numbers(count))
        return (given["target"] != "location") <= count <= MAX_ITERATIONS + 1 and named(kinds).fits(passes)

    own = {"target": one_of(*steps.TARGETS), "passes": Kind(are_passes), "theta": numbers()}
    return {"axes": _axes(design, "mean", "variance"), **own}


def _pass_gives(design: Design, given: Given) -> Kinds:
    c, _, _, w = Sizes.of(design)
    return _series(c if given["target"] == "location" else w + 2, steps.ORDER) | {"zeros": whole()}


def point(design: Design, given: Given) -> Kinds:
    """Where the likelihood is evaluated."""
    (c, q, _, w), u = Sizes.of(design), _between(design)
    kinds = {"axes": _axes(design, "mean", "variance", "between" if u else "random"), "alpha": numbers(u)}
    return kinds | {"beta": numbers(c - 1), "tau": numbers(w), "k": numbers(), "c": numbers(q), "sigma": numbers(q, q)}


def size(design: Design) -> int:
    """How many entries the score has."""
    c, q, _, w = Sizes.of(design)
    return c - 1 + w + max(_between(design) - 1, 0) + (q + 1) * (q + 2) // 2


def likelihood_gives(design: Design, given: Given) -> Kinds:
    """The likelihood with its derivatives and checks."""
    n = size(design)
    kinds = {"likelihood": numbers(), "score": numbers(n), "hessian": numbers(n, n), "score_products": numbers(n, n)}
    return kinds | {"inexact": whole(), "vanishing": whole()}


CONTRACTS = (
    Contract(steps.overview, ("mels",), "check the model and start it", _overview_takes, _overview_gives),
    Contract(
        steps.start,
        ("mels",),
        "find a start",
        _start_takes,
        lambda design, _: _series(Sizes.of(design).w + 1, steps.START_ORDER),
    ),
    Contract(steps.fast_pass, ("mels",), "take a step of FastRegLS", _pass_takes, _pass_gives),
    Contract(steps.likelihood, ("mels",), "evaluate the likelihood", point, likelihood_gives),
)
