"""Printing a fit to standard output."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dlong.results.hypotheses import ChiSquare

FORMATS = ("text", "json", "csv")
_FACTS = (
    "model", "formula", "n_subjects", "n_obs", "n_dropped", "converged", "boundary", "rounds", "loglik", "aic", "bic",
    "notes",
)  # fmt: skip
_FACTS_OF_SOME = ("n_subsets", "subset_size", "n_replicates", "n_failed", "weighting", "penalty", "edf")


def render(fit: Any, form: str) -> str:
    """A fit as a table to read, or at full precision as JSON or CSV."""
    if form == "text":
        return f"{fit}\n"
    table = fit.tidy()
    if form == "csv":
        return str(table.to_csv(index=False, lineterminator="\n"))
    facts = {name: getattr(fit, name) for name in (*_FACTS, *_FACTS_OF_SOME) if hasattr(fit, name)}
    if hasattr(fit, "traces"):
        table = table.assign(monte_carlo_error=fit.monte_carlo_error.to_numpy())
    if hasattr(fit, "replicates"):
        facts["monte_carlo_error"] = _records(fit.monte_carlo_error())
        if fit._replicates.sites:
            facts |= {"sites": _records(fit.sites()), "heterogeneity": _records(fit.heterogeneity())}
    if hasattr(fit, "goodness_of_fit"):
        facts["goodness_of_fit"] = _test(fit.goodness_of_fit)
    if hasattr(fit, "curves"):
        facts |= _curve_facts(fit)
    return json.dumps(facts | {"tidy": _records(table)}, indent=2, default=str) + "\n"


def replicates(fit: Any) -> str:
    """A resampled fit's replicates as CSV: subset, replicate, component, term and estimate."""
    table = fit.replicates().melt(value_name="estimate", ignore_index=False).sort_index(kind="stable")
    return str(table.to_csv(lineterminator="\n"))


def curves(fit: Any, times: Sequence[Any] | None) -> str:
    """A fit's curves as CSV, with pointwise intervals and simultaneous bands."""
    return str(_curves(fit, times).to_csv(index=False, lineterminator="\n"))


def _curves(fit: Any, times: Sequence[Any] | None) -> Any:
    band = fit.curves(times, simultaneous=True)
    return fit.curves(times).assign(band_low=band["conf_low"], band_high=band["conf_high"])


def _curve_facts(fit: Any) -> dict[str, Any]:
    tests = [
        {"term": term, "zero": _test(zero), "constant": _test(constant)}
        for term, (zero, constant) in fit._all_tests().items()
    ]
    return {"edges": fit.edges.tolist(), "curve_tests": tests, "curves": _records(_curves(fit, None))}


def _test(test: ChiSquare) -> dict[str, Any]:
    return {name: _plain(getattr(test, name)) for name in ("statistic", "df", "p_value", "note")}


def _records(table: Any) -> list[dict[str, Any]]:
    return [{name: _plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
