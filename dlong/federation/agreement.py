"""Each site reads its own files, so a column may be numbers at one and text at another. Equal values then differ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from dlong.engine.summary import Summary
from dlong.errors import DlongError, listed
from dlong.formula.design import Design
from dlong.formula.specification import CONSTANTS, columns_of
from dlong.formula.values import level_label
from dlong.spelling import looks_numeric

#: The kind of a column that a site has added, to hold its own name.
SITE_NAME = "the site's name"
_WORDS = {"numeric": "numbers", "boolean": "truth values", "categorical": "text"}


def check_kinds(design: Design, scans: Mapping[str, Summary]) -> None:
    """Refuse a column whose kind differs between sites, unless that cannot change the fit."""
    for column in design.specification.columns:
        sites: dict[str, list[str]] = {}
        for site, scan in scans.items():
            for kind in scan.get(f"column:{column}", ()):
                sites.setdefault(_WORDS.get(kind, kind), []).append(site)
        if len(sites) > 1 and not (set(sites) == {"numbers", "text"} and _are_spelt_alike(design, column, scans)):
            found = "; ".join(f"{kind} at {listed(dict.fromkeys(names))}" for kind, names in sites.items())
            raise DlongError(
                f"`{column}` holds {found}. Have the sites give it one type. In a text file, a column is read as "
                "numbers if all its values look like them, so that 01 becomes 1; Parquet keeps it as text."
            )


def with_constants(design: Design, scans: Mapping[str, Summary]) -> Design:
    """With `pi` as the number, if no site has such a column. A scan has an entry for each column that it read."""
    names = [name for name in design.specification.columns if name in CONSTANTS]
    holders = {name: [site for site, scan in scans.items() if f"column:{name}" in scan] for name in names}
    for name, sites in holders.items():
        if 0 < len(sites) < len(scans):
            raise DlongError(
                f"`{name}` is a column at {listed(sites)} only, and the other sites would take it for the number. For "
                f"the number, write {CONSTANTS[name]!r}; for the column, have the other sites add it."
            )
    constants = sorted(name for name, sites in holders.items() if not sites)
    return replace(design, specification=design.specification.with_constants(constants)) if constants else design


def _are_spelt_alike(design: Design, column: str, scans: Mapping[str, Summary]) -> bool:
    """Whether the column is only used as a factor, whose text spells each number as a number's level is spelt."""
    specification = design.specification
    uses = {str(node) for node in (*specification.responses, *specification.variables) if column in columns_of(node)}
    labels = [label for scan in scans.values() for use in uses for label in scan.get(f"levels:{use}", ())]
    is_factor = all(
        scan.get(f"levels:{use}") and "(" not in use.removeprefix("factor(").removeprefix("C(")
        for use in uses
        for scan in scans.values()
    )
    return is_factor and all(map(_is_plain, filter(looks_numeric, labels)))


def _is_plain(numeral: str) -> bool:
    try:
        return numeral == level_label(float(numeral))
    except ValueError:
        return False
