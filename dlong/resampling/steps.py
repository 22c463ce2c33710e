"""Resampling's steps: counting the subjects, and fitting a subset's replicates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dlong import registry
from dlong.components.support import count_support
from dlong.engine.partition import Partition
from dlong.engine.steps import PARTITION, View, step
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.resampling.refits import NOT_CONVERGED, Refitter, Subset, Truth, cause_of
from dlong.resampling.support import Makeup


class Prepared(NamedTuple):
    """A subset's own fit, or why there is none, and what it is made of."""

    refitter: Refitter | str
    support: dict[str, int]
    makeup: Makeup


def prepare(
    partition: Partition,
    design: Design,
    model: str,
    options: Mapping[str, Any],
    means: Mapping[str, float],
    copies: int,
) -> Prepared:
    """Fit a subset whose subjects are weighted to stand for `copies`."""
    weights, support = partition.subject_weights(), count_support(partition, design)
    declared = registry.declaration(model).restored(design, options).asymptotic()
    subset = Subset(partition.reweighted(weights * (copies / weights.sum())), design, means, declared)
    try:
        return Prepared(declared.refitter(subset), support, Makeup.of(partition))
    except DlongError as error:
        return Prepared(cause_of(error), support, Makeup.of(partition))


PREPARED = View("subset", PARTITION, prepare, uses=("design", "model", "options", "means", "copies"))


@step("dlong-census", with_design=True, with_margins=True)
def census(partition: Partition, design: Design, centre: float) -> Summary:
    """What `Sample.of` takes, and the subjects behind each level."""
    return Summary(
        counts=partition.counts(),
        totals=partition.totals(centre),
        support=Counter(count_support(partition, design)),
    )


@step("dlong-replicates", PREPARED)
def replicates(
    prepared: Prepared,
    subset: int,
    batch: int,
    seed: int,
    counts: tuple[int, ...],
    parametric: bool,
    truth: tuple[Any, ...] | None,
) -> Summary:
    """One batch of `counts[batch]` replicates. Without a `truth`, parametric ones come from the subset's own fit.

    Names begin with the subset's number. The first batch also describes the subset.
    """
    refitter, count = prepared.refitter, counts[batch]
    found: dict[str, Any] = {} if batch else {"support": prepared.support, "makeup": prepared.makeup}
    if isinstance(refitter, str):
        found |= {} if batch else {"refusal": refitter}
    elif not refitter.own.converged and truth is None:
        found["failures"] = Counter({f"{NOT_CONVERGED} on the subset itself": count})
    else:
        own, stream = refitter.own, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(subset, batch)))
        if parametric:
            refits = refitter.simulated(Truth(*truth or (own.values, own.random_factor)), stream, count)
        else:
            weights = refitter.subset.partition.subject_weights()
            drawn = stream.multinomial(refitter.subset.copies, weights / weights.sum(), count)
            refits = refitter.reweighted(drawn.astype(np.float64))
        found |= {f"values {batch}": refits.values, "cramped": refits.boundary_counts, "failures": refits.failures}
        found |= {} if batch else {"own": own.values, "at_boundary": own.at_boundary, "shrunk": refits.shrunk}
    return Summary({f"{subset} {name}": value for name, value in found.items()})
