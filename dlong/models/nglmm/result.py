"""The result of `nglmm`: a fit that can follow each subject through time."""

from __future__ import annotations

import functools
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from dlong import arguments
from dlong.data.sources import open_source
from dlong.engine.row_runner import Job
from dlong.engine.writing import FOLDER, TEXT_FORMS
from dlong.errors import DlongError
from dlong.formula.specification import columns_of
from dlong.inference import tables
from dlong.models.nglmm import checking, kernels, tracking
from dlong.models.nglmm.fitted import DRAWS
from dlong.models.nglmm.mixtures.chains import TRACED
from dlong.models.nglmm.mixtures.report import Sampling
from dlong.models.nglmm.mixtures.steps import TASKS
from dlong.models.nglmm.options import CHOICES
from dlong.models.nglmm.processes import KINDS
from dlong.models.nglmm.visits import STAGES
from dlong.results import delivery
from dlong.results.fit import Fit
from dlong.results.prediction import applying


class _Errors(pd.Series):  # type: ignore[misc]
    """The estimates' Monte Carlo errors. Called, they give the table that a resampled fit's method gives."""

    def __call__(self, level: Any = 0.95) -> Any:
        if isinstance(level, pd.DataFrame | pd.Series):  # pandas calls what it can, as in `table.assign(error=errors)`
            return pd.Series(self)
        arguments.probability("level", level)
        unknown = dict.fromkeys(["std_error", "conf_low", "conf_high", "width"], np.nan if self.any() else 0.0)
        return self.rename("estimate").reset_index().assign(**unknown)


