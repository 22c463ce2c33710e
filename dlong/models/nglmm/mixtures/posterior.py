"""What a fitted model says of subjects, by the sampler: their levels and slopes, their parts, and new outcomes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlong.models.nglmm import kernels as gaussian
from dlong.models.nglmm.mixtures import filter_kernels as layout
from dlong.models.nglmm.mixtures import kernels
from dlong.models.nglmm.mixtures.cell_kernels import SYMMETRIC
from dlong.models.nglmm.mixtures.cohort import Cohort
from dlong.models.nglmm.mixtures.filter_kernels import Laws, Series
from dlong.models.nglmm.mixtures.mesh import Mesh
from dlong.numerics.arrays import Floats, Ints

_BURN = 40
_STORED = 500_000  # rows times draws, of a block
_POSTERIOR, _PRIOR = (1 << 20, 0), (1 << 20, 1)  # no fit has so many rounds, so these streams are their own


class Parts(NamedTuple):
    """Posterior means, given all of a subject's outcomes."""

    effects: Floats  # (subjects, q): e, where the effects are `L e`
    spread: Floats  # (subjects, q, q): its variance
    driver: Floats  # each cell's increment over the root of its length
    noise: Floats  # for each row that is seen


class Sampler(NamedTuple):
    """Its cohorts have `Z L` for Z, no X, and residuals for outcomes, all in the `unit` of the outcome."""

    laws: Laws
    mesh: Mesh
    point: Floats
    unit: float
    memory: int
    draws: int
    seed: int

    def mixtures(self, cohort: Cohort, mode: str, loadings: Floats, entry: int) -> Iterator[tuple[Floats, Floats]]:
        """For runs of rows: the mean and the variance, (draws, rows), of `loadings' e` plus the process (entry 0) or
        its slope (1), given each draw of the mixing variables."""
        start = 0
        for block in cohort.blocks(self.laws, self.mesh, self.memory, max(_STORED // self.draws, 1)):
            series, count = block.series(self.laws, self.mesh), len(block.y)
            if 16 * count * self.draws > self.memory:
                raise block.too_large(f"{self.draws:,} draws of a subject's rows do not fit", "Lower `draws`")
            own = np.ascontiguousarray(loadings[start : start + count]) / self.unit
            found = self._run(block, series, kernels.Targets(*_stretches(block, series, mode), own, self._along(entry)))
            yield self.unit * found.means, self.unit**2 * found.variances
            start += count

    def parts(self, cohort: Cohort) -> Parts:
        """Each random part."""
        parts, nothing = [], np.zeros((0, cohort.Z.shape[1]))
        for block in cohort.blocks(self.laws, self.mesh, self.memory):
            series = block.series(self.laws, self.mesh)
            found = self._run(block, series, kernels.Targets(*_stretches(block, series, "smooth"), nothing, (0.0, 0.0)))
            own, means = self.unit * found.parts / self.draws, found.effects[:, -1] / self.draws
            spread = found.effects[:, :-1] / self.draws - means[:, :, None] * means[:, None, :]
            noise = own[series.rows >= 0, layout.NOISE][np.isfinite(block.y)]
            parts.append((means, spread, own[series.lengths > 0, layout.DRIVER], noise))
        return Parts(*map(np.concatenate, zip(*parts, strict=True)))

    def simulate(self, cohort: Cohort) -> Floats:
        """(rows, 2): the effects plus the process, and the noise."""
        out, start = np.empty((len(cohort.y), 2)), 0
        for block in cohort.blocks(self.laws, self.mesh, self.memory):
            series, own = block.series(self.laws, self.mesh), out[start : (start := start + len(block.y))]
            kernels.simulate(self.laws, series, self.point, block.chains(series, self.seed, *_PRIOR), own)
        return self.unit * out

    def _run(self, block: Cohort, series: Series, targets: kernels.Targets) -> kernels.Posteriors:
        rows, q = targets.loadings.shape
        shapes = [(self.draws * bool(rows), rows)] * 2 + [(len(series.rows), 2), (len(block.keys), q + 1, q)]
        out, schedule = (
            kernels.Posteriors(*map(np.zeros, shapes)),
            kernels.Schedule(True, min(_BURN, self.draws), self.draws, 1),
        )
        chains = block.chains(series, self.seed, *_POSTERIOR)
        kernels.sample_posteriors(self.laws, series, self.point, targets, chains, schedule, out)
        return out

    def _along(self, entry: int) -> tuple[float, float]:
        kappa = float(self.point[layout.KAPPA])
        if self.laws.kind == SYMMETRIC:
            return (-kappa, kappa) if entry else (1.0, 1.0)
        return (-kappa * (self.laws.kind == gaussian.MATERN), 1.0) if entry else (1.0, 0.0)


def _stretches(block: Cohort, series: Series, mode: str) -> tuple[Ints, Ints]:
    """As `kernels.Targets` has them: one for each subject, or one for each of its times."""
    sizes = np.diff(series.offsets)
    if mode == "smooth":
        return np.arange(len(sizes)), np.column_stack([0 * sizes, sizes, sizes])
    is_new = np.diff(block.times, prepend=np.nan) != 0
    is_new[block.offsets[:-1]] = True
    firsts, sites = np.flatnonzero(is_new), np.flatnonzero(series.rows >= 0)
    subjects = np.searchsorted(block.offsets, firsts, side="right") - 1
    first, last = sites[firsts], sites[np.append(firsts[1:], len(sites)) - 1] + 1
    return subjects, np.column_stack([first, last, first if mode == "forecast" else last]) - series.offsets[
        subjects, None
    ]
