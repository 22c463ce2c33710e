"""The steps of QIF. Arrays have a first axis for the blocks, and all are sums over subjects with their weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dlong.components import screen
from dlong.components.contracts import (
    DERIVATIVES,
    OVER_ROWS,
    PRODUCTS,
    STARTING,
    SUPPORT,
    Contract,
    Given,
    axes_of,
)
from dlong.components.families import FAMILIES
from dlong.components.support import count_in_blocks, count_support
from dlong.data.times import slack
from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import FLAG, Kind, Kinds, counts, either, named, numbers, one_of, whole
from dlong.models.qif import kernels
from dlong.models.qif.options import CORRELATIONS, MAX_DEGREE, MAX_MOMENTS
from dlong.models.qif.problem import basis_count
from dlong.models.qif.series import SERIES, Series
from dlong.numerics.arrays import Array, Floats, Ints
from dlong.numerics.linalg import block_diagonal
from dlong.numerics.products import mirrored
from dlong.numerics.tiles import Columns, locate

_BATCH_SCORES = 262_144  # numbers, so that memory does not grow with the subjects times the blocks


@step("qif-start", SERIES, with_design=True, with_margins=True)
def start(
    series: Series, design: Design, family: str, axes: Floats, centre: float, edges: Floats, degree: int
) -> Summary:
    """What the checks need, and the normal equations of each block's first scoring step."""
    partition, y, weights = series.partition, series.outcome, series.partition.subject_weights()
    found: dict[str, Any] = {"counts": partition.counts()}
    if not partition.n_rows:
        return Summary(found)
    linear = family == "gaussian"
    outcome = y - partition.offset if linear and partition.offset is not None else y
    together = replace(partition, columns={"all": covariates(series)}, outcome=outcome)
    with np.errstate(all="ignore"):
        found["totals"] = together.totals(centre)
        found["gram"] = together.gram("all", axes[0, :-1])
    cuts = series.cuts(edges)
    found["support"] = Summary(mean=Counter(count_support(partition, design, "mean")))
    if "varying" in design.columns:
        found["support"] += Summary(varying=Counter(count_in_blocks(partition, design, "varying", cuts)))
    lengths = np.diff(cuts, axis=0).astype(np.float64)
    found["present"] = np.count_nonzero(lengths, axis=1)
    found["lengths"] = np.array([power @ weights for power in (lengths > 0, lengths, lengths**2)])
    if not linear:
        low, high = FAMILIES[family].range
        found["out_of_range"] = np.count_nonzero((y < low) | (y > high))
        found["fractions"] = 0 if y.dtype == bool else np.count_nonzero(y != np.floor(y))
    if series.times and "varying" in design.columns:
        times, margin = series.times.values, slack(edges)
        found["clocks"] = Counter([series.times.clock])
        found["outside"] = np.array([np.sum(times < edges[0] - margin), np.sum(times > edges[-1] + margin)])

    working, roots = FAMILIES[family].working_outcome(y)
    shape = _shape(series, degree, "gaussian", "independence")
    theta = np.zeros((len(edges) - 1, len(together.columns["all"]) + shape.varying * degree))
    sums = _sums(series, _columns(series, axes, working, roots), shape, edges, theta, None, False)
    return Summary(found, score=sums["score"], slope=sums["slope"])


@step("qif-moments", SERIES)
def moments(
    series: Series,
    family: str,
    correlation: str,
    axes: Floats,
    edges: Floats,
    degree: int,
    theta: Floats,
    duals: Floats | None,
    joint: bool,
    **screening: Any,
) -> Summary:
    """Each block's `score` g, `slope` S and `spread` C, and on request the `joint` spread V of all blocks.

    With `duals`, the multipliers w, it adds the derivatives `response` of `C w - g` and `curvature` of `S'w`.
    """
    shape = _shape(series, degree, family, correlation)
    sums = _sums(series, _columns(series, axes, series.outcome, None), shape, edges, theta, duals, joint)
    return sums + screen.prominence(as_one_part(series), **screening)


