"""The file format of a fit: versioned JSON at full precision. docs/formats.md describes it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dlong import registry
from dlong._version import __version__
from dlong.atomic import write_text
from dlong.components.estimate import Estimate, Sample
from dlong.declaration.model import Fitted
from dlong.errors import DlongError
from dlong.formula.columns import Alias
from dlong.formula.design import Design
from dlong.formula.margins import Margins
from dlong.inference import degrees
from dlong.kinds import (
    FLAG,
    INTEGER,
    NUMBER,
    TEXT,
    as_table,
    by_name,
    each,
    either,
    maybe,
    one_of,
    record,
    require,
    table,
)

#: Every fit is written in this version. The earlier ones have the same entries, or fewer.
FORMAT, VERSION = "dlong-fit", 9
_ENTRIES = {
    "rounds": INTEGER,
    "converged": FLAG,
    "loglik": either(NUMBER, one_of(None)),
    "warnings": each(TEXT),
    "sample": record({name: INTEGER if k < 3 else NUMBER for k, name in enumerate(Sample._fields)}, Sample),
    "parameters": each(record({"component": TEXT, "term": TEXT, "estimate": table(), "at_boundary": FLAG})),
    "history": maybe(table(None, 3)),
}
_ALIASES = by_name(by_name(record({"combination": by_name(NUMBER), "tolerance": NUMBER}, Alias)))


def write(path: str | os.PathLike[str], fitted: Fitted, more: Mapping[str, Any]) -> None:
    """Write a fit atomically, with these further entries."""
    model, rounds, design, estimate = fitted
    parameters = zip(estimate.labels, as_table(estimate.values), estimate.at_boundary.tolist(), strict=True)
    aliases = {part: {name: alias._asdict() for name, alias in own.items()} for part, own in design.aliases.items()}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"dlong {__version__}",
        **model.described(design),
        **({"aliases": aliases} if aliases else {}),
        **({"margins": design.margins.to_json()} if design.margins else {}),
        "inference": model.inference,
        "sample": estimate.sample._asdict(),
        "rounds": rounds,
        "converged": estimate.converged,
        "loglik": estimate.loglik,
        "warnings": list(estimate.warnings),
        "parameters": [
            {"component": component, "term": term, "estimate": value, "at_boundary": at_boundary}
            for (component, term), value, at_boundary in parameters
        ],
        "covariance": as_table(estimate.covariance),
        "degrees": {component: degrees.saved(rule) for component, rule in estimate.degrees.items()},
        "random_factor": as_table(estimate.random_factor),
        "history": [[number, *as_table(np.array(rest))] for number, *rest in estimate.history],
        **({} if estimate.details is None else model.saved(estimate.details)),
        **more,
    }
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Mapping[str, Any]]:
    """A saved fit's entries. Whatever goes wrong inside the block is reported as damage to the file."""
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DlongError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DlongError(f"{path} is not a saved fit, or is cut short: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DlongError(f"{path} is not a saved fit. Write one with `fit.save` or `--out`.")
    if document.get("version") not in range(1, VERSION + 1):
        raise DlongError(
            f"{path} has the format version {document.get('version')!r}, and this dlong reads versions up to "
            f"{VERSION}. Upgrade dlong."
        )
    if isinstance(name := document.get("model"), str) and name not in registry.MODELS:
        raise DlongError(f"{path} is a fit of the model {name!r:.40}, which this dlong lacks. Upgrade dlong.")
    try:
        json.dumps(document, allow_nan=False, ensure_ascii=False).encode()  # which fails on what no writer gives
        yield document
    except (DlongError, AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise DlongError(f"{path} is damaged: {cause}") from None


def restored(document: Mapping[str, Any], is_average: bool) -> Fitted:
    """Nothing is evaluated, and the parts are checked against each other.

    An average of subsets has no likelihood, and no details.
    """
    design, found = _design(document), require(document, _ENTRIES)
    model = registry.declaration(document["model"]).restored(design, document["options"]).asymptotic()
    if "inference" in document:
        model = dataclasses.replace(model, **{name: document["inference"][name] for name in model.inference})
    details = None if is_average else model.loaded(document, design)
    parameters = model.parameters(design, details)
    if [own.label for own in parameters] != [(own["component"], own["term"]) for own in found["parameters"]]:
        raise ValueError("its parameters are not those of its formulas.")
    if (found["loglik"] is None) != bool(is_average or model.without_likelihood):
        raise ValueError("its `loglik` does not go with its model.")
    n, q = len(parameters), len(design.columns.get("random", ()))
    estimate = Estimate(
        parameters,
        values=np.array([own["estimate"] for own in found["parameters"]]),
        at_boundary=np.array([own["at_boundary"] for own in found["parameters"]]),
        **require(document, {"covariance": table(n, n), "random_factor": table(q, q)}),
        **{name: found[name] for name in ("sample", "loglik", "converged", "warnings")},
        details=details,
        history=tuple((int(number), float(value), float(step)) for number, value, step in found.get("history", ())),
    )
    if (estimate.values[estimate.positive] < 0).any() or not estimate.sample.weighted_rows > 0:
        raise ValueError("it holds a negative variance or count.")
    rules = document.get("degrees", {}).items()
    estimate = dataclasses.replace(
        estimate, degrees={name: degrees.loaded(rule, len(estimate.coefficients(name))) for name, rule in rules}
    )
    model.check_loaded(estimate)
    return Fitted(model, found["rounds"], design, estimate)


def _design(document: Mapping[str, Any]) -> Design:
    design = Design.from_json(document["design"])
    stored = require(document, {"aliases": _ALIASES})["aliases"] if design.aliases else {}
    for part, names in design.aliases.items():
        aliases = {name: stored[part][name] for name in names}
        if any(alias.combination.keys() - design.named_columns(part).keys() for alias in aliases.values()):
            raise ValueError("its aliases name columns that its formulas lack.")
        design = design.without(part, aliases)
    margins = Margins.from_json(document["margins"], design) if "margins" in document else None
    return dataclasses.replace(design, is_fitted=True, margins=margins)
