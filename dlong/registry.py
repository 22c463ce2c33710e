"""The only list of models. The package, the command, saved fits and studies all read it.

A model's modules are imported on first use, so that no model waits for the others, and the command's help for none.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dlong import arguments, collector

if TYPE_CHECKING:
    from dlong.declaration.model import Model
    from dlong.declaration.options import Options

#: Each model's home: a package with the modules `model` and `options`, or one module for both. For the name `lmm`,
#: `model` has the declaration `Lmm` and the public function `lmm`, and `options` has `LmmOptions`.
MODELS = {
    "lmm": "dlong.models.lmm",
    "wiser": "dlong.models.wiser",
    "mels": "dlong.models.mels",
    "nglmm": "dlong.models.nglmm",
    "qif": "dlong.models.qif",
    "scm": "dlong.models.scm",
}


def declaration(name: str) -> type[Model]:
    """That of the model with this name."""
    found: type[Model] = getattr(_module(name, "model"), name.capitalize())
    return found


def function(name: str) -> Callable[..., Any]:
    """The public function that fits it."""
    found: Callable[..., Any] = getattr(_module(name, "model"), name)
    return found


def options(name: str) -> type[Options]:
    """Its options alone, which load nothing heavy."""
    return getattr(_module(name, "options"), f"{name.capitalize()}Options", None) or declaration(name)


def with_refits() -> dict[str, type[Options]]:
    """The options of the models that can be resampled."""
    return {name: own for name in MODELS if (own := options(name)).has_refits}


def _module(name: str, part: str) -> Any:
    home = collector.imported(MODELS[arguments.choice("model", name, list(MODELS))])
    return collector.imported(f"{home.__name__}.{part}") if hasattr(home, "__path__") else home
