"""Printing a fit to standard output."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dlong.results.fit import Fit

FORMATS = ("text", "json", "csv")
_FACTS = (
    "model", "formula", "n_subjects", "n_obs", "n_dropped", "converged", "boundary", "rounds", "loglik", "aic", "bic",
    "notes",
)  # fmt: skip


def render(fit: Fit, form: str) -> str:
    """A fit as a table to read, or at full precision as JSON or CSV."""
    if form == "text":
        return f"{fit}\n"
    table = fit.tidy()
    if form == "csv":
        return str(table.to_csv(index=False, lineterminator="\n"))
    rows = [{name: _plain(value) for name, value in row.items()} for row in table.to_dict("records")]
    return json.dumps({name: getattr(fit, name) for name in _FACTS} | {"tidy": rows}, indent=2) + "\n"


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