@step("qif-leverages", SERIES)
def leverages(
    series: Series,
    family: str,
    correlation: str,
    axes: Floats,
    edges: Floats,
    degree: int,
    theta: Floats,
    roots: Floats,
    high: Floats,
) -> Summary:
    """A subject's leverage is the squared length of its score, once each block's `roots` have whitened that.

    `trimmed` is their spread, in which a subject fades out once its leverage is `high`: on all moments, or on the
    second ones. `skew` sums the scores times their leverage.
    """
    shape, (blocks, m) = _shape(series, degree, family, correlation), theta.shape
    size, columns = basis_count(correlation) * m, _columns(series, axes, series.outcome, None)
    trimmed, skew = np.zeros((blocks, size, size)), np.zeros((blocks, size))
    unused = (*np.zeros((2, blocks, size, m)), np.zeros((blocks, m, m)))
    with np.errstate(all="ignore"):
        for scores, weighted, _ in _batches(series, columns, shape, edges, theta, None, *unused):
            white, weighted_white = (roots @ values.transpose(1, 2, 0) for values in (scores, weighted))
            own = np.array([np.sum(white[:, first:] ** 2, axis=1) for first in (0, m)])
            kept = 1 / (1 + np.sum((own / high[:, :, None]) ** 8, axis=0))
            trimmed += (weighted_white * kept[:, None]) @ white.swapaxes(1, 2)
            skew += np.einsum("ji,ijk->jk", own[0], weighted)
    return Summary(trimmed=trimmed, skew=skew)


@step("qif-times", SERIES)
def time_products(series: Series, edges: Floats, degree: int) -> Summary:
    """The cross-products of each block's polynomials, whose rank is the number of distinct times if that is low."""
    assert series.times
    arrays = [None, series.times.values, None, None, None]
    columns = locate(arrays, series.partition.n_rows, np.zeros(len(arrays)), np.eye(len(arrays)))
    shape = _shape(series, degree, "gaussian", "independence")._replace(varying=1)
    sums = _sums(series, columns, shape, edges, np.zeros((len(edges) - 1, degree + 1)), None, False)
    return Summary(products=sums["slope"])


def own_terms(
    series: Series, family: str, correlation: str, axes: Floats, edges: Floats, degree: int, theta: Floats, cuts: Ints
) -> tuple[Floats, Floats]:
    """The score and the slope of one copy of each subject whose `cuts` these are, (subjects, blocks, ...).

    The kernel sums slopes by block. So it is given each run as a block, with an empty one between that run's upper edge
    and the next one's lower.
    """
    (blocks, m), subjects = theta.shape, cuts.shape[1]
    size, starts, sizes = basis_count(correlation) * m, cuts[:-1].T.ravel(), np.diff(cuts, axis=0).T.ravel()
    shape, columns = _shape(series, degree, family, correlation), _columns(series, axes, series.outcome, None)
    _check_point(columns, shape, edges, theta)
    count, firsts = np.count_nonzero(sizes), np.append(0, np.repeat(np.cumsum(sizes > 0), 2))
    runs = kernels.Runs(starts[sizes > 0], sizes[sizes > 0], np.ones(count), np.zeros(count, np.int64), firsts)
    bounds = np.append(np.tile(np.repeat(edges, 2)[1:-1], subjects), edges[0])
    point = kernels.Point(bounds, np.tile(np.repeat(theta, 2, axis=0), (subjects, 1)), np.zeros((0, 0)))
    scores, slopes, unused = (
        np.zeros((1, 2 * len(sizes), size)),
        np.zeros((2 * len(sizes), size, m)),
        np.zeros((0,) * 3),
    )
    kernels.extended_scores(columns, runs, shape, point, kernels.Out(scores, unused, slopes, unused, unused))
    slopes = slopes[::2]
    slopes[:, :m] = mirrored(slopes[:, :m])
    return scores[0, ::2].reshape(subjects, blocks, size), slopes.reshape(subjects, blocks, size, m)


def as_one_part(series: Series) -> Partition:
    """With all covariates as the part `predictor`."""
    return replace(series.partition, columns={"predictor": covariates(series)})


def covariates(series: Series) -> tuple[Array | None, ...]:
    """The varying columns, and then the constant ones."""
    return (*series.partition.columns.get("varying", ()), *series.partition.columns["mean"])


def _shape(series: Series, degree: int, family: str, correlation: str) -> kernels.Shape:
    varying = len(series.partition.columns.get("varying", ()))
    return kernels.Shape(
        varying, int(degree), list(FAMILIES).index(family), CORRELATIONS.index(correlation), series.tied
    )


