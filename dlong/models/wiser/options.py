"""The options of `wiser`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dlong.declaration.options import Option, Options, sandwich_correction, terms, whole

START_NAMES = ("least-squares", "moments")


@dataclass(frozen=True, kw_only=True)
class WiserOptions(Options):
    """Fit WiSER, for the mean and the within-subject variance."""

    name = "wiser"
    example = 'dlong wiser sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --variance "~ Days"'
    has_refits = True

    variance: str = terms("The covariates of the log within-subject variance.", "~ 1")
    reweightings: int | None = whole(
        None, "Update the working covariance K times; the paper uses 2.  [default: converge]", least=1
    )
    #: A name, or rows of component, term and value.
    start: Any = Option(
        "Where the search begins: least-squares, moments, or a saved fit's file.",
        default=None,
        metavar="START",
        takes_fit=True,
    ).field()
    correction: str = sandwich_correction()
