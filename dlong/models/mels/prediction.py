"""Predictions from a location-scale fit, whose subjects also have an effect on their variance."""

from __future__ import annotations

import numpy as np

from dlong.components.axes import Axes
from dlong.components.prediction import SubjectEffects
from dlong.engine.partition import Partition
from dlong.models.mels import steps
from dlong.models.mels.space import Parameters
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal
from dlong.results.intervals import Law
from dlong.results.prediction import Given, MixedPredictor, Posterior


class ScalePredictor(MixedPredictor):
    """A subject's effects are those on its location, its scale effect, and `exp` of its whole log scale."""

    KINDS = (*MixedPredictor.KINDS, "subject_variance")

    @property
    def _parameters(self) -> Parameters:
        """In the user's units, and with all of alpha."""
        factor, estimate = self.estimate.random_factor, self.estimate
        alpha, scale = (estimate.values[estimate.positions(part)] for part in ("between", "scale"))
        association = scale[:-1] if len(scale) > 1 else np.zeros(len(factor))
        return Parameters(self._beta, self._tau, alpha, factor @ factor.T, association, float(scale[-1:].sum()))

    @property
    def effect_names(self) -> list[str]:
        names = self.design.names("random")
        return [*names, "scale effect" if "scale" in names else "scale"]

    @property
    def _average_effects(self) -> Floats:
        slopes = self._parameters.association @ self.estimate.random_factor
        variance = slopes @ slopes + self._parameters.scale_variance
        return np.append(np.zeros(len(self.effect_names)), np.exp(variance / 2))

    @property
    def _prior_covariance(self) -> Floats:
        given = self._parameters
        return block_diagonal(given.sigma, np.diag([given.scale_variance, 0.0]))

    def _scales(self, means: Floats) -> Floats:
        return means[:, -1]

    def _law_given(self, given: Given, posterior: Posterior, Z: Floats, with_noise: bool) -> Law:
        """A subject's effects and its log scale are taken as jointly normal, which for a new subject they are."""
        law, q = super()._law_given(given, posterior, Z, with_noise), len(Z)
        if not with_noise:
            return law
        loadings = np.append(self._parameters.association, 1.0)
        links = posterior.covariances[:, : q + 1, : q + 1] @ loadings
        return law._replace(
            scale_variance=(links @ loadings)[given.owners], scale_covariance=np.sum(Z * links[given.owners, :q].T, 0)
        )

    def _draw_effects(self, generator: np.random.Generator, subjects: int) -> Floats:
        location, given = super()._draw_effects(generator, subjects)[:-1], self._parameters
        scale = np.sqrt(given.scale_variance) * generator.standard_normal(subjects)
        return np.vstack([location, scale, np.exp(given.association @ location + scale)])

    @property
    def _loadings(self) -> dict[str, Floats]:
        return {"between": self._parameters.alpha} if "between" in self.design.columns else super()._loadings

    def _effects_of(self, partition: Partition) -> SubjectEffects:
        given, factor = self._parameters, self.estimate.random_factor
        axes = {
            part: Axes.centred(columns, {}, 0.0 if part == "mean" else None)
            for part, columns in self.design.columns.items()
        }
        slopes = given.association @ factor
        k = float(np.sqrt(slopes @ slopes + given.scale_variance))
        c = factor @ slopes / (k or np.inf)
        point = {"beta": given.beta, "tau": given.tau, "alpha": given.alpha, "k": k, "c": c}
        point |= {"sigma": given.sigma - np.outer(c, c), "axes": {part: own.packed for part, own in axes.items()}}
        return steps.subject_effects(partition, association=given.association, **point)
