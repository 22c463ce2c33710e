"""How far the sites of a study differ, from the replicates that each fitted alone."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from dlong.components.estimate import Estimate
from dlong.errors import DlongError
from dlong.inference.tables import index_of
from dlong.resampling.plan import Replicates
from dlong.resampling.spread import spread


def site_table(estimate: Estimate, replicates: Replicates) -> pd.DataFrame:
    """Each site's own estimates, with standard errors for its own size and for its subsets' share of that."""
    if not replicates.sites:
        raise DlongError('Only `blb` with `center="subsets"` in a study gives each site\'s own estimates.')
    tables = []
    for site in dict.fromkeys(replicates.sites):
        values = replicates.values[[share == site for share in replicates.sites]]
        found, unseen = spread(values, 0.95), (site.subjects / site.subset_size - 1) / len(values)
        errors = found.std_error * np.sqrt(
            estimate.sample.weighted_subjects * (1 / site.copies + unseen / site.subjects)
        )
        table = pd.DataFrame({"estimate": found.mean, "std_error": errors}, index_of(estimate.labels)).reset_index()
        tables.append(table.assign(site=site.name, n_subjects=site.subjects))
    return pd.concat(tables, ignore_index=True)[["site", "n_subjects", "component", "term", "estimate", "std_error"]]


def heterogeneity(sites: pd.DataFrame) -> pd.DataFrame:
    """Cochran's Q for each parameter, and I^2: the share of the spread between sites that chance does not explain."""
    rows = []
    for label, table in sites.groupby(["component", "term"], sort=False):
        table = table[table["std_error"] > 0]
        precisions, df = table["std_error"] ** -2, len(table) - 1
        if df < 1:
            rows.append((*label, np.nan, 0, np.nan, np.nan))
            continue
        statistic = float(precisions @ (table["estimate"] - np.average(table["estimate"], weights=precisions)) ** 2)
        rows.append((*label, statistic, df, float(scipy.special.chdtrc(df, statistic)), 1 - df / max(statistic, df)))
    return pd.DataFrame(rows, columns=["component", "term", "statistic", "df", "p_value", "i_squared"])
