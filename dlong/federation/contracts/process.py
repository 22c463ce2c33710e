"""The steps of the mixed model with a process."""

from __future__ import annotations

from dlong.engine.steps import SOME_TASK_BYTES
from dlong.federation.contracts.contract import Contract, Given, Sizes, axes_of
from dlong.federation.contracts.mixed import criterion_gives, criterion_takes, overview_gives, projection
from dlong.federation.kinds import Kind, Kinds, either, named, numbers, one_of, whole
from dlong.formula.design import Design
from dlong.models.nglmm import steps
from dlong.models.nglmm.mixtures import laws
from dlong.models.nglmm.mixtures import steps as sampler
from dlong.models.nglmm.mixtures.cohort import point_size
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.models.nglmm.processes import KINDS, parameter_count

_PROCESS = {"process": one_of(*KINDS)}


def _takes(design: Design, given: Given) -> Kinds:
    kinds = {name: kind for name, kind in criterion_takes(design, given).items() if name != "centre"}
    return kinds | _PROCESS | {"points": either(*(numbers(count, 3) for count in range(1, steps.MAX_POINTS + 1)))}


def _gives(design: Design, given: Given) -> Kinds:
    kinds = {**criterion_gives(design, given), "within": numbers(*[Sizes.of(design).c] * 2)}
    return {name: numbers(len(given["points"]), *kind.shape or ()) for name, kind in kinds.items()}


def _scores_takes(design: Design, given: Given) -> Kinds:
    c, q, _, _ = Sizes.of(design)
    size, is_stationary = point_size(c - 1, q), parameter_count(given["laws"]["process"]) == 2
    names = named(_PROCESS | {part: one_of(*own) for part, own in (laws.CHOICES | {"mixing": laws.MIXINGS}).items()})
    return {
        "mean_axes": axes_of(c),
        "random_axes": axes_of(q),
        "laws": Kind(lambda value: names.fits(value) and laws.are_possible(value)),
        "points": either(*(numbers(count, size) for count in range(1, size + 2))),
        "mesh": Kind(lambda value: numbers(3).fits(value) and Mesh.read(value).is_possible(is_stationary)),
        "draws": whole(least=1, most=sampler.MOST_DRAWS),
        "memory": whole(least=SOME_TASK_BYTES, most=SOME_TASK_BYTES),
        **dict.fromkeys(("seed", "turn"), whole()),
    }


def _scores_gives(design: Design, given: Given) -> Kinds:
    count, size = given["points"].shape
    return {
        "score": numbers(size),
        "nearby": numbers(count, size),
        **dict.fromkeys(sampler.SQUARES, numbers(size, size)),
    }


CONTRACTS = (
    Contract(
        steps.overview,
        ("nglmm",),
        "check the model and start it",
        lambda design, given: {**projection(design, given), **_PROCESS},
        lambda design, given: {**overview_gives(design, given), "spacing": numbers(3)},
    ),
    Contract(steps.criterion, ("nglmm",), "evaluate the likelihood", _takes, _gives),
    Contract(sampler.scores, ("nglmm",), "estimate the likelihood's slope by sampling", _scores_takes, _scores_gives),
)
