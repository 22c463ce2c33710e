"""Simulation scenarios. Calling one gives a lazy Dask data frame."""

from dlong.simulate.blb import blb_gamma, blb_normal
from dlong.simulate.curves import CurveScenario, scm_binomial, scm_gaussian, scm_poisson
from dlong.simulate.kidney import ProcessScenario, kidney_nig, kidney_normal
from dlong.simulate.mels import mels_normal, mels_skewed
from dlong.simulate.scenario import Scenario
from dlong.simulate.wiser import wiser_heavy_tailed, wiser_normal

__all__ = [
    "CurveScenario",
    "ProcessScenario",
    "Scenario",
    "blb_gamma",
    "blb_normal",
    "kidney_nig",
    "kidney_normal",
    "mels_normal",
    "mels_skewed",
    "scm_binomial",
    "scm_gaussian",
    "scm_poisson",
    "wiser_heavy_tailed",
    "wiser_normal",
]
