"""Results as text, JSON and CSV."""

from __future__ import annotations

import json
import math
import re
from typing import TYPE_CHECKING, Any

from dlong.errors import printable

if TYPE_CHECKING:
    from dlong.inference.hypotheses import ChiSquare

#: The forms of a table for a paper. The last two have its numbers at full precision.
TABLE_FORMS = "text|markdown|latex|html|csv|json"


def render(fit: Any, form: str, *, df: bool = False, exponentiate: bool = False) -> str:
    """A fit as a table to read, or at full precision as JSON or CSV. As text, its ratios follow the fit."""
    if form == "text":
        from dlong.results.comparison import ratios_of

        return f"{fit}\n" + (f"\n{ratios_of(fit)}\n" if exponentiate else "")
    if form == "csv":
        return as_csv(fit.tidy(df=df, exponentiate=exponentiate))
    document, table = fit._document(), fit.tidy(df=df, exponentiate=exponentiate)
    document["tidy"] = document["tidy"].assign(**table)
    if exponentiate:
        from dlong.inference.tables import ratio_components

        document["exponentiated"] = components = ratio_components(fit._fitted, True)
        if "monte_carlo_error" in document["tidy"]:
            document["tidy"]["monte_carlo_error"] *= table["estimate"].where(table["component"].isin(components), 1)
    return json.dumps(_in_json(document), indent=2, default=str) + "\n"


def paper_table(table: Any, form: str) -> str:
    """What `describe` or `tabulate` returns, in one of the `TABLE_FORMS`."""
    if form == "json":
        return json.dumps(_records(table.tidy()), indent=2) + "\n"
    return as_csv(table.tidy()) if form == "csv" else f"{getattr(table, f'to_{form}')()}\n"


def inspection(found: Any, form: str) -> str:
    """As text or JSON, or its columns alone as CSV. JSON has the number of subjects by their number of visits."""
    if form != "json":
        return f"{found}\n" if form == "text" else as_csv(found.columns.reset_index())
    visits = None if found.visits is None else found.visits.value_counts().sort_index().to_dict()
    facts = {name: getattr(found, name) for name in ("facts", "n_rows", "n_subjects", "notes")}
    return json.dumps(facts | {"visits": visits, "columns": _records(found.columns.reset_index())}, indent=2) + "\n"


def chi_square(test: ChiSquare, form: str) -> str:
    """A test as text or JSON."""
    if form == "text":
        return "".join(f"{printable(line)}\n" for line in str(test).split("\n"))
    return json.dumps({"hypothesis": test.hypothesis, **_test(test)}, indent=2) + "\n"


def table(rows: Any, form: str, name: str, **more: Any) -> str:
    """As CSV; or as JSON, in which it has this name among `more` entries."""
    return as_csv(rows) if form == "csv" else json.dumps({**more, name: _records(rows)}, indent=2) + "\n"


def as_csv(table: Any) -> str:
    """A spreadsheet would run a text that starts like a formula, so such a one gets an apostrophe in front."""
    table = table.rename(columns=_inert)
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(place, table.iloc[:, place].map(_inert))
    return str(table.to_csv(index=False, lineterminator="\n"))


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[-=+@]", value) else value


def _in_json(value: Any) -> Any:
    """With tables as records, and tests as their numbers."""
    if isinstance(value, dict):
        return {name: _in_json(own) for name, own in value.items()}
    if isinstance(value, list):
        return list(map(_in_json, value))
    if hasattr(value, "to_dict"):
        return _records(value)
    return _test(value) if hasattr(value, "p_value") else value


def _test(test: ChiSquare) -> dict[str, Any]:
    return {name: _plain(getattr(test, name)) for name in ("statistic", "df", "p_value", "note")}


def _records(table: Any) -> list[dict[str, Any]]:
    return [{name: _plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
