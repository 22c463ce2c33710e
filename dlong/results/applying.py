"""The methods of `Fit` that apply it to data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dlong import arguments
from dlong.results import delivery, outputs, prediction
from dlong.results.base import FitBase


class Applying(FitBase):
    """Output about rows and subjects."""

    def augment(
        self,
        data: Any,
        out: str | os.PathLike[str] | None = None,
        *,
        observed: Any = None,
        keep: str | Sequence[str] = (),
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame | None:
        """Give each row with its fitted values and its residual, as for a plot or a search for outliers.

        Args:
            data: The rows with their outcomes, as any table or path that the estimators take, but for a study. The
                subjects need not be those of the fit.
            out: For a result too large for memory, name a `.parquet`, `.csv`, `.tsv` or `.csv.gz` file, or with no
                ending a folder of Parquet files. It is written by partition. Rows keep their order, unless they must be
                regrouped to bring each subject's together.
            observed: The rows from whose outcomes the subjects' effects are estimated; by default `data` itself. With
                earlier rows here, the residuals are the errors of a forecast.
            keep: Further columns of `data` to carry along, such as the number of the visit.
            overwrite: Pass `True` to let `out` replace a file, or a folder that an earlier call wrote. The data itself
                is never replaced.
            storage_options: The credentials or other settings that fsspec needs if `data` or `out` is a URL.

        Returns:
            A row for each row of `data`, in its order, and with its index if it is a pandas table. After the id and the
            model's columns come `population`, the mean without random effects; `fitted`, which adds the subject's own;
            and `residual`, the formula's left side less `fitted`. In a marginal model the first two are the same. Each
            is NaN where the row lacks a value that it needs. With `out` it returns None.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.augment("examples/sleepstudy.csv").head(2).round(1)
              Subject  Reaction  Days  population  fitted  residual
            0     308     249.6     0       251.4   253.7      -4.1
            1     308     258.7     1       261.9   273.3     -14.6
            >>> fit.augment("examples/sleepstudy.csv", out="fitted.parquet")
        """
        destination = delivery.destination(out, overwrite, storage_options)
        return outputs.augment(self._predictor(storage_options), data, observed, keep, destination)

    def predict(
        self,
        data: Any,
        kind: str = "population",
        *,
        observed: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        out: str | os.PathLike[str] | None = None,
        keep: str | Sequence[str] = (),
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.Series | pd.DataFrame | None:
        """Predict the outcome, or its within-subject variance, for each row of a table.

        Args:
            data: The rows to predict, as any table or path that the estimators take. They may be new, and need the
                covariates of what is predicted.
            kind: `"population"` is the mean without random effects. `"subject"` adds each subject's BLUPs, and its
                process if the model has one. `"variance"` is the within-subject variance. In a location-scale model
                that is its mean over subjects, and `"subject_variance"` is each subject's own. A marginal model has
                only `"population"`, on the outcome's scale, and `"link"` for the linear predictor. Both include
                offsets.
            observed: The rows from whose outcomes the subjects' effects are estimated; by default `data` itself. For a
                forecast, pass the earlier rows, or the later outcomes will predict themselves. A subject with no
                outcome there gets the population's prediction.
            interval: `"confidence"` gives an interval for what is predicted, and `"prediction"` one for a new
                observation: of a new subject with `"population"`, and of the row's own with `"subject"`. Both allow for
                the uncertainty of the fixed effects. A marginal model has only the first.
            level: The confidence level of the intervals, between 0 and 1.
            out: Name a file or a folder, as in `augment`, to have the result written by partition. Each row then has
                its id if `data` has one, its covariates, and `estimate`.
            keep: Further columns of `data` to write to `out`.
            overwrite: Pass `True` to let `out` replace a file, or a folder that an earlier call wrote.
            storage_options: The credentials or other settings that fsspec needs if `data` or `out` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            A value for each row of `data`, in its order, and with its index if it is a pandas table. A row that lacks a
            covariate has NaN. With `interval` it is a table, of `estimate`, `std_error`, `df`, `conf_low` and
            `conf_high`. With `out` it returns None.

        Examples:
            Subject 308 on day 10, as an average person and from their own ten days:

            >>> import pandas as pd
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> new = pd.DataFrame({"Subject": [308], "Days": [10]})
            >>> fit.predict(new).round().tolist()
            [356.0]
            >>> fit.predict(new, "subject", observed="examples/sleepstudy.csv").round().tolist()
            [450.0]
            >>> fit.predict(new, interval="confidence").round()
               estimate  std_error    df  conf_low  conf_high
            0     356.0       16.0  17.0     322.0      390.0
        """
        asked = outputs.Asked(kind, interval, arguments.probability("level", level))
        destination = delivery.destination(out, overwrite, storage_options)
        return outputs.predict(self._predictor(storage_options), data, asked, observed, keep, destination)

    def random_effects(
        self,
        data: Any,
        *,
        covariance: bool = False,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame | None:
        """Give each subject's best linear unbiased predictions (BLUPs): how it departs from the fixed effects.

        In a location-scale model they are posterior means, and the last is the effect `scale` on the log variance. A
        marginal model has no random effects, and refuses.

        Args:
            data: The subjects' rows with their outcomes, as any table or path that the estimators take. The subjects
                need not be those of the fit.
            covariance: Pass `True` to add each subject's conditional variances and covariances, which tell how
                uncertain its effects are, in columns such as `var(Intercept)`.
            out: Name a file or a folder, as in `augment`, to have the result written by partition. The ids are then its
                first column, in the data's own spelling and type, and are not sorted.
            overwrite: Pass `True` to let `out` replace a file, or a folder that an earlier call wrote.
            storage_options: The credentials or other settings that fsspec needs if `data` or `out` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            A row for each subject, sorted by id, and a column for each random effect. Ids from a text file are text, so
            look one up as `"308"`. With `out` it returns None.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.random_effects("examples/sleepstudy.csv").head(2).round(1)
                     Intercept  Days
            Subject
            308            2.3   9.2
            309          -40.4  -8.6
        """
        covariance = arguments.flag("covariance", covariance)
        destination = delivery.destination(out, overwrite, storage_options)
        return outputs.random_effects(self._predictor(storage_options), data, covariance, destination)

    def simulate(self, data: Any, seed: int = 0, *, storage_options: Mapping[str, Any] | None = None) -> pd.Series:
        """Draw new outcomes from the fitted model, as for a power calculation or a check of the model.

        The random effects and errors are drawn afresh, and are normal unless the model states other distributions. A
        marginal model has no distribution to draw from, and refuses.

        Args:
            data: The ids and covariates of the rows to simulate, as any table or path that the estimators take.
            seed: The same seed gives the same outcomes for the same rows. Change it for each new data set.
            storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            An outcome for each row of `data`, in its order, on the scale of the formula's left side. A row that lacks a
            covariate has NaN.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.simulate("examples/sleepstudy.csv", seed=1).head(3).round().tolist()
            [219.0, 198.0, 253.0]
        """
        return self._predictor(storage_options).simulate(data, arguments.whole_number("seed", seed, least=0))

    def _predictor(self, storage_options: Mapping[str, Any] | None) -> Any:
        return (self._model.predictor or prediction.Predictor)(
            self._model, self._design, self._estimate, storage_options
        )
