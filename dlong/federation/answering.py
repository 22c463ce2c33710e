"""From a checked question to a site's summary, under its policy."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from dlong._version import __version__
from dlong.canonical import digest
from dlong.data.constant import WithConstant
from dlong.data.sources import open_source
from dlong.engine.dask_runner import DaskRunner, dask_runner
from dlong.engine.steps import Locality, Step
from dlong.engine.summary import Summary, to_json
from dlong.federation import subsets
from dlong.federation.agreement import SITE_NAME
from dlong.federation.audit import EDITION, Audit, take_audit
from dlong.federation.audit.survey import Scope
from dlong.federation.checksum import take_checksum
from dlong.federation.keys import Key
from dlong.federation.ledger import Ledger
from dlong.federation.policy import SITE_COLUMN, Policy
from dlong.federation.questions import Question
from dlong.formula.design import Design
from dlong.formula.specification import Specification


class Answerer:
    """A site's rows. It keeps one model's runner, and so that model's cache, from one request to the next."""

    def __init__(
        self,
        name: str,
        key: Key,
        ledger: Ledger,
        data: Callable[[], Any],
        options: Mapping[str, Any] | None,
    ) -> None:
        """`data` gives the table or its path anew for each request, so that a change shows."""
        self._name, self._key, self._ledger = name, key, ledger
        self._open = lambda: open_source(data(), options)
        self._stack, self._session = contextlib.ExitStack(), ""
        self._added = False
        self._specification: Specification | None = None
        self._runner: DaskRunner | None = None
        self._cautions: list[str] = []
        self._open()  # so that a wrong path shows at once

    def close(self) -> None:
        """Let go of the cache."""
        self._stack.close()
        self._runner, self._session, self._cautions = None, "", []

    @property
    def warnings(self) -> list[str]:
        """For the site's officer alone, since they may quote ids and values."""
        return [*(self._runner.notes if self._runner else ()), *self._cautions]

    def prepare(self, question: Question, run: str, policy: Policy) -> str:
        """Open the model's rows, and return a token that changes with them, and tells nothing of them."""
        specification, source = question.design.specification, self._open()
        if (
            not question.frozen and not specification.constants
        ):  # the scan tells the coordinator whether `pi` is a column
            specification = specification.for_columns(source.names)
        self._specification = specification
        added = self._added = SITE_COLUMN not in source.names
        policy.check_columns(specification, source.names)
        columns, known = Design(specification).to_json(), source.fingerprint()
        if known is None or digest([columns, known]) != self._session:
            self.close()
            source = WithConstant(source, SITE_COLUMN, self._name) if added else source
            self._runner = self._stack.enter_context(dask_runner(source, Design(specification), self._name))
            self._session = digest([columns, self._runner.fingerprint()])
        runner = self._ready(question)
        content = self._ledger.remembered([self._session, "checksum"], lambda: take_checksum(runner))
        return self._key.secret(f"data {run} {digest(content)}").hex()[:32]

    def answer(self, question: Question, policy: Policy) -> Summary:
        """After `prepare`."""
        runner, parameters = self._ready(question), question.parameters
        design = runner.design
        scope, minimum = _scope_of(question), policy.min_subjects_per_level
        about = [self._session, design.to_json(), to_json(scope), minimum, EDITION, __version__]
        audit = Audit.read(self._ledger.remembered(about, lambda: take_audit(runner.reduce, design, scope, minimum)))
        count = question.model.parameter_count(design, parameters) if question.frozen else 0
        policy.check_audit(audit, count)
        self._cautions = policy.cautions(audit)
        if not isinstance(step := question.contract.step, Step):
            site = Locality(audit.subjects, audit.copies, subsets.least_size(policy, audit, count), self._secret_seed)
            return subsets.run_on_subsets(step, runner, site, policy, parameters)
        summary = runner.reduce(step, **parameters)
        if self._added and (name := f"column:{SITE_COLUMN}") in summary:
            return Summary(summary, **{name: Counter([SITE_NAME])})
        return summary

    def _ready(self, question: Question) -> DaskRunner:
        assert self._runner is not None
        assert self._specification is not None
        self._runner.design = replace(question.design, specification=self._specification)
        return self._runner

    def _secret_seed(self, seed: int) -> int:
        return int.from_bytes(self._key.secret(f"seed {seed}")[:16])


def _scope_of(question: Question) -> Scope:
    """A step without a working correlation is judged by the model's, so that one audit serves all its rounds."""
    parameters = question.parameters
    if not question.frozen or "edges" not in parameters:
        return Scope(question.frozen)
    correlation = parameters.get("correlation", question.model.options.get("correlation"))
    edges = parameters["edges"] if "varying" in question.design.columns else None
    return Scope(True, edges, parameters["degree"], correlation)
