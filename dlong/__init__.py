"""Fast, exact models for longitudinal data, on Dask.

The names in `__all__` are the public interface. They load on first use, so that importing is instant.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dlong import collector, registry
from dlong._version import __version__
from dlong.errors import DlongError, DlongWarning, StudyWaiting

if TYPE_CHECKING:
    from dlong import plot, simulate
    from dlong.api.loading import load
    from dlong.api.resampling import blb, bootstrap
    from dlong.data.sources import read
    from dlong.data.wide import wide
    from dlong.descriptive.description import describe
    from dlong.federation.study import Study
    from dlong.inference.hypotheses import ChiSquare
    from dlong.models.lmm.model import lmm
    from dlong.models.mels.model import mels
    from dlong.models.nglmm.model import nglmm
    from dlong.models.nglmm.result import ProcessFit
    from dlong.models.qif.model import qif
    from dlong.models.qif.result import QifFit
    from dlong.models.scm.model import scm
    from dlong.models.scm.result import ScmFit
    from dlong.models.wiser.model import wiser
    from dlong.output.ingest import ingest
    from dlong.output.inspection import Inspection, inspect
    from dlong.resampling.result import ResampledFit
    from dlong.results.comparison import compare, tabulate
    from dlong.results.fit import Fit
    from dlong.results.means import Contrasts, MarginalMeans
    from dlong.results.report import report
    from dlong.results.table import Table

__all__ = [
    "ChiSquare",
    "Contrasts",
    "DlongError",
    "DlongWarning",
    "Fit",
    "Inspection",
    "MarginalMeans",
    "ProcessFit",
    "QifFit",
    "ResampledFit",
    "ScmFit",
    "Study",
    "StudyWaiting",
    "Table",
    "__version__",
    "blb",
    "bootstrap",
    "compare",
    "describe",
    "ingest",
    "inspect",
    "lmm",
    "load",
    "mels",
    "nglmm",
    "plot",
    "qif",
    "read",
    "report",
    "scm",
    "simulate",
    "tabulate",
    "wide",
    "wiser",
]

_HOMES = {
    "ChiSquare": "dlong.inference.hypotheses",
    "Contrasts": "dlong.results.means",
    "Fit": "dlong.results.fit",
    "Inspection": "dlong.output.inspection",
    "MarginalMeans": "dlong.results.means",
    "ProcessFit": "dlong.models.nglmm.result",
    "QifFit": "dlong.models.qif.result",
    "ResampledFit": "dlong.resampling.result",
    "ScmFit": "dlong.models.scm.result",
    "Study": "dlong.federation.study",
    "Table": "dlong.results.table",
    "blb": "dlong.api.resampling",
    "bootstrap": "dlong.api.resampling",
    "compare": "dlong.results.comparison",
    "describe": "dlong.descriptive.description",
    "ingest": "dlong.output.ingest",
    "inspect": "dlong.output.inspection",
    "load": "dlong.api.loading",
    "read": "dlong.data.sources",
    "report": "dlong.results.report",
    "tabulate": "dlong.results.comparison",
    "wide": "dlong.data.wide",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "simulate"):
        return collector.imported(f"dlong.{name}")
    if name in _HOMES:
        return getattr(collector.imported(_HOMES[name]), name)
    if name in registry.MODELS:
        return registry.function(name)
    raise AttributeError(f"module 'dlong' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list({*__all__, *registry.MODELS})
