"""Degrees of freedom for t and F tests: Satterthwaite's, Kenward and Roger's, and those of a sandwich.

Each rule serves one component's coefficients, in the user's units. It is a few matrices of their size, so a saved fit
has it too. docs/inference.md has the equations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import scipy

from dlong.components.estimate import Degrees
from dlong.declaration.model import Fitted
from dlong.kinds import as_table, require, table
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import diagonal, inverse_root, pseudo_inverse, transposed, unit_diagonal

#: Fewer degrees of freedom than this mean that the approximation has broken down.
_LEAST = 0.5
#: The largest share of a variance that maximum likelihood is taken to miss.
_MOST_BIAS = 0.9
#: The largest share of a variance that a leverage is taken to add to a jackknife.
_MOST_EXCESS = 0.5
#: With this share, a 5% test rejects about 7% of the time.
_NOTABLE_BIAS = 0.11
#: The mean squared canonical correlation from which two hypotheses count as alike.
_ALIKE = 0.5


@dataclass(frozen=True)
class Constant:
    """The same for every contrast."""

    name: ClassVar[str] = "between-subject"
    df: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        return np.full(len(rows), self.df)

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        return 1.0, float(self.df)


@dataclass(frozen=True)
class Satterthwaite:
    """`slopes` are the covariance's derivatives along uncorrelated variance parameters of unit variance."""

    name: ClassVar[str] = "Satterthwaite"
    slopes: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return 2 / np.sum((_forms(rows, self.slopes) / _forms(rows, covariance)) ** 2, axis=0)

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        """Fai and Cornelius's, whose F has the mean of the independent t tests' squares."""
        each = Satterthwaite.single(self, np.linalg.eigh(rows @ covariance @ rows.T)[1].T @ rows, covariance)
        if math.isclose(each.min(), each.max(), rel_tol=1e-6):
            return 1.0, float(each.mean())
        return 1.0, 2.0 if each.min() <= 2 else float(2 + len(each) / np.sum(1 / (each - 2)))


@dataclass(frozen=True)
class Lowered(Satterthwaite):
    """For variances by maximum likelihood, which leave the covariance too small by `bias`.

    The degrees of freedom are lowered until a 5% test has the critical value that it would have without that bias.
    """

    bias: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _lowered(1, super().single(rows, covariance), _forms(rows, self.bias) / _forms(rows, covariance))

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        share = np.trace(_whitened(rows, covariance, self.bias)) / len(rows)
        return 1.0, float(_lowered(len(rows), np.array(super().joint(rows, covariance)[1]), share))


@dataclass(frozen=True)
class KenwardRoger:
    """`slopes` are as Satterthwaite's, of the `unadjusted` covariance."""

    name: ClassVar[str] = "Kenward-Roger"
    slopes: Floats
    unadjusted: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        return Satterthwaite(self.slopes).single(rows, self.unadjusted)

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        """In the letters of their section 4."""
        q, slopes = len(rows), _whitened(rows, self.unadjusted, self.slopes)
        A1, A2 = np.sum(np.einsum("kii->k", slopes) ** 2), np.sum(slopes**2)
        with np.errstate(all="ignore"):
            B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
            c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
            q_rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B)
            df = 4 + (q + 2) / (q_rho - 1)
            scale = df * (1 - A2 / q) / (df - 2)
        if q == 1 or not (_LEAST < df < math.inf and 0 < scale < math.inf and abs(df - 2) > 1e-6):
            return Satterthwaite(self.slopes).joint(rows, self.unadjusted)  # the moments that they match do not exist
        return float(scale), float(df)


