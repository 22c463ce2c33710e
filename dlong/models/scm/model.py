"""The smooth constrained meta-estimator: its declaration, and its public function."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from dlong import arguments
from dlong.api.running import run
from dlong.components.estimate import Estimate
from dlong.components.parameters import Parameter
from dlong.data.times import given_times, shown
from dlong.engine.scan import freeze_with_span
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.kinds import INTEGER, NUMBER, TEXT, as_table, each, one_of, record, require, table, whole
from dlong.models.qif import deletions, steps
from dlong.models.qif.model import Marginal
from dlong.models.qif.options import MAX_DEGREE, MAX_MOMENTS
from dlong.models.scm import fit, plots
from dlong.models.scm.basis import Basis
from dlong.models.scm.fit import Smoothing
from dlong.models.scm.options import ScmOptions
from dlong.models.scm.prediction import CurvePredictor
from dlong.models.scm.result import ScmFit

#: Among the scan's means, under names that no column of a design has.
_SPAN = ("first time ~", "last time ~")
_BASIS = {"edges": each(NUMBER), "degree": whole(least=1, most=MAX_DEGREE), "smoothness": one_of(0, 1), "clock": TEXT}


@dataclass(frozen=True, kw_only=True)
class Scm(ScmOptions, Marginal):
    """Each block of time is summarised by QIF, and the summaries are joined into smooth curves."""

    contracts = (*steps.CONTRACTS, *deletions.CONTRACTS, steps.TIMES_CONTRACT)
    result = ScmFit
    predictor = CurvePredictor
    plots = plots.PLOTS

    @cached_property
    def specification(self) -> Specification:
        if self.time is None or self.varying is None:
            raise DlongError('`scm` needs `time` to name a column, and `varying` to be a formula such as "~ 1 + arm".')
        return super().specification

    def check(self, specification: Specification) -> None:
        if isinstance(self.blocks, numbers.Number | str) or self.blocks is None:
            self.settle("blocks", arguments.whole_number("blocks", self.blocks, least=1, most=MAX_MOMENTS))
            return self.settle("clock", None)
        edges, clock = given_times(self.blocks, "blocks")
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise DlongError(
                "The edges in `blocks` must rise, from where the first block begins to where the last ends."
            )
        self.settle("blocks", edges.tolist())
        return self.settle("clock", self.clock if isinstance(self.clock, str) else clock)

    def scan(self, runner: Runner) -> Mapping[str, float]:
        """It also finds the times that a number of blocks divides."""
        if not isinstance(self.blocks, int):
            return super().scan(runner)
        means, span = freeze_with_span(runner)
        return {**means, **dict(zip(_SPAN, span, strict=True))}

    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        if not isinstance(self.blocks, int):
            return fit.fit(runner, means, self.blocks, self)
        with np.errstate(all="ignore"):
            edges = np.linspace(means[_SPAN[0]], means[_SPAN[1]], self.blocks + 1)
            if not (np.diff(edges) > 0).all():
                time = runner.design.specification.time
                raise DlongError(f"There are too few distinct times for a curve: `{time}` does not vary, or hardly.")
        return fit.fit(runner, means, edges.tolist(), self)

    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        return fit.parameters(design, details.basis)

    @property
    def title(self) -> str:
        return f"Smooth constrained meta-estimator, {self.setting}"

    def saved(self, details: Smoothing) -> dict[str, Any]:
        entries = {name: as_table(v) if isinstance(v, np.ndarray) else v for name, v in details._asdict().items()}
        entries["basis"] = dataclasses.asdict(details.basis)
        return super().saved(entries.pop("goodness_of_fit")) | {"smoothing": entries}

    def loaded(self, document: Mapping[str, Any], design: Design) -> Smoothing:
        basis = require(document["smoothing"], {"basis": record(_BASIS, Basis)})["basis"]
        if len(basis.edges) < 2 or (np.diff(basis.edges) <= 0).any():
            raise ValueError("its blocks are impossible.")
        shown(np.array(basis.edges), basis.clock)  # which fails on an unknown clock
        n = len(fit.parameters(design, basis))
        kinds = {"weighting": TEXT, "rank": INTEGER, "penalty": NUMBER, "edf": NUMBER}
        kinds |= {"unpenalised": table(n), "unpenalised_covariance": table(n, n)}
        test = super().loaded(document, design)
        return Smoothing(basis, goodness_of_fit=test, **require(document["smoothing"], kinds))

    def check_study(self) -> None:
        if isinstance(self.blocks, int):
            raise DlongError(
                "A site's first and last times are single subjects' values, which never leave it. In a study, give "
                "`blocks` as edges, such as [0, 360, 720, 1080, 1440]."
            )


def scm(
    formula: str,
    data: Any,
    varying: str,
    subject: str,
    time: str,
    blocks: int | Sequence[Any] = 8,
    degree: int = 3,
    smoothness: int = 1,
    family: str = "gaussian",
    correlation: str = "ar1",
    *,
    penalty: float | str = "aic",
    weighting: str = "auto",
    correction: str = "auto",
    weights: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> ScmFit:
    """Fit a varying coefficient model: a marginal model whose coefficients are smooth curves in time.

    Use it to learn how an effect changes over the day or over follow-up, when the outcome is measured hundreds of
    times, as by a wearable device. The model is `link(E y(t)) = x'beta(t) + z'eta`. The smooth constrained
    meta-estimator (SCM) cuts time into blocks, summarises each by quadratic inference functions, and joins the
    summaries. It is due to Manschot and Hector, and dlong's agreement with their software is unchecked.

    Args:
        formula: The outcome, the terms z with constant coefficients, and any offsets. No term may also stand in
            `varying`, so it usually leaves out the intercept, as `"y ~ 0 + age"` does.
        data: The rows in long form, one for each visit, in any order. Give a pandas, Polars, Arrow or Dask table, the
            path, glob or URL of files, a store, or the result of `dlong.read` or `dlong.wide`. A `dlong.Study` gives a
            federated fit.
        varying: The terms x whose coefficients are curves. `"~ 1 + arm"` gives the reference arm's curve, and each
            other arm's difference from it.
        subject: The name of the column of subject ids.
        time: The name of the column of times, as numbers or datetimes. They may be irregular.
        blocks: Into how many blocks of equal length the times are cut; or all the blocks' edges, the outer two
            included, which a study needs. Add blocks until the goodness of fit passes, or the curves stop changing.
        degree: The degree of a curve's polynomial within each block. A block needs more distinct times than this.
        smoothness: With 1, a curve's values and slopes match where blocks meet. With 0 only its values do, which allows
            corners.
        family: Choose `"gaussian"` for a continuous outcome, `"binomial"` (logit link) for one from 0 to 1, or
            `"poisson"` (log link) for counts.
        correlation: The working correlation within a block is `"ar1"`, `"exchangeable"` or `"independence"`, as in
            `dlong.qif`.
        penalty: How strongly rough curves are penalised. `"aic"` chooses that from the data, and so does `"gcv"`, which
            hardly smooths in large samples. A number fixes it, and 0 is no penalty.
        weighting: How the blocks' moments are weighted. `"full"` also uses the correlation between blocks, and needs
            many more subjects than `"block"`. `"working"` is GEE under independence, which skewed outcomes do not bias.
            `"auto"` chooses by the number of subjects and the skew, and the fit says which it took.
        correction: `"auto"` corrects the standard errors for each subject's leverage and for the estimated weights,
            where that can matter, and tests by t and F. `"always"` corrects them in a large sample too. `"none"` gives
            the large-sample standard errors, with normal intervals and bands.
        weights: The name of a column of frequency weights, constant within each subject. A subject of weight 2 counts
            as two such subjects, so sampling weights give the right estimates but wrong standard errors.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The fit. `curves()` and `plot()` show the curves, `test_zero` and `test_constant` test them, and `tidy()` has
        the constant coefficients under the component `mean`.

    Examples:
        In these simulated data the effect of `arm` is a bump that reaches 0.5 at the time 0.6.

        >>> data = dlong.simulate.scm_gaussian(subjects=300)
        >>> fit = dlong.scm("y ~ 0 + age", data, varying="~ 1 + arm + x", subject="id", time="t", blocks=4)
        >>> fit.curves([0.1, 0.6]).query("term == 'arm'").round(2)
          term  time  estimate  std_error  conf_low  conf_high
        2  arm   0.1     -0.02       0.06     -0.15       0.11
        3  arm   0.6      0.47       0.06      0.35       0.60

    References:
        When you publish, credit Manschot and Hector for the estimator. These papers give its two ingredients.

        - Qu A, Lindsay BG, Li B (2000). Improving generalised estimating equations using quadratic inference functions.
          *Biometrika* 87, 823-836.
        - Hastie T, Tibshirani R (1993). Varying-coefficient models. *Journal of the Royal Statistical Society, Series
          B* 55, 757-796.
    """
    return cast(ScmFit, run(Scm, **locals()))
