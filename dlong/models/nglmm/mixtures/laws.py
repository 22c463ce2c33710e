"""The distributions that each part may have, and the parameters that they add."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dlong.formula.design import Design
from dlong.models.nglmm import processes
from dlong.models.nglmm.mixtures import law_kernels
from dlong.models.nglmm.mixtures.cell_kernels import SYMMETRIC
from dlong.models.nglmm.mixtures.filter_kernels import Laws

CHOICES = {"effects": ("normal", "nig"), "driver": ("normal", "nig", "gal", "cauchy"), "noise": ("normal", "nig", "t")}
MIXINGS = ("observation", "subject")
_CODES = {
    "normal": law_kernels.NORMAL,
    "nig": law_kernels.NIG,
    "gal": law_kernels.GAL,
    "cauchy": law_kernels.CAUCHY,
    "t": law_kernels.STUDENT,
}
Options = Mapping[str, Any]


def is_gaussian(options: Options) -> bool:
    """Whether all parts are normal."""
    return all(options[part] == "normal" for part in CHOICES)


def are_possible(options: Options) -> bool:
    """Whether options that came from a file or a message are those of some fit."""
    skew, mixings = options.get("skew", []), MIXINGS[: 1 if options["noise"] == "normal" else 2]
    return (
        all(options[part] in names for part, names in CHOICES.items())
        and options.get("mixing", MIXINGS[0]) in mixings
        and skew == [part for part in skewable(options) if part in skew]
        and (options["process"] != "none" or options["driver"] == "normal")
    )


def shaped(options: Options) -> list[str]:
    """The parts that have a `nu`."""
    return [part for part in CHOICES if options[part] in ("nig", "gal", "t")]


def skewable(options: Options) -> list[str]:
    """The parts that may have a `mu`."""
    return [part for part in CHOICES if options[part] in ("nig", "gal")]


def named(options: Options) -> dict[str, str]:
    """The options that the kernels need, as a step's parameter."""
    return {name: options[name] for name in ("process", *CHOICES)} | {"mixing": options.get("mixing", MIXINGS[0])}


def laws_of(options: Options) -> Laws:
    """The same as the kernels take them."""
    kind = SYMMETRIC if options["process"] == "matern" else processes.KINDS[options["process"]]
    driver, noise, effects = (_CODES[options[part]] for part in ("driver", "noise", "effects"))
    return Laws(kind, driver, noise, effects, options.get("mixing") == "subject" and noise != law_kernels.NORMAL)


def labels(design: Design, options: Options) -> tuple[tuple[str, str], ...]:
    """Those of the estimate: the Gaussian model's, and then the shapes."""
    skewed = [
        name for part in options.get("skew", ()) for name in (design.names("random") if part == "effects" else [part])
    ]
    terms = [f"nu({part})" for part in shaped(options)] + [f"mu({name})" for name in skewed]
    return (*processes.labels(design, options["process"]), *(("shape", term) for term in terms))
