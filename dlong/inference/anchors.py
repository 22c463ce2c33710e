"""The contrasts for which a corrected sandwich sums its degrees of freedom exactly."""

from __future__ import annotations

import numpy as np

from dlong.components.estimate import Estimate
from dlong.formula.design import Design
from dlong.numerics.arrays import Floats


def anchors_of(design: Design, estimate: Estimate) -> dict[str, Floats]:
    """For each component, rows of factors for its coefficients."""
    components = dict.fromkeys(own.component for own in estimate.parameters if own.is_testable and own.block)
    return {name: np.eye(len(estimate.coefficients(name))) for name in components}
