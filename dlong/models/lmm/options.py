"""The options of `lmm`."""

from __future__ import annotations

from dataclasses import dataclass

from dlong.declaration.options import Options, degrees_of_freedom, flag, sandwich_correction


@dataclass(frozen=True, kw_only=True)
class LmmOptions(Options):
    """Fit a linear mixed model."""

    name = "lmm"
    example = 'dlong lmm sleepstudy.csv "Reaction ~ Days + (Days | Subject)"'
    has_refits = True

    reml: bool = flag(True, "REML (the default), or maximum likelihood to compare fixed effects.", off="--ml")
    robust: bool = flag(False, "Cluster-robust (sandwich) standard errors.")
    df: str = degrees_of_freedom("kenward-roger")
    correction: str = sandwich_correction()
