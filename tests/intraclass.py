"""An estimator with random effects, a likelihood, details and refits: the mixed model with its ICC."""

from dataclasses import dataclass

from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.parameters import RESIDUAL, parameters_of
from dlong.declaration.model import Model
from dlong.kinds import NUMBER, require
from dlong.models.lmm import fit as lmm
from dlong.resampling.refits import Refitter
from dlong.results.fit import Fit
from dlong.results.prediction import MixedPredictor


class IntraclassFit(Fit):
    @property
    def icc(self):
        return self._estimate.details


@dataclass(frozen=True, kw_only=True)
class Intraclass(Model):
    """Fit a mixed model, and give its intraclass correlation where the random slopes' columns are zero."""

    name = "intraclass"
    title = "Mixed model with its intraclass correlation"
    without_likelihood = None
    predictor = MixedPredictor
    result = IntraclassFit
    has_refits, refitter = True, Refitter

    def parameters(self, design, details=None):
        return (*parameters_of(design, "mean", "random"), RESIDUAL)

    def fit(self, runner, means):
        found = lmm.fit(runner, means, reml=False)
        between, within = found.values[found.positions("random")[0]], found.values[-1]
        own = {"loglik": found.loglik, "converged": found.converged, "details": between / (between + within)}
        return Estimate(found.parameters, found.values, found.covariance, found.sample, found.at_boundary, **own)

    def saved(self, details):
        return {"icc": float(details)}

    def loaded(self, document, design):
        return require(document, {"icc": NUMBER})["icc"]


def intraclass(formula, data, *, weights=None, storage_options=None):
    return run(Intraclass, **locals())
