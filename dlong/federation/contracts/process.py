"""The steps of the mixed model with a process."""

from __future__ import annotations

from dlong.federation.contracts.contract import Contract, Given, Sizes
from dlong.federation.contracts.mixed import criterion_gives, criterion_takes, overview_gives, projection
from dlong.federation.kinds import Kinds, either, numbers, one_of
from dlong.formula.design import Design
from dlong.models.nglmm import steps
from dlong.models.nglmm.processes import KINDS

_PROCESS = {"process": one_of(*KINDS)}


def _takes(design: Design, given: Given) -> Kinds:
    kinds = {name: kind for name, kind in criterion_takes(design, given).items() if name != "centre"}
    return kinds | _PROCESS | {"points": either(*(numbers(count, 3) for count in range(1, steps.MAX_POINTS + 1)))}


def _gives(design: Design, given: Given) -> Kinds:
    kinds = {**criterion_gives(design, given), "within": numbers(*[Sizes.of(design).c] * 2)}
    return {name: numbers(len(given["points"]), *kind.shape or ()) for name, kind in kinds.items()}


CONTRACTS = (
    Contract(
        steps.overview,
        ("nglmm",),
        "check the model and start it",
        lambda design, given: {**projection(design, given), **_PROCESS},
        lambda design, given: {**overview_gives(design, given), "spacing": numbers(3)},
    ),
    Contract(steps.criterion, ("nglmm",), "evaluate the likelihood", _takes, _gives),
)
