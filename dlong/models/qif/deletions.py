"""The steps that correct the sandwich: how far the estimate would move without each subject.

The coefficients phi are whitened, so that their information under independence is the identity, and block j has
`theta = R_j phi`. Arrays have an axis for the subjects, and then one for the blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dlong.components import leverage, screen
from dlong.components.contracts import Contract, Given
from dlong.engine.steps import step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kind, Kinds, either, numbers, one_of
from dlong.models.qif import steps
from dlong.models.qif.problem import basis_count
from dlong.models.qif.series import SERIES, Series
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import diagonal, times, transposed

_BATCH_ELEMENTS = 400_000
#: The least share of a moment's variance that the other subjects are taken to have.
_LEAST_LEFT = 1e-10
_RIDGE = 1e-15  # of the greatest information


@step("qif-shares", SERIES)
def shares(
    series: Series,
    family: str,
    axes: Floats,
    edges: Floats,
    degree: int,
    theta: Floats,
    constraints: Floats,
    anchors: Floats,
    terms: Floats,
    screens: Mapping[str, Floats],
) -> Summary:
    """`leverage_sums` of the equations under independence, in which no weight is estimated."""
    found = leverage.no_leverage(anchors, terms)
    with np.errstate(all="ignore"):
        for g, S, weights in _subjects(series, family, "independence", axes, edges, degree, theta, anchors, screens):
            found += leverage.leverage_sums(_in_phi(g, constraints), _joined(S, constraints), weights, anchors, terms)
    return found


@step("qif-deletions", SERIES)
def deletions(
    series: Series,
    family: str,
    correlation: str,
    axes: Floats,
    edges: Floats,
    degree: int,
    theta: Floats,
    constraints: Floats,
    anchors: Floats,
    terms: Floats,
    screens: Mapping[str, Floats],
    roots: Floats,
    slopes: Floats,
    remainders: Floats,
    feedback: Floats,
    gains: Floats,
    gaps: Floats | None,
) -> Summary:
    """`leverage_sums` where leaving a subject out changes the weights too, and its `weight_leverage` on those.

    Under `roots`, each block's moments have unit spread, the slope `slopes`, and the sum `remainders`. `feedback` takes
    a block's step under fixed weights to one in which they follow theta, and `gains` take the blocks' moves to phi's.
    With `gaps`, which are `theta - R phi`, the blocks are instead joined anew under the other subjects' weights.
    """
    m, is_free = theta.shape[1], np.count_nonzero(feedback, axis=2) > 0
    plain = _by_block(gains, feedback @ np.linalg.pinv(slopes * is_free[:, None]))
    found = leverage.no_leverage(anchors, terms) + Summary(weight_leverage=np.zeros((anchors.shape[1],) * 2))
    with np.errstate(all="ignore"):
        for g, S, weights in _subjects(series, family, correlation, axes, edges, degree, theta, anchors, screens):
            part = np.minimum(weights, 1.0)[:, None, None]  # of the one copy that is left out
            z = times(roots, g)
            information, score = _without(z, slopes - part[..., None] * (roots @ S), remainders, part)
            moves = times(feedback, _solved(information, score, is_free))
            if gaps is None:
                moves = _flat(moves) @ _by_block(gains, np.eye(m)).T
            else:
                score = _in_phi(times(information, moves + gaps), constraints)
                moves = _solved(_joined(information, constraints), score, np.ones(score.shape[1], bool))
            own = _joined(S[:, :, :m], constraints)
            found += leverage.leverage_sums(_flat(z) @ plain.T, own, weights, anchors, terms, moves / part[:, 0])
            second = part[..., 0] * weights[:, None] * np.sum(z[..., m:] ** 2, axis=2)
            weighted = np.einsum("ij,ijab->jab", second, S[:, :, :m])
            found += Summary(weight_leverage=_joined(weighted[None], constraints)[0])
    return found


def _without(z: Floats, T: Floats, remainders: Floats, part: Floats) -> tuple[Floats, Floats]:
    """The other subjects' `S'C^+ S` and `S'C^+ g`, from their slope T. Their weights follow by Sherman and Morrison."""
    g, along = remainders - part * z, times(transposed(T), z)
    factors = part / np.maximum(1 - part * np.sum(z**2, axis=2, keepdims=True), _LEAST_LEFT)
    information = transposed(T) @ T + (factors * along)[..., None] * along[..., None, :]
    return information, times(transposed(T), g) + factors * along * np.sum(z * g, axis=2, keepdims=True)