def _columns(series: Series, axes: Floats, outcome: Array, roots: Floats | None) -> Columns:
    """The last of the packed `axes` is the outcome's, whose scale the offset shares."""
    offset, scale = series.partition.offset, axes[-1, -1]
    arrays = [roots, series.times.values if series.times else None, offset, outcome, *covariates(series)]
    shift = np.concatenate([[0.0, 0.0, float(offset is None), axes[0, -1]], axes[0, :-1]])
    transform = block_diagonal(np.diag([1.0, 1.0, scale, scale]), axes[1:-1, :-1])
    return locate(arrays, series.partition.n_rows, shift, transform)


def _sums(
    series: Series,
    columns: Columns,
    shape: kernels.Shape,
    edges: Floats,
    theta: Floats,
    duals: Floats | None,
    joint: bool,
) -> Summary:
    (blocks, m), deriving = theta.shape, duals is not None
    size = m * basis_count(CORRELATIONS[shape.correlation])
    slope, response = np.zeros((2, blocks, size, m))
    curvature, score = np.zeros((blocks, m, m)), np.zeros((blocks, size))
    spread = np.zeros((blocks * size,) * 2 if joint else (blocks, size, size))
    with np.errstate(all="ignore"):  # a trial point may overflow, and the search then rejects it
        for scores, weighted, dual_scores in _batches(
            series, columns, shape, edges, theta, duals, slope, response, curvature
        ):
            score += np.einsum("ijk->jk", weighted)
            if joint:
                spread += weighted.reshape(len(scores), -1).T @ scores.reshape(len(scores), -1)
            else:
                spread += weighted.transpose(1, 2, 0) @ scores.swapaxes(0, 1)
            if deriving:
                response -= weighted.transpose(1, 2, 0) @ dual_scores.swapaxes(0, 1)
        slope[:, :m] = mirrored(slope[:, :m])
    found = {"score": score, "slope": slope, "spread": spread}
    if joint:
        found |= {"joint": spread, "spread": np.einsum("jajb->jab", spread.reshape(blocks, size, blocks, size)).copy()}
    return Summary(found | ({"response": response, "curvature": curvature} if deriving else {}))


