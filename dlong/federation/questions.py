"""What a request asks and what a reply answers, as both sides read and check them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlong import registry
from dlong.canonical import canonical, digest
from dlong.components.contracts import Contract
from dlong.declaration.model import Model
from dlong.engine.margins import MARGINS, margin_kind
from dlong.engine.scan import needs_order_statistics, scan
from dlong.engine.steps import Step
from dlong.engine.summary import Summary, from_json, to_json
from dlong.errors import DlongError, shareable_error
from dlong.federation.scan import SCAN
from dlong.formula.design import Design
from dlong.formula.specification import Specification
from dlong.kinds import Kinds, fault_in, size_of

ENTRIES = ("model", "options", "design", "step", "parameters")
_BYTES_A_NUMBER, _ENVELOPE_BYTES = 32, 20_000
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def check_shareable(specification: Specification) -> None:
    """Refuse a formula whose constants would be single subjects' values."""
    if call := next(filter(needs_order_statistics, specification.scanned), None):
        raise shareable_error(
            f"`{call}` would take its knots from the data's extremes or quantiles, which never leave a site. Give "
            "them in the formula, as in `bs(t, knots = c(2, 5), Boundary.knots = c(0, 10))`."
        )


def contracts_of(model: str) -> dict[str, Contract]:
    """The steps that a site runs for the model with this name, and it runs no other."""
    own = registry.declaration(model).contracts if model in registry.MODELS else ()
    return {contract.step.name: contract for contract in (SCAN, *own)} if own else {}


@dataclass(frozen=True)
class Question:
    """`plain` has the `ENTRIES` as JSON data. The rest is read from those."""

    plain: Mapping[str, Any]
    model: Model
    contract: Contract
    design: Design
    parameters: Mapping[str, Any]

    @classmethod
    def read(cls, message: Mapping[str, Any]) -> Question:
        """The question in a request. Any fault in it raises an error that may be shared."""
        with _malformed():
            plain = {name: message[name] for name in ENTRIES}
            if (contract := contracts_of(plain["model"]).get(plain["step"])) is None:
                raise shareable_error(
                    f"The step {plain['step']!r:.50} is unknown, or no step of the model {plain['model']!r:.20}."
                )
            design = Design.from_json(plain["design"], frozen=contract.step is not scan)
            model = registry.declaration(plain["model"]).restored(design, plain["options"])
            check_shareable(design.specification)
            parameters = dict(from_json(plain["parameters"]))
            if fault := fault_in(parameters, contract.takes(design, parameters)):
                raise shareable_error(f"The request {fault}.")
        return cls(plain, model, contract, design, parameters)

    @property
    def frozen(self) -> bool:
        """Whether the design's columns are known."""
        return self.contract.step is not scan

    @cached_property
    def gives(self) -> Kinds:
        """What the reply holds."""
        step, kinds = self.contract.step, self.contract.gives(self.design, self.parameters)
        return {**kinds, MARGINS: margin_kind(self.design)} if isinstance(step, Step) and step.with_margins else kinds

    @property
    def reply_limit(self) -> int:
        """The most bytes that a reply can need."""
        return _ENVELOPE_BYTES + _BYTES_A_NUMBER * size_of(self.gives) + 8 * len(canonical(self.plain["design"]))

    @property
    def model_key(self) -> str:
        """What tells one model from another, however its formulas are spaced and ordered."""
        own = self.design.specification
        terms = {
            part: sorted(sorted(map(str, t)) for block in blocks for t in block) for part, blocks in own.parts.items()
        }
        return digest([terms, list(map(str, own.responses)), own.subject, own.time, own.weights, self.plain["options"]])

    def written(self, summary: Summary) -> dict[str, Any]:
        """A summary as a reply has it. Sums that overflowed, as they may at a trial point, are only named."""
        if fault := fault_in(from_json(to_json(summary)), self.gives):
            raise ValueError(f"the summary {fault}")
        overflowed = [
            name for name in summary if self.gives[name].shape is not None and not np.isfinite(summary[name]).all()
        ]
        return {
            "summary": {name: to_json(v) for name, v in summary.items() if name not in overflowed},
            "overflowed": overflowed,
        }

    def summary(self, reply: Mapping[str, Any]) -> Summary:
        """The inverse of `written`. Raises `ValueError` with the fault of a reply that breaks the contract."""
        try:
            values = {name: from_json(value) for name, value in reply["summary"].items()}
            fault = next(
                (f"has a NaN or an infinity in `{name}`" for name in values if not _is_finite(values[name])), None
            )
            for name in reply["overflowed"]:
                shape = self.gives[name].shape
                values[name] = np.full(shape, np.nan) if shape else np.nan if shape == () else None
            fault = fault or fault_in(values, self.gives)
        except _MALFORMED:
            fault = "has the wrong shape, and is no summary"
        if fault:
            raise ValueError(fault)
        return Summary(values)


def _is_finite(value: Any) -> bool:
    if isinstance(value, float | np.ndarray):
        return bool(np.isfinite(value).all())
    return all(map(_is_finite, vars(value).values())) if hasattr(value, "nodes") else True


@contextlib.contextmanager
def _malformed() -> Iterator[None]:
    """Nothing here has touched the data, so every cause may be told."""
    try:
        yield
    except DlongError as error:
        raise error.sharing(str(error)) from None
    except _MALFORMED as error:
        raise shareable_error(f"The request is malformed: {str(error).removesuffix('.')[:200]}.") from None
