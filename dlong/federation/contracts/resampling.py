"""The steps of the bag of little bootstraps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dlong.federation.contracts import mels
from dlong.federation.contracts.contract import FLAG, MIXED, Contract, Given, Sizes
from dlong.federation.contracts.mixed import POINT, wiser_takes
from dlong.federation.kinds import Kind, Kinds, counts, either, maybe, named, numbers, one_of, whole
from dlong.formula.design import Design
from dlong.models.catalogue import MODELS
from dlong.models.mels.setting import METHODS
from dlong.models.resampling import at_sites
from dlong.models.wiser.fit import START_NAMES

MAX_REPLICATES, _MAX_SUBSETS, _MAX_REWEIGHTINGS = 20_000, 200, 100


def _draws_take(given: Given) -> dict[str, Kind]:
    kinds = {"seed": whole(), "first": whole(), "subsets": whole(least=1, most=_MAX_SUBSETS)}
    return kinds | {
        "replicates": whole(least=2, most=MAX_REPLICATES),
        "population": whole(least=1),
        "size": whole(least=1),
    }


def _scores_give(design: Design, given: Given) -> Kinds:
    n = Sizes.of(design).parameters
    scores = numbers(given["subsets"], given["replicates"], n)
    return {"size": whole(least=1), "scores": scores, "information": numbers(n, n), "hessian": numbers(n, n)}


def _mels_scores_give(design: Design, given: Given) -> Kinds:
    scores = numbers(given["subsets"], given["replicates"], mels.size(design))
    return {"size": whole(least=1), "scores": scores, **mels.likelihood_gives(design, given)}


def _refits_take(design: Design, given: Given) -> Kinds:
    def are_values(rows: Any) -> bool:
        return isinstance(rows, list) and all(
            isinstance(r, list) and [*map(type, r)] == [str, str, float] for r in rows
        )

    model, options = "lmm", {"reml": FLAG, "robust": FLAG}
    if "variance" in design.columns and given.get("model") == "mels":
        model, options = "mels", dict.fromkeys(("association", "scale", "robust"), FLAG)
        options |= {"method": one_of(*METHODS), "iterations": whole(least=1, most=mels.MAX_ITERATIONS)}
    elif "variance" in design.columns:
        reweightings = either(one_of(None), whole(least=1, most=_MAX_REWEIGHTINGS))
        model, options = (
            "wiser",
            {"reweightings": reweightings, "start": either(one_of(None, *START_NAMES), Kind(are_values))},
        )
    means = {str(node): maybe(numbers()) for node in (*design.specification.responses, *design.specification.variables)}
    own = {"model": one_of(model), "options": named(options), "means": named(means)}
    return _draws_take(given) | own | {"copies": whole(least=2, most=2**53), "parametric": FLAG}


def _refits_give(design: Design, given: Given) -> Kinds:
    def for_each_subset(most: int, *shape: int, kind: Callable[..., Kind] = numbers) -> Kind:
        return either(*(kind(count, *shape) for count in range(1, most + 1)))

    most, replicates, n = (
        given["subsets"],
        given["replicates"],
        len(MODELS[given["model"]].labels(design, given["options"])),
    )
    kinds = {"values": for_each_subset(most, replicates, n), "failed": for_each_subset(most, replicates, kind=whole)}
    kinds |= {"own": for_each_subset(most, n), "makeup": for_each_subset(most, 3), "shrunk": for_each_subset(most)}
    kinds |= {name: for_each_subset(most, n, kind=whole) for name in ("at_boundary", "cramped")}
    return kinds | {"size": whole(least=1), "failures": counts()}


CONTRACTS = (
    Contract(
        at_sites.resampled_scores,
        MIXED,
        "resample the estimating equations",
        lambda design, given: {**wiser_takes(*POINT)(design, given), **_draws_take(given)},
        _scores_give,
    ),
    Contract(
        at_sites.resampled_mels_scores,
        ("mels",),
        "resample the estimating equations",
        lambda design, given: {**mels.point(design, given), **_draws_take(given)},
        _mels_scores_give,
    ),
    Contract(at_sites.refitted, (*MIXED, "mels"), "fit the model to resampled subsets", _refits_take, _refits_give),
)
