"""The mixed model with a process, with its arguments as users see them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dlong import arguments
from dlong.api.models import Model
from dlong.api.running import fit_nglmm
from dlong.errors import DlongError
from dlong.formula.specification import specify
from dlong.models.nglmm.processes import KINDS
from dlong.results.process import ProcessFit


def nglmm(
    formula: str,
    data: Any,
    time: str,
    process: str | None = "irw",
    effects: str = "normal",
    driver: str = "normal",
    noise: str = "normal",
    seed: int = 0,
    *,
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> ProcessFit:
    """Fit `y = X beta + Z b + W(t) + e` by maximum likelihood, where each subject has a process W of its own.

    Args:
        formula: In lme4's syntax with one grouping factor, such as `"y ~ t + arm + (1 | id)"`.
        data: A pandas, Polars, Arrow or Dask table, a path, glob or URL, or a store. Rows may be in any order.
        time: The column of times, as numbers.
        process: `"irw"` (an integrated random walk), `"rw"`, `"exponential"`, `"matern"`, `"matern-asymmetric"`, or
            `"none"`.
        effects: The distribution of b. Only `"normal"` is available.
        driver: That of the noise that drives W, likewise.
        noise: That of e, likewise.
        seed: The exact likelihood draws no random numbers, so this has no effect on it.
        weights: A column of frequency weights: a subject of weight 2 counts as two such subjects.
        storage_options: For fsspec, if `data` is a URL.
    """
    options = {"process": arguments.choice("process", "none" if process is None else process, list(KINDS))}
    for name, distribution in (("effects", effects), ("driver", driver), ("noise", noise)):
        if distribution != "normal":
            raise DlongError(f'`{name}` is {distribution!r}, but this version of dlong fits only "normal" parts.')
        options[name] = distribution
    arguments.whole_number("seed", seed, least=0)
    specification = specify(formula, weights=weights, time="" if time is None else time)
    return fit_nglmm(Model("nglmm", specification, options), data, storage_options)
