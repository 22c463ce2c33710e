"""The steps of the location-scale models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlong.components import leverage, screen
from dlong.components.axes import kernel_columns
from dlong.components.contracts import (
    DERIVATIVES,
    EVALUATING,
    OF_SIZES,
    OVER_ROWS,
    STARTING,
    SUPPORT,
    Contract,
    Given,
    Sizes,
    axes_of,
)
from dlong.components.prediction import SubjectEffects
from dlong.components.variance import describe_part
from dlong.engine.partition import Partition
from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, either, named, numbers, one_of, whole
from dlong.models.lmm.steps import overview_gives, projection
from dlong.models.mels import fast_kernels, kernels
from dlong.models.wiser import steps as wiser
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import block_diagonal, square_root, symmetric, transposed
from dlong.numerics.products import mirrored
from dlong.numerics.simd import PADDING
from dlong.numerics.tiles import Columns, arrange, by_length

#: The terms of a series in theta, and those that the start needs.
ORDER, START_ORDER = 12, 2
TARGETS = {"location": fast_kernels.LOCATION, "scale": fast_kernels.SCALE, "bias": fast_kernels.BIAS}
#: The most of FastRegLS that a site runs.
MAX_ITERATIONS = 100
_NODE_ENTRIES = 2_000  # for each node of a tile


@step("mels-overview", with_margins=True)
def overview(partition: Partition, between_shift: Floats | None = None, **others: Any) -> Summary:
    """WiSER's overview, with the same for the between-subject variance, and the subjects whose outcome is constant."""
    assert partition.outcome is not None
    sizes, changes = np.diff(partition.offsets), np.zeros(partition.n_rows, bool)
    np.not_equal(partition.outcome[1:], partition.outcome[:-1], out=changes[1:])
    changes[partition.offsets[:-1]] = False
    varies = np.logical_or.reduceat(changes, partition.offsets[:-1]) if len(sizes) else changes
    constant = int(np.count_nonzero(~varies & (sizes > len(partition.columns["random"]))))
    lengths = np.array([partition.subject_weights() @ sizes.astype(float) ** power for power in (2, 3)])
    summary = wiser.overview.function(partition, **others) + Summary(constant=constant, lengths=lengths)
    return summary if between_shift is None else summary + describe_part(partition, "between", between_shift)


@step("mels-start")
def start(partition: Partition, axes: Mapping[str, Floats], beta: Floats, theta: float, **screening: Any) -> Summary:
    """The series for a regression of log squared residuals on W, with a random intercept."""
    columns, out = _columns(partition, axes), _series(axes["variance"].shape[1] + 1, START_ORDER)
    fast_kernels.start_sums(columns, partition.subjects, axes["random"].shape[1], _residual(beta), float(theta), out)
    return _series_summary(out) + screen.prominence(partition, **screening)


@step("mels-pass")
def fast_pass(
    partition: Partition, axes: Mapping[str, Floats], passes: Mapping[str, Floats], target: str, theta: float
) -> Summary:
    """The series for one of FastRegLS's fits, after the passes so far."""
    own = fast_kernels.Passes(**{name: np.array(values, np.float64, order="C") for name, values in passes.items()})
    count, width, w = len(own.variances), axes["mean"].shape[1], axes["variance"].shape[1]
    if [part.shape for part in own] != [(count, width), (count,), (count, width), (count, w + 1), (count,)]:
        raise ValueError("the passes do not match the axes")
    if target != "location" and not count:
        raise ValueError("there is no pass yet")
    columns = kernel_columns(partition, mean=axes["mean"], variance=axes["variance"])
    out = _series(width if target == "location" else w + 2, ORDER)
    zeros = fast_kernels.pass_sums(columns, partition.subjects, own, TARGETS[target], float(theta), out)
    return _series_summary(out) + Summary(zeros=int(zeros) if np.isfinite(zeros) else 0)


def _series(width: int, order: int) -> fast_kernels.Series:
    shapes = [(width, width), ((order + 1) * width, width), (order + 1, 1)]
    return fast_kernels.Series(*map(np.zeros, shapes))


def _series_summary(out: fast_kernels.Series) -> Summary:
    with np.errstate(all="ignore"):
        between = symmetric(out.between.reshape(len(out.powers), -1, len(out.within)))
    return Summary(within=mirrored(out.within), between=between, powers=out.powers[:, 0])