def _solved(information: Floats, score: Floats, is_free: Any) -> Floats:
    """A scoring step in the free coefficients."""
    ridge = np.where(is_free, _RIDGE * diagonal(information).max(axis=-1, keepdims=True) + 1e-300, 1.0)
    matrix = information * (is_free[..., None] & is_free[..., None, :]) + ridge[..., None] * np.eye(score.shape[-1])
    try:
        return np.linalg.solve(matrix, (score * is_free)[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return np.full_like(score, np.nan)


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


def _by_block(gains: Floats, factors: Floats) -> Floats:
    return np.hstack(list(gains @ factors))


def _in_phi(scores: Floats, R: Floats) -> Floats:
    """Each subject's sum of `R'u` over the blocks."""
    return _flat(scores) @ R.reshape(-1, R.shape[2])


def _joined(matrices: Floats, R: Floats) -> Floats:
    """Each subject's sum of `R'A R`."""
    return R.reshape(-1, R.shape[2]).T @ (matrices @ R).reshape(len(matrices), -1, R.shape[2])


def _subjects(
    series: Series,
    family: str,
    correlation: str,
    axes: Floats,
    edges: Floats,
    degree: int,
    theta: Floats,
    anchors: Floats,
    screens: Mapping[str, Floats],
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The scores, slopes and weights of the influential subjects, a batch at a time."""
    partition, n = series.partition, anchors.shape[1]
    if not partition.n_rows:
        return
    chosen = screen.influential(steps.as_one_part(series), screens)
    count = max(_BATCH_ELEMENTS // (n * (len(anchors) + theta.size) + 4 * theta.size * theta.shape[1]), 1)
    cuts, weights = series.cuts(edges), partition.subject_weights()
    for first in range(0, len(chosen), count):
        own = chosen[first : first + count]
        yield *steps.own_terms(series, family, correlation, axes, edges, degree, theta, cuts[:, own]), weights[own]


def _shaped(shape: Callable[[int, int, int, int], tuple[int, ...]], given: Given) -> Kind:
    """By the blocks, a block's moments and coefficients, and phi's length, all of which are checked before."""

    def fits(value: Any) -> bool:
        blocks, m, n = given["constraints"].shape
        return numbers(*shape(blocks, basis_count(given["correlation"]) * m, m, n)).fits(value)

    return Kind(fits)


def _shares_take(design: Design, given: Given) -> Kinds:
    def are_constraints(value: Any) -> bool:
        n = np.shape(value)[2] if np.ndim(value) == 3 else 0
        return 0 < n <= given["theta"].size and numbers(*given["theta"].shape, n).fits(value)

    kinds = {name: kind for name, kind in steps.point_takes(design, given).items() if name != "correlation"}
    screens = screen.screens_kind(predictor=len(design.predictor))
    return kinds | {
        "constraints": Kind(are_constraints),
        **leverage.contrast_kinds(lambda: given["constraints"].shape[2]),
        "screens": screens,
    }


def _deletions_take(design: Design, given: Given) -> Kinds:
    return {
        **steps.point_takes(design, given),
        **_shares_take(design, given),
        "roots": _shaped(lambda blocks, size, m, n: (blocks, size, size), given),
        "slopes": _shaped(lambda blocks, size, m, n: (blocks, size, m), given),
        "remainders": _shaped(lambda blocks, size, m, n: (blocks, size), given),
        "feedback": _shaped(lambda blocks, size, m, n: (blocks, m, m), given),
        "gains": _shaped(lambda blocks, size, m, n: (blocks, n, m), given),
        "gaps": either(one_of(None), _shaped(lambda blocks, size, m, n: (blocks, m), given)),
    }


def _deletions_give(design: Design, given: Given) -> Kinds:
    kinds = leverage.gives(design, given)
    return {**kinds, "weight_leverage": kinds["leverage"]}


_WORDS = {
    **leverage.WORDS,
    "weight_leverage": "products of two columns, summed over all subjects with more weight on the outlying ones",
}
CONTRACTS = (
    Contract(shares, leverage.PURPOSE, _shares_take, leverage.gives, _WORDS),
    Contract(deletions, leverage.PURPOSE, _deletions_take, _deletions_give, _WORDS),
)
