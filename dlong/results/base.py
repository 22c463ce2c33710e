"""What every group of a fit's methods has at hand."""

from __future__ import annotations

from dataclasses import dataclass

from dlong.components.estimate import Estimate
from dlong.declaration.model import Fitted, Model
from dlong.formula.design import Design


@dataclass(frozen=True, eq=False, repr=False)
class FitBase:
    """The fields of `Fit`."""

    _model: Model
    rounds: int
    _design: Design
    _estimate: Estimate

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._model, self.rounds, self._design, self._estimate)