@dataclass(frozen=True)
class EffectiveSubjects:
    """A sandwich's: the subjects that a contrast rests on.

    They are `1 / sum(b^2)`, where b is a subject's share of the contrast's variance under the working covariance
    `model`. That sum is known for the `anchors`, as their `concentrations`. For every contrast at once it would take
    fourth moments of the design, which give single subjects away. So any other has the bound that `leverage` gives,
    times the ratio of sum to bound among the anchors that are most like it. The first anchors are the coefficients.
    Those change with the factors' coding, so they serve only themselves, unless there are no others.

    Within the q rows of one of the `terms` a share is a matrix, and `term_concentrations` has the sum of
    `tr(b)^2 + tr(b b)`. The rows' covariance varies as that of `q (q + 1)` over so many equal subjects would.
    """

    name: ClassVar[str] = "effective subjects'"
    model: Floats
    leverage: Floats
    anchors: Floats
    concentrations: Floats
    terms: Floats  # the shorter ones end in rows of zeros
    term_concentrations: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            rows = rows / np.sqrt(_forms(rows, self.model))[:, None]
        likeness, count = self._correlations(rows) ** 2, len(self.model)
        is_own = likeness[:, :count].max(axis=1) > 1 - 1e-10
        own = np.maximum(1 / self.concentrations[np.nan_to_num(likeness[:, :count]).argmax(axis=1)], _LEAST)
        return np.where(is_own, own, self._df(_forms(rows, self.leverage), likeness))

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        """Hotelling's, since the covariance of the rows is itself estimated from those subjects."""
        if len(rows) == 1:
            return 1.0, float(self.single(rows, covariance)[0])
        return _hotelling(self._effective(self._white(rows)), len(rows))

    def _white(self, rows: Floats) -> Floats:
        return inverse_root(rows @ self.model @ rows.T).T @ rows

    def _effective(self, white: Floats) -> float:
        """By the term that is most like these rows. If none is, their mean stands in, which is cautious."""
        q = len(white)
        alike = (k for k, own in enumerate(self.terms) if own.any(axis=1).sum() == q)
        overlaps = {k: np.sum((self._white(self.terms[k, :q]) @ self.model @ white.T) ** 2) / q for k in alike}
        if overlaps and overlaps[best := max(overlaps, key=overlaps.__getitem__)] >= _ALIKE:
            return q * (q + 1) / float(self.term_concentrations[best])
        return float(self._df(_forms(white, self.leverage).mean(), np.sum(self._correlations(white) ** 2, axis=0)))

    def _correlations(self, unit_rows: Floats) -> Floats:
        return unit_rows @ self.model @ self.anchors.T / np.sqrt(_forms(self.anchors, self.model))

    def _df(self, bounds: Floats, likeness: Floats) -> Floats:
        ratios = self.concentrations * _forms(self.anchors, self.model) / _forms(self.anchors, self.leverage)
        weights = (likeness / np.maximum(1 - likeness, 1e-12)) ** 2 + 1e-300
        weights[..., : len(self.model)] *= len(self.anchors) == len(self.model)
        return np.maximum(weights.sum(axis=-1) / (weights @ ratios) / bounds, _LEAST)


