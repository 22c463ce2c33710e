"""The declaration of a model: all that the rest of dlong knows of it. CONTRIBUTING.md tells how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from dlong.components.contracts import Contract
from dlong.components.estimate import Estimate
from dlong.components.families import GAUSSIAN, Family
from dlong.components.parameters import Parameter
from dlong.declaration.options import Options, declared
from dlong.engine.scan import freeze
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.formula.specification import Specification, specify, specify_marginal


@dataclass(frozen=True, kw_only=True)
class Model(Options, ABC):
    """A subclass declares an estimator, and its instance is one model: the formulas and the checked options."""

    #: The steps that a site may run beside the scan. Without any, the model cannot run in a study.
    contracts: ClassVar[Sequence[Contract]] = ()
    #: The subclass of `Fit` that it gives, if it has more to offer than that.
    result: ClassVar[Any] = None
    #: The subclass of `Predictor` that gives subject effects and simulated outcomes, if it has any.
    predictor: ClassVar[Any] = None
    #: The subclass of `Refitter` by which it is resampled, if it can be.
    refitter: ClassVar[Any] = None
    #: Its own kinds of `Plot`, by name.
    plots: ClassVar[Mapping[str, Any]] = {}

    def __post_init__(self) -> None:
        for name, option in declared(self).items():
            self.settle(name, option.check(name, getattr(self, name)))
        if self.inference.get("correction") == "always" and self.options.get("robust") is False:
            raise DlongError('`correction="always"` is for a sandwich. Give `robust=True` too, or leave it out.')
        self.check(self.specification)

    def settle(self, name: str, value: Any) -> None:
        """Put an option in its one plain form, while the model is made."""
        object.__setattr__(self, name, value)

    def check(self, specification: Specification) -> None:
        """Refuse options that do not go together, or with these formulas."""

    @cached_property
    def specification(self) -> Specification:
        """The formulas, parsed."""
        given = {name: getattr(self, name) for name, own in declared(self).items() if own.is_of_design}
        return specify_marginal(time=given.pop("time", None), **given) if "subject" in given else specify(**given)

    @property
    def options(self) -> dict[str, Any]:
        """The other arguments, as plain data. They name a model's journal and its run in a study."""
        given = ((name, own, getattr(self, name)) for name, own in declared(self).items())
        return {
            name: value
            for name, own, value in given
            if not (own.is_of_design or own.asymptotic or (own.is_recent and value == own.default))
        }

    @property
    def inference(self) -> dict[str, str]:
        """The arguments that choose how its estimate is tested."""
        return {name: getattr(self, name) for name, own in declared(self).items() if own.asymptotic}

    def asymptotic(self) -> Self:
        """The same model with large-sample tests, which cost nothing beside the estimate."""
        chosen: dict[str, Any] = {name: declared(self)[name].asymptotic for name in self.inference}
        return replace(self, **chosen)

    def described(self, design: Design) -> dict[str, Any]:
        """With its design, as a saved fit, a journal and a request have it."""
        return {"model": self.name, "options": self.options, "design": design.to_json()}

    @classmethod
    def restored(cls, design: Design, stored: Mapping[str, Any]) -> Self:
        """From the design and the options in a file or a message. They pass the checks that a user's do."""
        own, known = design.specification, declared(cls)
        given = {**stored, **own.formulas, "weights": own.weights, "subject": own.subject, "time": own.time}
        model = cls(**{name: value for name, value in given.items() if name in known})
        if model.specification.with_constants(own.constants) != own:
            raise ValueError("its formulas are not the model's.")
        if wrong := [name for name, value in model.options.items() if name not in stored or stored[name] != value]:
            raise ValueError(f"it lacks the option `{wrong[0]}`, or that does not go with the others.")
        return model

    # The fit

    @property
    def kernels(self) -> Sequence[Callable[..., Any]]:
        """Those that every fit calls. On a first run, several cores compile them."""
        return ()

    def scan(self, runner: Runner) -> Mapping[str, float]:
        """Complete the runner's design, and give rough means by which to centre its columns."""
        return freeze(runner)

    @abstractmethod
    def fit(self, runner: Runner, means: Mapping[str, float]) -> Estimate:
        """The estimator. It must be deterministic, and respect the subjects' weights."""

    @abstractmethod
    def parameters(self, design: Design, details: Any = None) -> tuple[Parameter, ...]:
        """Those of an estimate with these `details`."""

    # What a fit says of itself

    @property
    @abstractmethod
    def title(self) -> str:
        """The model, and how it was fitted."""

    @property
    def standard_errors(self) -> str | None:
        """Their kind, if the title leaves it open."""
        return "cluster-robust" if self.is_robust else "model-based"

    @property
    def is_robust(self) -> bool:
        """Whether it has the option `robust`, and that asks for a sandwich."""
        return bool(self.options.get("robust"))

    @property
    def sandwich_correction(self) -> str:
        """The option `correction`. With `df="asymptotic"`, "auto" leaves a sandwich as it is."""
        chosen = self.inference.get("correction", "none")
        return "none" if chosen == "auto" and self.inference.get("df") == "asymptotic" else chosen

    @property
    def outcome_family(self) -> Family:
        """How the outcome's mean and variance follow from the linear predictor."""
        return GAUSSIAN

    @property
    def without_likelihood(self) -> str | None:
        """That it has none, and what to do in place of `compare`; or None if it has one."""
        return f"`{self.name}` has no likelihood to compare. Test its coefficients with `wald`."

    @property
    def variance_test(self) -> str | None:
        """The call whose fits `compare` can take to test one of its variances, if there is one."""
        return None if self.without_likelihood else f"dlong.{self.name}"

    @property
    def is_restricted(self) -> bool:
        """Whether its likelihood is REML's, as the option `reml` asks."""
        return bool(self.options.get("reml"))

    def check_nesting(self, other: Model) -> None:
        """Refuse to compare two models whose options keep either from being nested in the other."""

    # In a saved fit

    def saved(self, details: Any) -> dict[str, Any]:
        """The entries that hold an estimate's `details` if it has any, beside the common ones."""
        return {}

    def loaded(self, document: Mapping[str, Any], design: Design) -> Any:
        """The inverse of `saved`. It holds the entries to their kinds, with `kinds.require`."""
        return None

    def check_loaded(self, estimate: Estimate) -> None:
        """Raise `ValueError` for an estimate that no fit gives, and that would mislead a prediction."""

    # In a study

    def check_study(self) -> None:
        """Refuse what would need single subjects' values from a site."""

    def parameter_count(self, design: Design, given: Mapping[str, Any]) -> int:
        """What a site's policy counts, for a step with these parameters."""
        return len(self.parameters(design))


class Fitted(NamedTuple):
    """Everything in a fit."""

    model: Model
    rounds: int
    design: Design
    estimate: Estimate
