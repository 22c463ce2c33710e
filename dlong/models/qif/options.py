"""The options of `qif`, and those that `scm` shares with it."""

from __future__ import annotations

from dataclasses import dataclass

from dlong.declaration.options import (
    Options,
    choice,
    column,
    sandwich_correction,
)

#: Kernels know each by its position here.
CORRELATIONS = ("independence", "ar1", "exchangeable")
MAX_DEGREE, MAX_MOMENTS = 10, 3_000


@dataclass(frozen=True, kw_only=True)
class MarginalOptions(Options):
    """Those of any model of the mean alone."""

    subject: str = column("The column of subject ids.")
    family: str = choice(
        ("gaussian", "binomial", "poisson"), "For a continuous outcome, a binary one (logit link) or counts (log link)."
    )
    correlation: str = choice(
        CORRELATIONS, "The working correlation; standard errors hold even if it is wrong.", default="ar1"
    )
    correction: str = sandwich_correction()


@dataclass(frozen=True, kw_only=True)
class QifOptions(MarginalOptions):
    """Fit a marginal model by quadratic inference functions."""

    name = "qif"
    example = 'dlong qif sleepstudy.csv "Reaction ~ Days" --subject Subject --time Days'

    time: str | None = column("The column of times that orders a subject's rows; ar1 needs it.", None)
