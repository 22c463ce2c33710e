"""The papers' simulation scenarios. Calling one gives a lazy Dask data frame."""

from dlong.simulate.blb import blb_gamma, blb_normal
from dlong.simulate.scenario import Scenario
from dlong.simulate.wiser import wiser_heavy_tailed, wiser_normal

__all__ = ["Scenario", "blb_gamma", "blb_normal", "wiser_heavy_tailed", "wiser_normal"]