@step("mels-likelihood")
def likelihood(partition: Partition, **point: Any) -> Summary:
    """Minus the log-likelihood without its constant, the score, and minus the Hessian.

    They are in (beta, tau, all of alpha but the first, k, c, the entries of sigma). `kernels` explains k and c, and
    sigma is the effects' covariance given the scale.
    """
    return _evaluate(partition, False, **point)[0]


@step("mels-nearby")
def nearby(partition: Partition, shifts: Floats, beta: Floats, tau: Floats, **others: Any) -> Summary:
    """`likelihood`, with its `hessians` at the points whose beta and tau differ by each row of `shifts`."""
    moved = (np.split(np.append(beta, tau) + row, [len(beta)]) for row in shifts)
    hessians = [likelihood.function(partition, beta=b, tau=t, **others)["hessian"] for b, t in moved]
    return Summary(likelihood.function(partition, beta=beta, tau=tau, **others), hessians=np.array(hessians))


@step("mels-leverages")
def leverages(
    partition: Partition, whitener: Floats, anchors: Floats, terms: Floats, screens: Mapping[str, Floats], **point: Any
) -> Summary:
    """`leverage_sums` in beta, tau and alpha, by each subject's observed information."""
    chosen, free = screen.influential(partition, screens), len(point["beta"]) + len(point["tau"])
    free += max(len(point["alpha"]) - 1, 0)
    scores, shares = np.zeros((len(chosen), len(whitener))), np.zeros((len(chosen), *whitener.shape))
    for k, subject in enumerate(chosen):
        alone = replace(partition, subjects=arrange(partition.offsets[subject : subject + 2], None))
        own = likelihood.function(alone, **point)
        scores[k], shares[k, :free, :free] = own["score"], own["hessian"][:free, :free]
    weights, shares = partition.subject_weights()[chosen], whitener.T @ shares @ whitener
    return leverage.leverage_sums(scores @ whitener, shares, weights, anchors, terms)


def subject_scores(partition: Partition, **point: Any) -> Floats:
    """(subjects, parameters), without the subjects' weights."""
    return _in_own_order(partition, _evaluate(partition, True, **point)[1].T)


def subject_effects(partition: Partition, association: Floats, **point: Any) -> SubjectEffects:
    """The posterior of the effects, the scale effect that `association` leaves, and `exp` of the whole log scale."""
    columns, own = _locate(partition, **point)
    q, count = len(own.factor), len(partition.subjects.sizes)
    found: Floats = np.zeros((2 * q + 3, q + 2, count))
    kernels.posteriors(columns, partition.subjects, own, found)
    found = _in_own_order(partition, np.moveaxis(found, -1, 0))

    # Given t, the effects have the mean `c t + sigma u` and the covariance `sigma - sigma A sigma`.
    sigma, real = own.factor.T @ own.factor, len(association)
    mixing = block_diagonal(np.block([[own.c.T, sigma], [own.k, np.zeros((1, q))]]), np.eye(1))
    covariances = mixing @ found[:, 1 : q + 3] @ mixing.T
    covariances[:, :q, :q] += sigma - sigma @ found[:, q + 3 :, :q] @ sigma
    kept = np.eye(q + 2)[[*range(real), q, q + 1]]
    kept[real, :real] = -association
    return SubjectEffects(partition.ids, found[:, 0] @ (kept @ mixing).T, kept @ covariances @ transposed(kept))


def _in_own_order(partition: Partition, values: Floats) -> Floats:
    order = by_length(np.diff(partition.offsets))
    return values if order is None else values[np.argsort(order)]


def _residual(beta: Floats) -> Floats:
    return np.array([np.append(-beta, 1.0)])


def _columns(partition: Partition, axes: Mapping[str, Floats]) -> Columns:
    first = "between" if "between" in axes else "random"
    return kernel_columns(partition, **{part: axes[part] for part in (first, "mean", "variance")})


