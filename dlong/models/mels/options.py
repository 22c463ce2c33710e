"""The options of `mels`."""

from __future__ import annotations

from dataclasses import dataclass

from dlong.declaration.options import Options, choice, degrees_of_freedom, flag, sandwich_correction, terms, whole


@dataclass(frozen=True, kw_only=True)
class MelsOptions(Options):
    """Fit a location-scale model.

    Subjects differ in their variance as well as in their mean.
    """

    name = "mels"
    example = 'dlong mels sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --variance "~ Days"'
    has_refits = True

    variance: str = terms("The covariates of the log within-subject variance.", "~ 1")
    between: str | None = terms("The covariates of the log variance of a lone random intercept.", None)
    method: str = choice(("ml", "fastregls"), "Exact maximum likelihood, or the approximation FastRegLS.")
    iterations: int = whole(
        1, "How often FastRegLS alternates between mean and variance; try 5 for skewed errors.", least=1
    )
    association: bool = flag(True, "Let a subject's variance depend on its random effects (the default).")
    scale: bool = flag(True, "Give each subject a variance of its own (the default).")
    robust: bool = flag(False, "Cluster-robust (sandwich) standard errors.")
    reml: bool = flag(False, "REML in place of maximum likelihood; it needs --no-scale.", is_recent=True)
    df: str = degrees_of_freedom()
    correction: str = sandwich_correction()