@dataclass(frozen=True)
class Jackknife(EffectiveSubjects):
    """For a jackknife of so many `subjects`, whose weights may be estimated too.

    Those use up a share of the effective subjects. It is the mean of two measures of it: the subjects' leverage on the
    weights, and the share of the variance that the weights seem to save.

    A jackknife overstates the variance by `(1 - 1/N) / (1 - leverage)`. So a t test gets the degrees of freedom with
    which a 5% test allows for that, but at most N - 1.
    """

    name: ClassVar[str] = "jackknife"
    weight_leverage: Floats
    savings: Floats
    subjects: Floats

    def single(self, rows: Floats, covariance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            shares = (_forms(rows, own) / _forms(rows, self.model) for own in self._shares)
            df, excess = self._left(super().single(rows, covariance), *shares)
            most = np.maximum(self.subjects - 1, _LEAST)
            critical = np.maximum(
                scipy.special.stdtrit(df, 0.975) / np.sqrt(excess), scipy.special.stdtrit(most, 0.975)
            )
            return np.clip(scipy.special.stdtridf(0.975, critical), _LEAST, most)

    def joint(self, rows: Floats, covariance: Floats) -> tuple[float, float]:
        """Hotelling's, without the jackknife's excess, which over many rows shows for the weights too."""
        if len(rows) == 1:
            return 1.0, float(self.single(rows, covariance)[0])
        white = self._white(rows)
        leverage, weights, savings = (_forms(white, own).mean() for own in self._shares)
        df, excess = map(float, self._left(np.array(self._effective(white)), leverage, weights, savings))
        scale, left = _hotelling(df, len(rows))
        return scale * excess / (1 - min(float(weights), _MOST_EXCESS)) ** (1 - 1 / len(rows)) ** 2, left

    @property
    def _shares(self) -> tuple[Floats, Floats, Floats]:
        return self.leverage, self.weight_leverage, self.savings

    def _left(self, df: Floats, leverage: Floats, weights: Floats, savings: Floats) -> tuple[Floats, Floats]:
        """The degrees of freedom that the weights leave, and the jackknife's excess."""
        less_one = 1 - 1 / self.subjects  # which `leverage` and `concentrations` are divided by
        rest = 1 - np.minimum(less_one * leverage, _MOST_EXCESS)
        df = np.maximum(df / less_one * (1 - (weights / rest + savings) / 2) - 1, _LEAST)
        return df, np.maximum(less_one / rest, 1.0)


def likelihood_notes(fitted: Fitted) -> list[str]:
    """What to say of t tests by maximum likelihood, if the subjects are so few that REML's would differ."""
    estimate = fitted.estimate
    rule, own = estimate.degrees.get("mean"), estimate.coefficients("mean")
    if type(rule) is not Satterthwaite or fitted.model.is_restricted or not estimate.converged:
        return []
    covariance = estimate.covariance[np.ix_(own, own)]
    missed = np.tensordot(rule.slopes, pseudo_inverse(covariance), 2) / 2
    if not (share := np.max(missed @ diagonal(rule.slopes) / np.diag(covariance))) > _NOTABLE_BIAS:
        return []
    return [
        f"The subjects are so few that maximum likelihood makes some standard errors about "
        f"{1 - math.sqrt(1 - min(share, _MOST_BIAS)):.0%} too small, so its tests reject too often. Report those of "
        "`reml=True`."
    ]


def spread_of(information: Floats) -> Floats:
    """Columns whose outer products add up to the inverse. Directions without information are left out."""
    unit, scale = unit_diagonal(np.nan_to_num(information))
    values, vectors = np.linalg.eigh(unit)
    return vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / scale[:, None]


def _forms(rows: Floats, matrices: Floats) -> Floats:
    """`l'M l` for each row l, and for a stack of matrices along a first axis."""
    return np.sum(rows @ matrices * rows, axis=-1)


def _whitened(rows: Floats, covariance: Floats, matrices: Floats) -> Floats:
    white = inverse_root(rows @ covariance @ rows.T).T @ rows
    return white @ matrices @ transposed(white)


def _hotelling(df: float, count: float) -> tuple[float, float]:
    left = max(df - count + 1, min(df, 1.0))
    return left / df, left


def _lowered(count: int, df: Floats, share: Floats) -> Floats:
    left = 1 - np.clip(share, 0.0, _MOST_BIAS)
    critical = scipy.special.fdtri(count, np.clip(df * left, _LEAST, 1e9), 0.95) / left
    return np.clip(scipy.special.fdtridfd(count, 0.95, critical), _LEAST, np.maximum(df, _LEAST))


_SANDWICH = (("n", "n"), ("n", "n"), (None, "n"), (None,), (None, None, "n"), (None,))
#: Each rule by its name in a file, with its entries' shapes. `n` stands for the coefficients, and None for any length.
_SAVED: dict[str, tuple[Any, tuple[tuple[str | None, ...], ...]]] = {
    "constant": (Constant, ((),)),
    "satterthwaite": (Satterthwaite, ((None, "n", "n"),)),
    "lowered": (Lowered, ((None, "n", "n"), ("n", "n"))),
    "kenward-roger": (KenwardRoger, ((None, "n", "n"), ("n", "n"))),
    "effective-subjects": (EffectiveSubjects, _SANDWICH),
    "jackknife": (Jackknife, (*_SANDWICH, ("n", "n"), ("n", "n"), ())),
}


def saved(rule: Degrees) -> dict[str, Any]:
    """As plain data."""
    name = next(name for name, (kind, _) in _SAVED.items() if type(rule) is kind)
    return {"rule": name, **{key: as_table(value) for key, value in vars(rule).items()}}


def loaded(entries: Mapping[str, Any], coefficients: int) -> Degrees:
    """The inverse of `saved`."""
    kind, shapes = _SAVED[entries["rule"]]
    kinds = (table(*(coefficients if length else None for length in shape)) for shape in shapes)
    rule: Degrees = kind(**require(entries, dict(zip((own.name for own in fields(kind)), kinds, strict=True))))
    if (rule.single(np.eye(coefficients), np.eye(coefficients)) <= 0).any():
        raise ValueError("its degrees of freedom are impossible.")
    return rule
