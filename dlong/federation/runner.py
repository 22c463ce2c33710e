"""The runner whose every round is an exchange with all sites."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from dlong.canonical import canonical
from dlong.declaration.model import Model
from dlong.engine.scan import scan
from dlong.engine.steps import SOME_TASK_BYTES, SiteStep, Step
from dlong.engine.summary import Summary, added, to_json
from dlong.federation.agreement import check_kinds, with_constants
from dlong.federation.exchange import Exchange
from dlong.federation.questions import Question
from dlong.formula.design import Design
from dlong.numerics.newton import Watch, unwatched


class StudyRunner:
    """Estimators are deterministic, so running one again repeats its requests, and finds them answered."""

    task_bytes = SOME_TASK_BYTES

    def __init__(self, exchange: Exchange, model: Model, design: Design) -> None:
        self.design, self.rounds = design, 0
        self.watch: Watch = unwatched
        self.scans: Mapping[str, Summary] = {}
        self._exchange, self._model = exchange, model
        self._last: tuple[bytes, dict[str, Summary]] = (b"", {})

    def reduce(self, step: Step, **parameters: Any) -> Summary:
        """The sum of the sites' summaries."""
        return added(*self.by_site(step, **parameters).values())

    def peek(self, step: Step, **parameters: Any) -> Summary:
        """No rows are at hand, so this is a round too. Asking the same again at once costs no other."""
        return self.reduce(step, **parameters)

    def by_site(self, step: Step | SiteStep, **parameters: Any) -> dict[str, Summary]:
        """Each site's summary."""
        asked = {**self._model.described(self.design), "step": step.name, "parameters": to_json(parameters)}
        if (text := canonical(asked)) != self._last[0]:
            self.rounds += 1
            self._last = text, self._exchange.gather(self.rounds, Question.read(json.loads(text)))
        if step is scan:
            self.scans = self._last[1]
            self.design = with_constants(self.design, self.scans)
            check_kinds(self.design, self.scans)
        return self._last[1]
