"""The sampler, run on each subject in turn. A subject stays in the processor's cache for all its sweeps."""

from __future__ import annotations

import math
from typing import NamedTuple

from dlong.jit import lean, lean_kernel
from dlong.models.nglmm.mixtures.cell_kernels import SYMMETRIC, form
from dlong.models.nglmm.mixtures.filter_kernels import (
    BETA,
    DRIVER,
    EFFECTS,
    KAPPA,
    MU_NOISE,
    NOISE,
    NU_DRIVER,
    NU_EFFECTS,
    NU_NOISE,
    VAR_NOISE,
    Laws,
    Series,
    Work,
    information_of,
    load,
    run_filter,
    run_smoother,
)
from dlong.models.nglmm.mixtures.gibbs_kernels import draw_mixing, draw_outcomes, sweep, warm_up
from dlong.models.nglmm.mixtures.law_kernels import shape_score
from dlong.numerics.arrays import Floats, Floats1, Floats2, Floats3, Ints1, Ints2, Words


class Chains(NamedTuple):
    """The state of one chain for each subject, and room to work in."""

    streams: Words  # (subjects,)
    v: Floats2  # (sites, 3)
    work: Work
    spare: Work
    moved: Floats2  # (a subject's sites, 3)
    scores: Floats1


class Schedule(NamedTuple):
    """Every `thinning`-th draw is scored at all points."""

    is_cold: bool
    burn: int
    draws: int
    thinning: int


class Scores(NamedTuple):
    """Sums over the draws. All but the first are also sums over the subjects, with their weights."""

    subjects: Floats2  # (chosen subjects, size)
    products: Floats2  # (size, size), below the diagonal
    at_points: Floats2  # (points, size)


@lean
def _score(laws: Laws, series: Series, i: int, point: Floats, v: Floats, work: Work, scores: Floats) -> None:
    start, stop = series.offsets[i], series.offsets[i + 1]
    run_smoother(laws, series.lengths[start:stop], point, v, work, scores)
    for k in range(stop - start):
        row = series.rows[start + k]
        if row >= 0:
            for a in range(series.X.shape[1]):
                scores[BETA + a] += series.X[row, a] * work.found[k, 0]


@lean
def _drift(laws: Laws, lengths: Floats, point: Floats, other: Floats, v: Floats, work: Work, out: Floats) -> None:
    """Set `out` to where v drifts when the shapes move a little, to those of another point."""
    q, seen = len(work.mixes) - 1, 0
    for k in range(len(lengths)):
        seen += not math.isnan(work.values[k, q])
    for part, at, law in (
        (DRIVER, NU_DRIVER, laws.driver),
        (NOISE, NU_NOISE, laws.noise),
        (EFFECTS, NU_EFFECTS, laws.effects),
    ):
        change, information = other[at] / point[at] - 1, information_of(laws, part, q if part == EFFECTS else seen)
        for k in range(len(lengths)):
            out[k, part], shape = v[k, part], point[at] * (abs(lengths[k]) if part == DRIVER else 1.0)
            if change and shape:
                out[k, part] *= 1 + change * shape_score(law, shape, v[k, part], information)[1]


@lean_kernel
def sample_scores(
    laws: Laws,
    series: Series,
    points: Floats2,
    chosen: Ints1,
    weights: Floats1,
    chains: Chains,
    schedule: Schedule,
    out: Scores,
) -> None:
    """Run the chosen subjects' chains at the first point. The other points lie very near, and give the Hessian."""
    point, work, spare, scores = points[0], chains.work, chains.spare, chains.scores
    for place in range(len(chosen)):
        i, weight = chosen[place], weights[place]
        start, stop, stream = series.offsets[i], series.offsets[i + 1], chains.streams[i : i + 1]
        lengths, v, kappa = series.lengths[start:stop], chains.v[start:stop], math.nan
        load(laws, series, i, point, work, True)
        if schedule.is_cold:
            warm_up(stream, laws, lengths, point, v, work, spare, scores)
        else:
            run_filter(laws, lengths, point, v, work)
        for step in range(schedule.burn + schedule.draws):
            sweep(stream, laws, lengths, point, v, work, spare, scores)
            if step < schedule.burn:
                continue
            _score(laws, series, i, point, v, work, scores)
            for a in range(len(scores)):
                out.subjects[place, a] += scores[a]
                for b in range(a + 1):
                    out.products[a, b] += weight * scores[a] * scores[b]
            for k in range(0 if (step - schedule.burn) % schedule.thinning else len(points)):
                if k:
                    load(laws, series, i, points[k], spare, points[k, KAPPA] != kappa)
                    _drift(laws, lengths, point, points[k], v, work, chains.moved)
                    run_filter(laws, lengths, points[k], chains.moved, spare)
                    _score(laws, series, i, points[k], chains.moved, spare, scores)
                    kappa = points[k, KAPPA]
                for a in range(len(scores)):
                    out.at_points[k, a] += weight * scores[a]