def _batches(
    series: Series,
    columns: Columns,
    shape: kernels.Shape,
    edges: Floats,
    theta: Floats,
    duals: Floats | None,
    *sums: Floats,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Some subjects' scores, the same times their weights, and their G'w. The kernel also adds to its `sums`."""
    (blocks, m), subjects = theta.shape, len(series.partition.offsets) - 1
    size, deriving = m * basis_count(CORRELATIONS[shape.correlation]), duals is not None
    _check_point(columns, shape, edges, theta)
    if duals is not None and not duals.shape == (blocks, size) == (blocks, 2 * m):
        raise ValueError("the multipliers do not match the moments")
    arrays = (edges, theta, np.zeros((0, 0)) if duals is None else duals)
    point = kernels.Point(*(np.array(values, np.float64, order="C") for values in arrays))
    batch, weights = max(_BATCH_SCORES // (blocks * size), 256), series.partition.weights
    for first in range(0, subjects, batch):
        chosen, count = slice(first, first + batch), min(batch, subjects - first)
        scores, dual_scores = np.zeros((count, blocks, size)), np.zeros((count * deriving, blocks, m))
        kernels.extended_scores(
            columns, series.runs(edges, chosen), shape, point, kernels.Out(scores, dual_scores, *sums)
        )
        yield scores, scores if weights is None else scores * weights[chosen, None, None], dual_scores


def _check_point(columns: Columns, shape: kernels.Shape, edges: Floats, theta: Floats) -> None:
    if theta.shape != (len(edges) - 1, len(columns.kinds) - kernels.COVARIATES + shape.varying * shape.degree):
        raise ValueError("the coefficients do not match the design")


def block_size(design: Design, given: Given) -> int:
    """How many coefficients each block has."""
    return len(design.predictor) + len(design.columns.get("varying", ())) * int(given["degree"])


def blocks_take(design: Design, given: Given) -> dict[str, Kind]:
    def are_edges(edges: Any) -> bool:
        if not (numbers(np.size(edges)).fits(edges) and len(edges) > 1 and (edges[1:] > edges[:-1]).all()):
            return False
        if "varying" not in design.columns:
            return bool(len(edges) == 2)
        return not degree.fits(given.get("degree")) or (len(edges) - 1) * block_size(design, given) <= MAX_MOMENTS

    degree = whole(least=1, most=MAX_DEGREE) if "varying" in design.columns else one_of(0)
    return {"degree": degree, "edges": Kind(are_edges)}


def _start_takes(design: Design, given: Given) -> dict[str, Kind]:
    return {**blocks_take(design, given), "family": one_of(*FAMILIES), "axes": axes_of(len(design.predictor) + 1)}


def _start_gives(design: Design, given: Given) -> Kinds:
    blocks, m, c = len(given["edges"]) - 1, block_size(design, given), len(design.predictor)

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
        return Kind(lambda value: numbers(len(given["edges"]) - 1, bases * block_size(design, given)).fits(value))

    duals = one_of(None) if given.get("correlation") == "independence" else either(one_of(None), for_each_block(2))
    own = {"correlation": one_of(*CORRELATIONS), "theta": for_each_block(1), "duals": duals, "joint": FLAG}
    return {**_start_takes(design, given), **own, **screen.takes(given, predictor=len(design.predictor))}


def point_takes(design: Design, given: Given) -> dict[str, Kind]:
    """The parameters that say where the equations are evaluated."""
    return {
        name: kind
        for name, kind in _moments_take(design, given).items()
        if name not in ("duals", "joint", "screens", "usual")
    }


def _moments_give(design: Design, given: Given) -> Kinds:
    (blocks, m), size = given["theta"].shape, basis_count(given["correlation"]) * given["theta"].shape[1]
    kinds = {"score": numbers(blocks, size), "slope": numbers(blocks, size, m), "spread": numbers(blocks, size, size)}
    kinds |= {"joint": numbers(blocks * size, blocks * size)} if given["joint"] else {}
    kinds |= screen.gives(given)
    derivatives = {"response": numbers(blocks, size, m), "curvature": numbers(blocks, m, m)}
    return kinds if given["duals"] is None else kinds | derivatives


def _leverages_take(design: Design, given: Given) -> Kinds:
    def shaped(shape: Callable[[int, int], tuple[int, ...]]) -> Kind:  # theta is checked by the time that this is
        def fits(value: Any) -> bool:
            blocks, m = given["theta"].shape
            return numbers(*shape(blocks, basis_count(given["correlation"]) * m)).fits(value)

        return Kind(fits)

    return point_takes(design, given) | {
        "roots": shaped(lambda blocks, size: (blocks, size, size)),
        "high": shaped(lambda blocks, _: (2, blocks)),
    }


def _leverages_give(design: Design, given: Given) -> Kinds:
    return {"trimmed": numbers(*given["roots"].shape), "skew": numbers(*given["roots"].shape[:2])}


_WORDS = {
    "slope": OVER_ROWS,
    "support": SUPPORT,
    **dict.fromkeys(["spread", "joint"], PRODUCTS),
    **dict.fromkeys(["response", "curvature"], DERIVATIVES),
    "trimmed": "products of two equations, summed over all subjects with less weight on the outlying ones",
    "skew": "the estimating equations, summed over all subjects with more weight on the outlying ones",
    "present": "the number of subjects in each block of time",
    "out_of_range": "the number of rows whose outcome the family does not allow",
    "fractions": "the number of rows whose outcome is not a whole number",
    "clocks": "whether the times are numbers, datetimes or durations",
    "outside": "the rows beyond the outer edges, which are none",
}
CONTRACTS = (
    Contract(
        start, STARTING, lambda design, given: _start_takes(design, given) | {"centre": numbers()}, _start_gives, _WORDS
    ),
    Contract(moments, "evaluate the estimating equations", _moments_take, _moments_give, _WORDS),
    Contract(leverages, "check that few subjects do not decide the weights", _leverages_take, _leverages_give, _WORDS),
)
#: Only a model with curves needs it.
TIMES_CONTRACT = Contract(
    time_products,
    "tell whether each block has enough distinct times",
    blocks_take,
    lambda design, given: {"products": numbers(len(given["edges"]) - 1, *[given["degree"] + 1] * 2)},
    {"products": OVER_ROWS},
)