class ProcessFit(Fit):
    """A fit by `dlong.nglmm`, which can follow each subject through time. It also has all that a `Fit` has.

    Examples:
        >>> fit = dlong.nglmm("log(bilirubin) ~ years + (years | id)", "examples/pbc.csv", time="years")
        >>> fit.tidy().query("component == 'process'")[["term", "estimate", "std_error"]].round(3)
                  term  estimate  std_error
        5  var(driver)     0.009      0.002
    """

    @property
    def monte_carlo_error(self) -> pd.Series:
        """Tell how much each estimate would vary with the seed. Call it as `monte_carlo_error(level=0.95)`.

        Use it to judge whether the sampler's `tolerance` was small enough. Read without the call, it is the estimates'
        errors alone, as a series by (component, term).

        Args:
            level (float): The confidence level, as in `ResampledFit.monte_carlo_error`. No number here depends on it.

        Returns:
            The table that `ResampledFit.monte_carlo_error` gives, of standard deviations over seeds. The sampler knows
            only the column `estimate`, and the others are NaN. If all parts are normal the fit is exact, and all are
            zero.

        Examples:
            >>> fit = dlong.nglmm("log(bilirubin) ~ years + (years | id)", "examples/pbc.csv", time="years")
            >>> fit.monte_carlo_error(level=0.95).head(2)
              component       term  estimate  std_error  conf_low  conf_high  width
            0      mean  Intercept       0.0        0.0       0.0        0.0    0.0
            1      mean      years       0.0        0.0       0.0        0.0    0.0
        """
        labels = self._estimate.labels
        errors = np.zeros(len(labels)) if self._sampling is None else np.array(self._sampling.errors)
        return _Errors(errors, tables.index_of(labels), name="monte_carlo_error")

    @property
    def traces(self) -> pd.DataFrame:
        """The paths of the sampler's chains, to see whether they agree. `plot("traces")` draws them.

        The table has a row for each (chain, iteration) and a column for each (component, term). It is empty for an
        exact fit and in a study, where no chains run.
        """
        labels = self._estimate.labels
        values = np.zeros((0, 0, len(labels))) if self._sampling is None else self._sampling.traces
        levels = [range(len(values)), TRACED * np.arange(1, values.shape[1] + 1)]
        index = pd.MultiIndex.from_product(levels, names=["chain", "iteration"])
        return pd.DataFrame(values.reshape(-1, len(labels)), index, tables.index_of(labels), copy=True)

    def track(
        self,
        data: Any,
        mode: str = "smooth",
        quantity: str = "level",
        *,
        level: float = 0.95,
        below: float | None = None,
        draws: int = DRAWS,
        seed: int = 0,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame | None:
        """Estimate each subject's true level or slope at each of its times: smoothed, as a nowcast, or as a forecast.

        Use it to monitor patients, as for the chance that kidney function is falling faster than some rate. The
        intervals take the fitted parameters as known.

        Args:
            data: The subjects' rows, as any table or path that the estimators take. The subjects may be new. For a time
                at which nothing was measured, add a row whose outcome is missing.
            mode: Which of the subject's outcomes count. `"smooth"` takes all, in hindsight. `"nowcast"` takes those up
                to and at the row's time, as a clinician had them, and `"forecast"` those before it.
            quantity: `"level"` is the outcome without its noise, and `"slope"` its rate of change, which the processes
                `"rw"` and `"exponential"` do not have. `"process"` and `"process-slope"` are the process's own parts of
                them.
            level: The confidence level of the intervals, between 0 and 1.
            below: Give a threshold to add the column `p_below`, the probability that the quantity lies below it.
            draws: How many draws of the sampler each row gets, at least 20. More give steadier intervals. It plays no
                part if all parts are normal.
            seed: The same seed gives the same draws.
            out: For a result too large for memory, name a `.csv` or `.tsv` file. Any other name is a folder, to which
                each partition writes a Parquet file. The ids then have the data's own spelling and type.
            overwrite: Pass `True` to let `out` replace a file, or a folder that an earlier call wrote.
            storage_options: The credentials or other settings that fsspec needs if `data` or `out` is a URL.

        Returns:
            A row for each row of `data`, sorted by subject and time, with those two and `estimate`, `std_error`,
            `conf_low` and `conf_high`. Rows that lack a covariate, the id or the time are left out. Ids from a text
            file are text, such as `"5"`. With `out` it returns None.

        Examples:
            After one year the chance that patient 5's bilirubin is falling is 28%, and after four nearly zero.

            >>> import pandas as pd
            >>> data = pd.read_csv("examples/pbc.csv")
            >>> fit = dlong.nglmm("log(bilirubin) ~ years + (years | id)", data, time="years")
            >>> slopes = fit.track(data.query("id == 5"), "nowcast", "slope", below=0)
            >>> slopes[["years", "estimate", "p_below"]].tail(4).round(2)
               years  estimate  p_below
            2   1.07      0.11     0.28
            3   2.10      0.29     0.04
            4   3.01      0.28     0.03
            5   3.98      0.50     0.00
        """
        model, specification = self._predictor(storage_options).fitted, self._design.specification
        if specification.time is None:
            raise DlongError('The fit has no times to follow. Fit it with `time`, or use `predict(data, "subject")`.')
        arguments.choice("mode", mode, list(STAGES))
        arguments.choice("quantity", quantity, tracking.QUANTITIES)
        if quantity.endswith("slope") and KINDS[model.process] in (kernels.WALK, kernels.EXPONENTIAL):
            raise DlongError(
                f"The process `{model.process}` is too rough to have a slope. `irw` and `matern` have one."
            )
        factors = [node for node in specification.variables if specification.time in columns_of(node)]
        factors = [node for node in factors if (own := self._design.levels.get(str(node))) and own.kind != "boolean"]
        if quantity == "slope" and factors:
            raise DlongError(f'`{factors[0]}` is a factor of the time, and has no slope. Use `"process-slope"`.')
        dates = {span.name: span.inputs[0] for span in specification.spans(())}
        date = dates.pop(str(specification.time), None)
        if quantity == "slope" and (others := [name for name, own in dates.items() if own == date]):
            raise DlongError(
                f"`{others[0]}` moves with the time `{specification.time}`, which the slope would miss. Write it in "
                'terms of that time, or use `"process-slope"`.'
            )
        if below is not None and not (isinstance(below, numbers.Real) and math.isfinite(below)):
            raise DlongError(f"`below` must be a finite number, not {below!r}.")
        request = tracking.Request(mode, quantity, arguments.probability("level", level), below)
        draws, seed = arguments.whole_number("draws", draws, least=20), arguments.whole_number("seed", seed, least=0)

        covariates = specification.only(specification.parts, outcome=False, subject=True)
        optional = tuple(name for name in columns_of(specification.responses[0]) if name not in covariates.columns)
        design = replace(self._design, specification=replace(specification, weights=None, optional=optional))
        model = model.sampling(draws=draws, seed=seed)
        compute = functools.partial(tracking.track, design, model, request)
        job = Job(design, compute, grouped=True, least_tasks=1 if model.is_gaussian else TASKS)
        output = delivery.Output(delivery.rows_at_hand(data, storage_options), job, "tracking")
        if (destination := delivery.destination(out, overwrite, storage_options)) is None:
            table = output.by_subject()
            return table.sort_values(list(table.columns[:2]), kind="stable", ignore_index=True)
        output.write(destination, form=destination.ending if destination.ending in TEXT_FORMS else FOLDER)
        return None

    def check(
        self,
        data: Any,
        simulations: int = 99,
        *,
        subjects: int = 1000,
        level: float = 0.95,
        seed: int = 0,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Check the distribution of each random part, against data that is simulated from the fit.

        It gives the numbers of a Q-Q plot with an envelope, which `plot("check", data)` draws. Use it on a Gaussian fit
        to see which parts need heavy tails. A fault in one part can show in another's predictions.

        Args:
            data: The rows with their outcomes, as any table or path that the estimators take.
            simulations: How many data sets are simulated. More give a steadier envelope and finer p-values. A level of
                0.95 needs at least 19.
            subjects: The most subjects that are used. From larger data so many are drawn at random.
            level: The chance that a term's whole curve lies within the envelope, if the model holds.
            seed: The same seed gives the same subjects and simulations.
            storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            For each `part` and `term`, a row for each `probability`, with the `observed` quantile of the predictions,
            the `expected` one, and the envelope from `low` to `high`. The term's `p_value` is the share of curves that
            stray as far as the data's.

        Examples:
            The residuals do not keep within the envelope of normal noise.

            >>> data = "examples/pbc.csv"
            >>> fit = dlong.nglmm("log(bilirubin) ~ years + (years | id)", data, time="years")
            >>> noise = fit.check(data, simulations=19).query("part == 'noise'")
            >>> bool(noise["observed"].between(noise["low"], noise["high"]).all())
            False
        """
        level, seed = arguments.probability("level", level), arguments.whole_number("seed", seed, least=0)
        simulations = arguments.whole_number("simulations", simulations, math.ceil(level / (1 - level) - 1e-9), 10_000)
        subjects, model = arguments.whole_number("subjects", subjects, least=2), self._predictor(storage_options).fitted
        design = replace(self._design, specification=replace(self._design.specification, weights=None))
        with applying(open_source(data, storage_options), design, "checking") as runner:
            envelopes = checking.check(runner, model, simulations, subjects, level, seed)
        labels = [*(("effects", name) for name in design.names("random")), ("driver", "driver"), ("noise", "noise")]
        found = zip(labels, envelopes, strict=True)
        rows = [{"part": part, "term": term, **own._asdict()} for (part, term), own in found if own]
        return pd.concat(map(pd.DataFrame, rows), ignore_index=True)

    @property
    def _sampling(self) -> Sampling | None:
        return cast(Sampling | None, self._estimate.details)

    def _document(self) -> dict[str, Any]:
        return super()._document() | {"tidy": self.tidy().assign(monte_carlo_error=self.monte_carlo_error.to_numpy())}

    def _facts(self) -> list[str]:
        if self._sampling is None:
            return super()._facts()
        options, shares = self._model.options, self._sampling.errors / self.tidy()["std_error"]
        parts = [f"{part} {options[part]}" for part in CHOICES if part != "driver" or options["process"] != "none"]
        laws = ", ".join(parts) + " by subject" * (options["mixing"] == "subject")
        error = f"Monte Carlo error up to {shares.max():.2f} standard errors; seed {options['seed']}"
        return [f"Distributions: {laws}", *super()._facts(), error]