class Targets(NamedTuple):
    """Stretches of sites, each of one subject, whose rows' `loadings' e + along' state` are wanted."""

    subjects: Ints1
    spans: Ints2  # (stretches, 3): its first site, its end, and the end of the sites that are seen, within the subject
    loadings: Floats2  # (rows, q)
    along: tuple[float, float]


class Posteriors(NamedTuple):
    """The first two are given each draw of v, and may have no draws. The others are sums over the draws."""

    means: Floats2  # (draws, rows)
    variances: Floats2  # (draws, rows)
    parts: Floats2  # (sites, 2): the driver's standardised increment, and the noise
    effects: Floats3  # (subjects, q + 1, q): the products of e with itself, and last e


@lean_kernel
def sample_posteriors(
    laws: Laws, series: Series, point: Floats1, targets: Targets, chains: Chains, schedule: Schedule, out: Posteriors
) -> None:
    """A subject's stretches follow each other. Each has a chain of its own."""
    work, q = chains.work, series.Z.shape[1]
    for stretch in range(len(targets.subjects)):
        i, first, last = targets.subjects[stretch], targets.spans[stretch, 0], targets.spans[stretch, 1]
        start, seen, is_new = (
            series.offsets[i],
            targets.spans[stretch, 2],
            stretch == 0 or targets.subjects[stretch - 1] != i,
        )
        stop = series.offsets[i + 1] if laws.kind == SYMMETRIC else start + last
        lengths, v, stream = series.lengths[start:stop], chains.v[start:stop], chains.streams[i : i + 1]
        load(laws, series, i, point, work, is_new)
        for k in range(len(lengths)):
            work.values[k, q] = work.values[k, q] if k < seen else math.nan
        warm_up(stream, laws, lengths, point, v, work, chains.spare, chains.scores)
        for draw in range(-schedule.burn, schedule.draws):
            sweep(stream, laws, lengths, point, v, work, chains.spare, chains.scores)
            if draw >= 0:
                run_smoother(laws, lengths, point, v, work, chains.scores)
                _add_effects(work.mixes, out.effects[i])
                for k in range(first, last):
                    out.parts[start + k, DRIVER] += work.found[k, 1]
                    out.parts[start + k, NOISE] += (
                        point[MU_NOISE] * (v[k, NOISE] - 1) + point[VAR_NOISE] * v[k, NOISE] * work.found[k, 0]
                    )
                    row = series.rows[start + k]
                    if len(out.means) and row >= 0:
                        out.means[draw, row], out.variances[draw, row] = _moments(targets, row, work, k)


@lean
def _add_effects(mixes: Floats, out: Floats) -> None:
    q = len(mixes) - 1
    for a in range(q):
        out[q, a] -= mixes[q, a]
        for b in range(q):
            for j in range(q + 1):
                out[a, b] += mixes[j, a] * mixes[j, b]


@lean
def _moments(targets: Targets, row: int, work: Work, k: int) -> tuple[float, float]:
    found, along, q, mean = work.found, targets.along, len(work.mixes) - 1, 0.0
    variance = max(form((found[k, 2], found[k, 3], found[k, 4]), along, along), 0.0)
    for a in range(q + 1):
        variance, mean = variance + mean * mean, along[0] * found[k, 5 + 2 * a] + along[1] * found[k, 6 + 2 * a]
        for b in range(q):
            mean -= targets.loadings[row, b] * work.mixes[a, b]
    return mean, variance


@lean_kernel
def simulate(laws: Laws, series: Series, point: Floats1, chains: Chains, out: Floats2) -> None:
    """Set `out` to each row's effects plus process, and beside it its noise."""
    for i in range(len(series.offsets) - 1):
        start, stop, stream = series.offsets[i], series.offsets[i + 1], chains.streams[i : i + 1]
        load(laws, series, i, point, chains.work, True)
        draw_mixing(stream, laws, series.lengths[start:stop], point, chains.moved)
        draw_outcomes(
            stream, laws, series.lengths[start:stop], point, chains.moved, chains.work, 1.0, chains.spare.values
        )
        for k in range(stop - start):
            row = series.rows[start + k]
            if row >= 0:
                out[row, 0], out[row, 1] = chains.spare.values[k, 0], chains.spare.values[k, 1]
