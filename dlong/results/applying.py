"""The methods of `Fit` that apply it to data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dlong import arguments
from dlong.results import prediction
from dlong.results.base import FitBase


class Applying(FitBase):
    """Output about rows and subjects."""

    def predict(
        self,
        data: Any,
        kind: str = "population",
        *,
        observed: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.Series:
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
            storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            A value for each row of `data`, in its order, and with its index if it is a pandas table. A row that lacks a
            covariate has NaN.

        Examples:
            Subject 308 on day 10, as an average person and from their own ten days:

            >>> import pandas as pd
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> new = pd.DataFrame({"Subject": [308], "Days": [10]})
            >>> fit.predict(new).round().tolist()
            [356.0]
            >>> fit.predict(new, "subject", observed="examples/sleepstudy.csv").round().tolist()
            [450.0]
        """
        return self._predictor(storage_options).predict(data, kind, observed)

    def random_effects(
        self, data: Any, *, covariance: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Give each subject's best linear unbiased predictions (BLUPs): how it departs from the fixed effects.

        In a location-scale model they are posterior means, and the last is the effect `scale` on the log variance. A
        marginal model has no random effects, and refuses.

        Args:
            data: The subjects' rows with their outcomes, as any table or path that the estimators take. The subjects
                need not be those of the fit.
            covariance: Pass `True` to add each subject's conditional variances and covariances, which tell how
                uncertain its effects are, in columns such as `var(Intercept)`.
            storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
                `{"anon": True}` for a public S3 bucket.

        Returns:
            A row for each subject, sorted by id, and a column for each random effect. Ids from a text file are text, so
            look one up as `"308"`.

        Examples:
            >>> fit = dlong.lmm("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv")
            >>> fit.random_effects("examples/sleepstudy.csv").head(2).round(1)
                     Intercept  Days
            Subject
            308            2.3   9.2
            309          -40.4  -8.6
        """
        return self._predictor(storage_options).random_effects(data, arguments.flag("covariance", covariance))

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
