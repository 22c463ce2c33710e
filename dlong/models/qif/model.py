"""Quadratic inference functions: the declaration, what that of `scm` shares with it, and the public function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.families import FAMILIES, Family
from dlong.components.parameters import Parameter, parameters_of
from dlong.declaration.model import Model
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.kinds import INTEGER, NUMBER, record, require
from dlong.models.qif import deletions, fit, steps
from dlong.models.qif.fit import GoodnessOfFit
from dlong.models.qif.options import MarginalOptions, QifOptions
from dlong.models.qif.result import QifFit


@dataclass(frozen=True, kw_only=True)
class Marginal(MarginalOptions, Model):
    """A model of the mean alone, whose moments are summed in blocks of time."""

    standard_errors = None

    @property
    def outcome_family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def setting(self) -> str:
        """For the title."""
        return f"{self.family} outcome, {self.outcome_family.link.name} link, {self.correlation} basis"

    @property
    def without_likelihood(self) -> str:
        return f"{self.name.upper()} has no likelihood to compare. Test its coefficients with `wald`."

    def saved(self, details: Any) -> dict[str, Any]:
        return {"goodness_of_fit": details._asdict()}

    def loaded(self, document: Mapping[str, Any], design: Design) -> Any:
        kind = record({"statistic": NUMBER, "df": INTEGER}, GoodnessOfFit)
        return require(document, {"goodness_of_fit": kind})["goodness_of_fit"]

    def parameter_count(self, design: Design, given: Mapping[str, Any]) -> int:
        """Those of one block."""
        return steps.block_size(design, given)


@dataclass(frozen=True, kw_only=True)
class Qif(QifOptions, Marginal):
    """One block, and no curves."""

    contracts = (*steps.CONTRACTS, *deletions.CONTRACTS)
    result = QifFit

    def check(self, specification: Specification) -> None:
        if self.time is None and self.correlation == "ar1":
            raise DlongError('The correlation "ar1" links each row to the next in time. Name that column with `time`.')

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        return fit.fit(runner, means, self.family, self.correlation, self.correction)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return parameters_of(design, "mean")

    @property
    def title(self) -> str:
        return f"Quadratic inference functions, {self.setting}"


def qif(
    formula: str,
    data: Any,
    subject: str,
    time: str | None = None,
    family: str = "gaussian",
    correlation: str = "ar1",
    *,
    correction: str = "auto",
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> QifFit:
    """Fit a marginal model of a binary, count or continuous outcome by quadratic inference functions (QIF).

    Use it where you would use generalised estimating equations (GEE): for population-averaged effects, in the model
    `link(E y) = X beta`. It estimates no correlation parameter, its standard errors hold whatever the true correlation
    is, and it tests the model's fit. Outcomes must be missing completely at random, given the covariates. With few
    subjects, `correlation="independence"` is usually the most precise.

    Args:
        formula: The outcome, the covariates and any offsets, without a random term, such as
            `"events ~ t + arm + offset(log(days))"`.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        subject: The name of the column of subject ids.
        time: The name of the column of numbers or datetimes that orders a subject's rows. Only `"ar1"`, the default
            correlation, needs it.
        family: Choose `"gaussian"` for a continuous outcome, `"binomial"` (logit link) for one from 0 to 1, or
            `"poisson"` (log link) for counts.
        correlation: The working correlation is `"ar1"` if neighbouring visits are most alike, or `"exchangeable"` if
            all are equally so. `"independence"` is GEE under independence; choose it if the outcome is very skewed, or
            a covariate depends on earlier outcomes.
        correction: `"auto"` corrects the standard errors for each subject's leverage and for the estimated weights,
            where that can matter, and tests by t and F. `"always"` corrects them in a large sample too. `"none"` gives
            the large-sample standard errors, with z tests.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit. `tidy()` has the coefficients on the scale of the link, such as log odds ratios, and `goodness_of_fit`
        tests the model of the mean.

    Examples:
        The log odds of a bilirubin above 2 mg/dl, among the patients still in the trial. Drop-out depends on the
        outcome here, so the working correlation is independence.

        >>> formula = "I(bilirubin > 2) ~ years + sex"
        >>> fit = dlong.qif(formula, "examples/pbc.csv", subject="id", family="binomial", correlation="independence")
        >>> fit.tidy()[["term", "estimate", "std_error"]].round(2)
                term  estimate  std_error
        0  Intercept     -0.54       0.12
        1      years      0.00       0.03
        2   sex[T.m]      0.76       0.37

    References:
        - Qu A, Lindsay BG, Li B (2000). Improving generalised estimating equations using quadratic inference functions.
          *Biometrika* 87, 823-836.
        - Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear models. *Biometrika* 73, 13-22.
    """
    return cast(QifFit, run(Qif, **locals()))
