"""A fit's parameters as data frames."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from dlong import arguments
from dlong.models.estimate import Estimate


def tidy(estimate: Estimate, level: float) -> pd.DataFrame:
    """Estimates with Wald statistics and intervals. A variance's interval is formed on the log scale."""
    quantile = special.ndtri((1 + arguments.probability("level", level)) / 2)
    values = np.array(estimate.values)
    errors = np.where(estimate.at_boundary, np.nan, np.sqrt(np.abs(np.diag(estimate.covariance))))
    is_variance = estimate.variances
    with np.errstate(all="ignore"):
        # Zero is the edge of a variance's range, where a Wald test does not hold.
        statistic = np.where(is_variance, np.nan, values / errors)
        low, high = (
            np.where(is_variance, values * np.exp(margin / values), values + margin)
            for margin in (-quantile * errors, quantile * errors)
        )
    return pd.DataFrame(
        {
            "component": [component for component, _ in estimate.labels],
            "term": [term for _, term in estimate.labels],
            "estimate": values,
            "std_error": errors,
            "statistic": statistic,
            "p_value": 2 * special.ndtr(-np.abs(statistic)),
            "conf_low": low,
            "conf_high": high,
        }
    )


def vcov(estimate: Estimate, component: str | None) -> pd.DataFrame:
    """The covariance of all estimates, or of one component's."""
    index = pd.MultiIndex.from_tuples(estimate.labels, names=["component", "term"])
    covariance = np.where(estimate.at_boundary | estimate.at_boundary[:, None], np.nan, estimate.covariance)
    if component is not None:
        rows = estimate.positions(arguments.choice("component", component, list(index.unique("component"))))
        index, covariance = index[rows].droplevel("component"), covariance[np.ix_(rows, rows)]
    return pd.DataFrame(covariance, index, index)