def _locate(
    partition: Partition,
    axes: Mapping[str, Floats],
    beta: Floats,
    tau: Floats,
    alpha: Floats,
    k: float,
    c: Floats,
    sigma: Floats,
) -> tuple[Columns, kernels.Point]:
    """With `between` among the axes, the derivatives of Z join it as further columns, whose effects are zero."""
    real, more = len(c), max(len(alpha) - 1, 0)
    widths = [axes[part].shape[1] for part in ("mean", "variance", "between" if len(alpha) else "random")]
    if widths != [len(beta) + 1, len(tau), real + more] or sigma.shape != (real, real) or (len(alpha) and real > 1):
        raise ValueError("the parameters do not match the axes")
    pairs = np.array([(0, j) for j in range(more + 1)], np.int64) if len(alpha) else Structure((real,)).pairs
    entries = (len(beta) + len(tau) + len(pairs) + real + more) * (real + more + 1)
    return _columns(partition, axes), kernels.Point(
        residual=_residual(beta),
        tau=np.array([tau], np.float64),
        k=float(k),
        c=np.array([np.append(c, np.zeros(more))]),
        factor=block_diagonal(square_root(sigma).T, np.zeros((more, more))),
        pairs=pairs,
        alpha=np.array([alpha] if len(alpha) else np.zeros((0, 0)), np.float64),
        lanes=int(np.clip(_NODE_ENTRIES // entries // PADDING, 1, 4)) * PADDING,
    )


def _evaluate(partition: Partition, for_each: bool, **given: Any) -> tuple[Summary, Floats]:
    columns, point = _locate(partition, **given)
    p, w, q, K = len(given["beta"]), len(given["tau"]), len(point.factor), len(point.pairs)
    size, tau, k = p + w + 1 + q + K, slice(p, p + w), p + w
    shapes = [(size + 2,) * 2, (2,), (size, size), (size, size), (w + 1, w + 1), (p, p), (p, w), (w, w)]
    out = kernels.PosteriorSums(*map(np.zeros, [*shapes, (w + K, w + K), (size, 1), (q * q, 1), (q, q)]))
    each: Floats = np.zeros((size * for_each, len(partition.subjects.sizes)))
    kernels.likelihood_sums(columns, partition.subjects, point, out, each)

    with np.errstate(all="ignore"):  # a trial point may overflow, and the estimator then rejects it
        terms, varied = mirrored(out.terms), np.r_[tau, size - K : size]
        hessian: Floats = out.inside - out.spread
        hessian[:p, :p] += out.XX
        hessian[tau, :p] += out.XW.T
        hessian[tau, tau] += out.WW / 2
        hessian[p : k + 1, p : k + 1] -= out.scaled
        hessian[np.ix_(varied, varied)] -= out.traces / 2
        hessian[k, : k + 1] -= out.k_row[: k + 1, 0]
        hessian[k + 1 :, k] -= out.k_row[k + 1 :, 0]
        score, hessian, products = terms[-1, :size], mirrored(hessian), terms[:size, :size]
        if len(point.alpha):
            slope, curvature = _to_alpha(point, out, score, k)
            score, products, each = slope.T @ score, slope.T @ products @ slope, slope.T @ each if for_each else each
            hessian = slope.T @ hessian @ slope - curvature
    inexact, vanishing = (int(count) for count in out.flags)
    sums = {"score": score, "hessian": hessian, "score_products": products, "likelihood": -float(terms[-1, -2])}
    return Summary(sums, inexact=inexact, vanishing=vanishing), each


def _to_alpha(point: kernels.Point, out: kernels.PosteriorSums, score: Floats, k: int) -> tuple[Floats, Floats]:
    """The kernel's parameters' derivative in ours, and their second derivatives times its score.

    A step d in alpha adds d / 2 of the first column's effect to those of the further columns.
    """
    q, c, variance = len(point.factor), point.c[0, 0], point.factor[0, 0] ** 2
    more, alpha = np.arange(q - 1), slice(k, k + q - 1)
    slope, curvature = np.zeros((len(score), k + q + 2)), np.zeros((k + q + 2, k + q + 2))
    slope[np.r_[: k + 2, k + 1 + q], np.r_[:k, -3:0]] = 1.0
    slope[k + 2 + more, k + more], slope[k + 2 + q + more, k + more] = c / 2, variance / 2
    curvature[alpha, alpha] = (variance * out.gradient.reshape(q, q) + out.UU)[1:, 1:] / 4
    curvature[-2, alpha], curvature[-1, alpha] = score[k + 2 + more] / 2, score[k + 2 + q + more] / 2
    return slope, mirrored(curvature)


def _between(design: Design) -> int:
    return len(design.columns.get("between", ()))


def _axes_kind(design: Design, *parts: str) -> Kind:
    return named({part: axes_of(len(design.columns[part]) + (part == "mean")) for part in parts})


def _overview_takes(design: Design, given: Given) -> Kinds:
    parts = [part for part in ("variance", "between") if part in design.columns]
    return {**projection(design, given), **{f"{part}_shift": numbers(len(design.columns[part])) for part in parts}}


def _overview_gives(design: Design, given: Given) -> Kinds:
    u = _between(design)
    kinds = {**overview_gives(design, given), "constant": whole(), "lengths": numbers(2)}
    return kinds | ({"between_gram": numbers(u, u), "between_support": whole(u)} if u else {})


def _series_kinds(width: int, order: int) -> dict[str, Kind]:
    return {"within": numbers(width, width), "between": numbers(order + 1, width, width), "powers": numbers(order + 1)}


def _start_takes(design: Design, given: Given) -> Kinds:
    axes = _axes_kind(design, "mean", "random", "variance")
    return {
        "axes": axes,
        "beta": numbers(Sizes.of(design).c - 1),
        "theta": numbers(),
        **screen.takes(given, **leverage.screened_parts(design)),
    }


def _pass_takes(design: Design, given: Given) -> Kinds:
    c, _, _, w = Sizes.of(design)

    def are_passes(passes: Any) -> bool:
        count = np.size(passes.get("variances", ())) if isinstance(passes, Mapping) else -1
        kinds = dict.fromkeys(("before", "after"), numbers(count, c)) | {"coefficients": numbers(count, w + 1)}
        kinds |= dict.fromkeys(("variances", "thetas"), numbers(count))
        return (given["target"] != "location") <= count <= MAX_ITERATIONS + 1 and named(kinds).fits(passes)

    own = {"target": one_of(*TARGETS), "passes": Kind(are_passes), "theta": numbers()}
    return {"axes": _axes_kind(design, "mean", "variance"), **own}


def _pass_gives(design: Design, given: Given) -> Kinds:
    c, _, _, w = Sizes.of(design)
    return _series_kinds(c if given["target"] == "location" else w + 2, ORDER) | {"zeros": whole()}


def _likelihood_takes(design: Design, given: Given) -> Kinds:
    """Where the likelihood is evaluated."""
    (c, q, _, w), u = Sizes.of(design), _between(design)
    kinds = {"axes": _axes_kind(design, "mean", "variance", "between" if u else "random"), "alpha": numbers(u)}
    return kinds | {"beta": numbers(c - 1), "tau": numbers(w), "k": numbers(), "c": numbers(q), "sigma": numbers(q, q)}


def _score_size(design: Design) -> int:
    """How many entries the score has."""
    c, q, _, w = Sizes.of(design)
    return c - 1 + w + max(_between(design) - 1, 0) + (q + 1) * (q + 2) // 2


def _likelihood_gives(design: Design, given: Given) -> Kinds:
    """The likelihood with its derivatives and checks."""
    n = _score_size(design)
    kinds = {"likelihood": numbers(), "score": numbers(n), "hessian": numbers(n, n), "score_products": numbers(n, n)}
    return kinds | {"inexact": whole(), "vanishing": whole()}


def _nearby_takes(design: Design, given: Given) -> Kinds:
    c, _, _, w = Sizes.of(design)
    return {
        **_likelihood_takes(design, given),
        "shifts": either(*(numbers(n, c - 1 + w) for n in (c - 1 + w, 2 * c - 2))),
    }


def _nearby_gives(design: Design, given: Given) -> Kinds:
    return {**_likelihood_gives(design, given), "hessians": numbers(len(given["shifts"]), *[_score_size(design)] * 2)}


def _leverages_takes(design: Design, given: Given) -> Kinds:
    return {**_likelihood_takes(design, given), **leverage.takes(design, _score_size(design))}


_WORDS = {
    "hessians": f"{DERIVATIVES}, at points near each other",
    "between_gram": OVER_ROWS,
    "between_support": SUPPORT,
    "powers": OF_SIZES,
    "constant": "the number of subjects whose outcome never changes",
    "zeros": "the number of rows whose residual is zero",
    "inexact": "the number of subjects whose integral is not accurate",
    "vanishing": "the number of subjects whose variance is nearly zero",
}
LIKELIHOOD_CONTRACT = Contract(likelihood, EVALUATING, _likelihood_takes, _likelihood_gives, _WORDS)
CONTRACTS = (
    Contract(overview, STARTING, _overview_takes, _overview_gives, _WORDS),
    Contract(
        start,
        "find a start",
        _start_takes,
        lambda design, given: {**_series_kinds(Sizes.of(design).w + 1, START_ORDER), **screen.gives(given)},
        _WORDS,
    ),
    Contract(fast_pass, "take a step of FastRegLS", _pass_takes, _pass_gives, _WORDS),
    LIKELIHOOD_CONTRACT,
    Contract(nearby, "allow for the estimated coefficients in the variances", _nearby_takes, _nearby_gives, _WORDS),
    Contract(leverages, leverage.PURPOSE, _leverages_takes, leverage.gives, leverage.WORDS),
)
