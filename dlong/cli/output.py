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
_RESAMPLING_FACTS = ("n_subsets", "subset_size", "n_replicates", "n_failed")


def render(fit: Fit, form: str) -> str:
    """A fit as a table to read, or at full precision as JSON or CSV."""
    if form == "text":
        return f"{fit}\n"
    table = fit.tidy()
    if form == "csv":
        return str(table.to_csv(index=False, lineterminator="\n"))
    facts = {name: getattr(fit, name) for name in (*_FACTS, *_RESAMPLING_FACTS) if hasattr(fit, name)}
    if hasattr(fit, "monte_carlo_error"):
        facts["monte_carlo_error"] = _records(fit.monte_carlo_error())
    return json.dumps(facts | {"tidy": _records(table)}, indent=2) + "\n"


def replicates(fit: Any) -> str:
    """A resampled fit's replicates as CSV: subset, replicate, component, term and estimate."""
    table = fit.replicates().melt(value_name="estimate", ignore_index=False).sort_index(kind="stable")
    return str(table.to_csv(lineterminator="\n"))


def _records(table: Any) -> list[dict[str, Any]]:
    return [{name: _plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
